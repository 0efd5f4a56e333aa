"""The column interpolative decomposition against scipy.linalg.interpolative, in float64."""

import argparse
import functools

import scipy.linalg.interpolative as sli
import torch

import torch_randnla as rla
from benchmarks.data import fashion_mnist
from benchmarks.harness import describe_machine, parse, print_table, race


def problems(n, tiny):
    """Real data with a slow decay, and the smooth kernel for which the method was made."""
    rank = 10 if tiny else 100
    yield "Fashion-MNIST", fashion_mnist(False, tiny)[0].flatten(1).double(), rank
    sources, targets = torch.rand(2, n, 3, dtype=torch.float64)
    targets[:, 0] += 1.2
    yield "1/r between two cubes", 1 / torch.cdist(sources, targets), rank


def compare(name, A, rank, repeats):
    results = {}

    def run(label, function, *args, **options):
        results[label] = function(*args, **options)

    calls = {
        "rla.interpolative": ((rla.interpolative, A, rank), {}),
        "SciPy, rand=True": ((sli.interp_decomp, A.numpy(), rank), {"rand": True}),
        "SciPy, rand=False": ((sli.interp_decomp, A.numpy(), rank), {"rand": False}),
    }
    rla.interpolative(A, rank)
    contenders = {k: functools.partial(run, k, *args, **kw) for k, (args, kw) in calls.items()}
    seconds = race(contenders, repeats, warm_up=False)
    for label, t in seconds.items():
        columns, Z = results[label]
        if "SciPy" in label:
            columns, Z = columns[:rank], torch.from_numpy(sli.reconstruct_interp_matrix(columns, Z))
        error = float((A - A[:, columns] @ Z).norm() / A.norm())
        problem = f"{name}, {A.shape[0]}×{A.shape[1]}, rank {rank}"
        yield problem, label, t, error, t / seconds["rla.interpolative"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=4000)
    parser.add_argument("--repeats", type=int, default=3)
    args = parse(parser, size=100, repeats=1)
    torch.manual_seed(0)
    describe_machine()
    rows = [
        row for problem in problems(args.size, args.tiny) for row in compare(*problem, args.repeats)
    ]
    print_table(["problem", "call", "seconds", "relative error", "time / ours"], rows)
