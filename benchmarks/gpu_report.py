"""Run the device tests and the kernels' benchmarks on a GPU, and write a report to send back.

    make gpu-report [DEVICE=cuda:1]
    python -m benchmarks.gpu_report [--device cpu] [--tiny] [--out FILE]

A part that fails is entered in the report with its error, and the others still run.
"""

import argparse
import collections
import contextlib
import importlib.metadata
import importlib.util
import io
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from xml.etree import ElementTree

import torch

from benchmarks import kernel_traffic, sketch_speed
from benchmarks.harness import describe_machine, print_table

ROOT = Path(__file__).parent.parent
SECTIONS = ("sparse_sign", "long_vector", "hadamard", "srht", "dense", "scatter", "small_call")


def describe(device):
    describe_machine()
    rows = [["device", torch.cuda.get_device_name(device) if device.type == "cuda" else device]]
    for name in ("torch-randnla", "triton", "numba", "fast-hadamard-transform", "fht-cpu"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            rows.append([name, importlib.metadata.version(name)])
    print_table(["part", "version"], rows)


def outcomes(path, device):
    """The results of one run of pytest, as JUnit's elements."""
    with tempfile.TemporaryDirectory() as folder:
        results = Path(folder) / "results.xml"
        command = [sys.executable, "-m", "pytest", "-q", f"--junitxml={results}", path]
        environment = os.environ | {"TORCH_RANDNLA_DEVICE": str(device)}
        run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
        if not results.exists():
            raise RuntimeError(f"pytest ended with code {run.returncode}: {run.stderr[-500:]}")
        return list(ElementTree.parse(results).iter("testcase"))


def run_tests(paths, device):
    counts, failures = collections.defaultdict(collections.Counter), []
    for case in (case for path in paths for case in outcomes(path, device)):
        file = case.get("classname") or case.get("name")
        fault = next((part for part in case if part.tag in ("failure", "error")), None)
        skipped = case.find("skipped") is not None
        counts[file]["failed" if fault is not None else "skipped" if skipped else "passed"] += 1
        if fault is not None:
            message = " ".join(fault.get("message", "").split())[:200]
            failures.append(f"- `{file}::{case.get('name')}`: {message}")
    kinds = ("passed", "failed", "skipped")
    rows = [[file, *(found[kind] for kind in kinds)] for file, found in counts.items()]
    print_table(["tests", *kinds], rows)
    if failures:
        print(*failures, sep="\n")
        raise RuntimeError(f"{len(failures)} tests failed.")


def part_of_report(title, function):
    """What a function prints, under a heading, and whether it ran to its end."""
    print(f"{title} ...", file=sys.stderr, flush=True)
    with contextlib.redirect_stdout(io.StringIO()) as text:
        print(f"## {title}\n")
        try:
            function()
        except Exception as error:
            print(f"\nStopped by {type(error).__name__}: {str(error)[:500]}\n")
            # The Hadamard transform's peer on a CPU is not built for every processor.
            lacks_peer = isinstance(error, ModuleNotFoundError) and error.name == "fht_cpu"
            return text.getvalue(), lacks_peer
    return text.getvalue(), True


def chosen_device(parser, name):
    if name is None and not (torch.cuda.is_available() or torch.mps.is_available()):
        parser.error("no GPU was found. To try the report without one, pass DEVICE=cpu to make.")
    try:
        return torch.empty(
            0, device=name or ("cuda" if torch.cuda.is_available() else "mps")
        ).device
    except (RuntimeError, AssertionError) as error:
        parser.error(f"the device {name} cannot be used: {error}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", help="by default the first GPU")
    parser.add_argument("--tiny", action="store_true", help="small inputs, and no tests")
    parser.add_argument("--out", type=Path, default=Path("out/gpu-report.md"))
    arguments = parser.parse_args()
    device = chosen_device(parser, arguments.device or ("cpu" if arguments.tiny else None))
    shrink = 256 if arguments.tiny else 1
    warnings.filterwarnings("ignore", message="Sparse CSR tensor support is in beta")
    paths = ["tests/devices"]
    if device.type == "cuda":
        torch.cuda.set_device(device)
        paths.append("tests/backends/test_cuda_kernels.py")
    parts = {"Machine": lambda: describe(device)}
    if not arguments.tiny:
        parts["Tests"] = lambda: run_tests(paths, device)
    for name in SECTIONS:
        parts[f"Speed: {name}"] = lambda name=name: sketch_speed.SECTIONS[name](device, shrink)
    if importlib.util.find_spec("triton"):
        parts["Bytes moved, by arithmetic"] = kernel_traffic.main
    texts, finished = zip(*(part_of_report(*part) for part in parts.items()), strict=True)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    arguments.out.write_text(report := f"# torch_randnla on {device}\n\n" + "".join(texts))
    print(f"{report}This report is in {arguments.out}.")
    if not all(finished):
        sys.exit("Some parts failed.")


if __name__ == "__main__":
    main()
