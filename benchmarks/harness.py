"""Timing and reporting for all benchmarks. Run one as `python -m benchmarks.<name>`."""

import argparse
import contextlib
import itertools
import platform
import statistics
import sys
import time
from pathlib import Path

import torch


def parse(parser=None, **tiny):
    """The arguments of a script. `--tiny` is added, and replaces them by those given here."""
    parser = parser or argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--tiny", action="store_true", help="only check that the script runs")
    arguments = parser.parse_args()
    if arguments.tiny:
        vars(arguments).update(tiny)
    return arguments


def describe_machine():
    name = platform.processor()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line for line in lines if line.startswith("model name")).split(": ")[1]
    print(f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}\n")


def wait_for_gpu():
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    elif torch.mps.is_available():
        torch.mps.synchronize()


def timed(function):
    """The seconds that one call takes, and its result."""
    wait_for_gpu()
    start = time.perf_counter()
    result = function()
    wait_for_gpu()
    return time.perf_counter() - start, result


def race(contenders, repeats=5, warm_up=True):
    """The median seconds of each function in a dict, called in turn so that drift hits all."""
    if warm_up:
        for function in contenders.values():
            function()
    times = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, function in contenders.items():
            times[name].append(timed(function)[0])
    return {name: statistics.median(values) for name, values in times.items()}


def extra_memory(function):
    """How many bytes one call adds to the peak resident size of this process (Linux)."""
    import ctypes
    import gc

    def status(field):
        lines = Path("/proc/self/status").read_text().splitlines()
        return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])

    gc.collect()
    # Freed pages that the allocator kept would be reused without showing in the peak.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    function()
    return status("VmHWM") - before


def print_table(header, rows):
    """A Markdown table. Floats get three significant digits."""

    def cell(value):
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"

    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
    print(flush=True)
