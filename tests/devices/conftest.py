"""The devices that these tests run on: a real GPU if there is one, or else the simulated ones.

``TORCH_RANDNLA_DEVICE`` overrides the choice with "sim", "cpu", "cuda:1" and so on.
"""

import contextlib
import os
from pathlib import Path

import pytest
import torch

from tests.devices import simulated
from tests.devices.build import NoCompilerError

HERE = Path(__file__).parent
LAUNCHER = HERE / "test_in_own_process.py"


def _chosen():
    if name := os.environ.get("TORCH_RANDNLA_DEVICE"):
        return name
    return "cuda:0" if torch.cuda.is_available() else "mps:0" if torch.mps.is_available() else "sim"


CHOSEN = _chosen()


def pytest_ignore_collect(collection_path, config):
    """The simulated device would change every later test, so it gets a process of its own."""
    paths = [(config.invocation_params.dir / arg.split("::")[0]).resolve() for arg in config.args]
    alone = all(path.is_relative_to(HERE.resolve()) for path in paths)
    return (collection_path == LAUNCHER) == alone or None


@pytest.fixture(autouse=True)
def installed(request):
    """Install the simulated device before any test's first backward pass."""
    if CHOSEN == "sim" and request.path != LAUNCHER:
        try:
            simulated.install()
        except NoCompilerError as error:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))
        torch.manual_seed(0)


def _opened(name):
    if CHOSEN == "sim":
        return simulated.platform(name)
    return contextlib.nullcontext(torch.empty(0, device=CHOSEN).device)


def _platforms(*names):
    return names if CHOSEN == "sim" else (CHOSEN,)


@pytest.fixture(params=_platforms("cuda", "rocm", "apple"))
def device(request):
    """Each platform in turn."""
    with _opened(request.param) as device:
        yield device


@pytest.fixture(params=_platforms("cuda", "apple"))
def dense_device(request):
    """Each platform whose linear algebra differs. ROCm differs from CUDA only in its layers."""
    with _opened(request.param) as device:
        yield device


@pytest.fixture
def gpu():
    """A device with float64, for the budgets of synchronizations and launches."""
    if torch.device(CHOSEN.replace("sim", "cuda")).type != "cuda":
        pytest.skip(f"The budgets are for CUDA and ROCm, but the device is {CHOSEN}.")
    with _opened("cuda") as device:
        yield device


@pytest.fixture
def simulation():
    """The module `simulated`, for a test that needs its second device or its hooks."""
    if CHOSEN != "sim":
        pytest.skip(f"This needs the simulated device, but the device is {CHOSEN}.")
    yield simulated
    simulated.before_each_op.clear()


@pytest.fixture
def tf32():
    """Turn TF32 on as a user would, and check that the test leaves it on."""
    torch.backends.cuda.matmul.allow_tf32 = torch.backends.cudnn.allow_tf32 = True
    yield
    still_on = torch.backends.cuda.matmul.allow_tf32 and torch.backends.cudnn.allow_tf32
    torch.backends.cuda.matmul.allow_tf32 = False
    assert still_on, "The user's TF32 switches were changed."
