"""Accelerated randomly pivoted Cholesky against the version that takes one column at a time."""

import argparse

import torch

import torch_randnla as rla
from benchmarks.harness import describe_machine, parse, print_table, timed

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=100_000)
    parser.add_argument("--rank", type=int, default=1000)
    parser.add_argument("--methods", nargs="+", default=["accelerated", "random", "accelerated"])
    args = parse(parser, points=200, rank=10)
    torch.manual_seed(0)
    describe_machine()
    K = rla.kernels.KernelMatrix(torch.randn(args.points, 10), "gaussian", bandwidth=10**0.5)
    rla.pivoted_cholesky(K, 20)
    rows = []
    for method in args.methods:
        seconds, error = timed(lambda m=method: rla.pivoted_cholesky(K, args.rank, method=m).error)
        rows.append((method, seconds, float(error)))
    rows = [(*row, row[1] / rows[0][1]) for row in rows]
    print_table(["method", "seconds", "relative trace error", "time / first"], rows)
