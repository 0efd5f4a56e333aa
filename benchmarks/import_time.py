"""The seconds that importing the package adds to importing torch, in new processes."""

import os
import statistics
import subprocess
import sys

from benchmarks.harness import describe_machine, parse, print_table

SCRIPT = """
import time
start = time.perf_counter()
import torch
middle = time.perf_counter()
import torch_randnla
print(middle - start, time.perf_counter() - middle)
"""


def main():
    tiny = parse().tiny
    describe_machine()
    # The first run writes the bytecode, as pip does when it installs.
    command, env = [sys.executable, "-c", SCRIPT], os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    runs = [subprocess.check_output(command, env=env).split() for _ in range(1 if tiny else 6)]
    medians = [statistics.median(map(float, column)) for column in zip(*runs[-5:], strict=True)]
    print_table(["torch", "torch_randnla"], [medians])


if __name__ == "__main__":
    main()
