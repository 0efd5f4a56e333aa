"""Time and added peak memory of the low-rank methods at m rows and at ten times as many."""

import argparse

import torch

import torch_randnla as rla
from benchmarks.harness import describe_machine, extra_memory, parse, print_table, race

COLUMNS, RANK, BATCH = 500, 20, 2000


def calls(m):
    A = torch.randn(m, COLUMNS).mul_(torch.arange(1.0, COLUMNS + 1) ** -1)
    K = rla.kernels.KernelMatrix(A[:, :10].clone(), "gaussian", bandwidth=1.0)
    return {
        "svd": lambda: rla.svd(A, RANK, seed=0),
        "pca": lambda: rla.pca(A, RANK, seed=0),
        "interpolative": lambda: rla.interpolative(A, RANK, seed=0),
        "cur": lambda: rla.cur(A, RANK, seed=0),
        "pivoted_cholesky, rank 100": lambda: rla.pivoted_cholesky(K, 100, seed=0),
        "StreamingSVD, updates": lambda: rla.StreamingSVD(A.shape, RANK).update_from(
            A.split(BATCH)
        ),
        "StreamingSVD, with compute": lambda: (
            rla.StreamingSVD(A.shape, RANK).update_from(A.split(BATCH)).compute()
        ),
        "StreamingNystrom": lambda: (
            rla.StreamingNystrom(COLUMNS, RANK).update_from(A.split(BATCH)).compute()
        ),
    }


def measure(m, repeats):
    functions = calls(m)
    for function in calls(min(m, 2 * BATCH)).values():
        function()
    memory = {name: extra_memory(function) / 2**20 for name, function in functions.items()}
    return race(functions, repeats, warm_up=False), memory


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=30_000)
    args = parse(parser, rows=110)
    torch.manual_seed(0)
    describe_machine()
    t, M = measure(args.rows, 1 if args.tiny else 5)
    t10, M10 = measure(10 * args.rows, 1 if args.tiny else 3)
    rows = [(k, t[k], t10[k], t10[k] / t[k], M[k], M10[k], M10[k] / max(M[k], 1)) for k in t]
    print_table(["call", "seconds", "at 10×", "ratio", "MiB", "at 10×", "ratio"], rows)
