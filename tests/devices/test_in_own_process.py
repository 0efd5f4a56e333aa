"""Runs this directory's other tests when they are collected together with the rest of the suite."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest


def test_devices():
    here = Path(__file__).parent
    command = [sys.executable, "-m", "pytest", "-q", "-rfEs", "-p", "no:cacheprovider", here]
    threads = {"OMP_NUM_THREADS": "1"} if "PYTEST_XDIST_WORKER" in os.environ else {}
    run = subprocess.run(
        command, cwd=here.parent.parent, env=os.environ | threads, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
    if " passed" not in run.stdout.splitlines()[-1]:
        pytest.skip(re.findall(r"^SKIPPED .*?: (.*)", run.stdout, re.MULTILINE)[0])
