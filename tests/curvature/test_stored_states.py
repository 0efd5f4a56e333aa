"""Stored states open in every release. Never write a `format_*.pt` again: add another file.

Each holds a monitor of a linear model's squared error on the first file's batch, after three steps.
That of format 2 also tracked the noise scale, and failed on a batch of NaN at step 1.
"""

from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torch_randnla as rla

STORED = torch.load(Path(__file__).with_name("format_1.pt"), weights_only=True)
SECOND = torch.load(Path(__file__).with_name("format_2.pt"), weights_only=True)


def assert_goes_on(monitor):
    x, _ = STORED["batch"]
    rows = F.pad(x, (0, 1), value=1.0)
    hessian = 2 * rows.T @ rows / len(x)
    assert monitor.step(STORED["batch"]) is None
    monitor.step(STORED["batch"])
    assert list(monitor.history) == [0, 2, 4]
    for estimate in monitor.history.values():
        assert float(estimate) == pytest.approx(float(hessian.trace()))
        assert float(estimate.per_parameter["bias"]) == pytest.approx(2.0)
        assert float(estimate.top_eigenvalue) == pytest.approx(
            float(torch.linalg.eigvalsh(hessian)[-1])
        )
        assert "total" in estimate.table()


@pytest.mark.parametrize("state", [STORED["monitor"], SECOND["monitor"]])
def test_a_stored_monitor_keeps_its_history_and_goes_on(state):
    model = nn.Linear(3, 1).double()
    monitor = rla.TraceMonitor(model, F.mse_loss, every=2, top_eigenvalue=True)
    monitor.load_state_dict(state)
    assert_goes_on(monitor)
    assert float(monitor.smoothed[0]) == float(monitor.history[0])


def test_format_2_keeps_the_other_quantities_and_the_failures():
    monitor = rla.TraceMonitor(nn.Linear(3, 1).double(), F.mse_loss)
    monitor.load_state_dict(SECOND["monitor"])
    assert [record["noise_scale"] for record in monitor.records()] == SECOND["noise_scale"]
    assert list(monitor.missing) == [1]


@pytest.mark.parametrize("name", rla.integrations.__all__)
def test_the_callbacks_store_the_monitors_state(name):
    callback = getattr(rla.integrations, name)(F.mse_loss, every=2, top_eigenvalue=True)
    callback.load_state_dict(STORED["monitor"])
    callback._watch(nn.Linear(3, 1).double(), ranks=1)
    assert_goes_on(callback.monitor)
