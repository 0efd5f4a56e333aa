"""Every benchmark script runs under --tiny, and reports numbers. Nothing here is timed."""

import re
import runpy
import sys
import tomllib
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parent.parent
SCRIPTS = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__main__")
    for path in ROOT.glob("benchmarks/**/*.py")
    if '__name__ == "__main__"' in path.read_text()
)
# The packages of the `bench` extra whose modules have other names.
MODULES = {"curvlinops-for-pytorch": "curvlinops", "traker": "trak"}
ARGUMENTS = {"benchmarks.gpu_report": ["--device", "cpu", "--out", "report.md"]}


def peers():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    names = (re.match(r"[\w-]+", line)[0] for line in project["optional-dependencies"]["bench"])
    return {MODULES.get(name, name.replace("-", "_")) for name in names} - {"torch_randnla"}


@pytest.fixture
def untouched_settings():
    """A script may change settings of the process, which the later tests must not inherit."""
    threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
    yield
    torch.set_num_threads(threads)
    torch.set_default_dtype(dtype)


@pytest.mark.filterwarnings("ignore:.*found in sys.modules:RuntimeWarning")
@pytest.mark.parametrize("script", SCRIPTS)
def test_the_script_runs(script, tmp_path, monkeypatch, capsys, untouched_settings):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script, "--tiny", *ARGUMENTS.get(script, [])])
    monkeypatch.setattr(sys, "path", [*sys.path])
    try:
        runpy.run_module(script, run_name="__main__", alter_sys=True)
    except SystemExit as end:
        assert not end.code
    except ModuleNotFoundError as error:
        if error.name not in peers():
            raise
        pytest.skip(f"The peer {error.name} is not installed. `make bench-env` installs it.")
    assert re.search(r"^\|.*\d.*\|$", capsys.readouterr().out, re.M), "There is no table."
