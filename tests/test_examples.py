"""Every example runs at its small size, and reports numbers."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from tests.promises.interface import public

EXAMPLES = Path(__file__).parent.parent / "examples"
NOT_RUN_HERE = {"real_data", "byte_gpt", "figures", "data_parallel"}
NAMES = sorted({path.stem for path in EXAMPLES.glob("*.py")} - NOT_RUN_HERE)


def assert_reports_numbers(output):
    assert re.search(r"\d", output)
    assert not re.search(r"\b(nan|inf)\b", output)


@pytest.mark.parametrize("name", NAMES)
def test_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    importlib.import_module(name).main(small=True)
    plt.close("all")
    assert_reports_numbers(capsys.readouterr().out)


def test_the_examples_use_public_names_only():
    known = {name.removeprefix("rla.") for name, _ in public()}
    modules = {name.rpartition(".")[0] for name in known}
    for path in EXAMPLES.glob("*.py"):
        text = path.read_text()
        assert not re.search(r"from torch_randnla|import torch_randnla\.", text), path.name
        for first, second in re.findall(r"\brla\.(\w+)(\.\w+)?", text):
            assert (first + second if first in modules else first) in known | modules, path.name


def test_the_torchrun_example(tmp_path):
    rendezvous = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *rendezvous]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    done = subprocess.run(
        [*torchrun, EXAMPLES / "data_parallel.py", "--small"],
        cwd=tmp_path,
        env=os.environ | loopback,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert_reports_numbers(done.stdout)
