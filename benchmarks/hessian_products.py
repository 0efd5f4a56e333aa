"""`H @ V` against the other libraries, for one vector and for a block.

"First" builds the operator and its graphs. "Later" is a product of an iteration, at the default
cap on memory. The two large models get one batch.
"""

import argparse

import torch

import torch_randnla as rla
from benchmarks import hessian_peers, networks
from benchmarks.harness import describe_machine, parse, print_table, race


def measure(name, columns, repeats):
    model, batches, criterion = networks.problem(name)
    problem = model, batches if name in networks.SMALL else batches[:1], criterion
    H, peers = rla.Hessian(*problem), hessian_peers.products(*problem)
    functions = {"first": lambda V: rla.Hessian(*problem) @ V, "later": H.__matmul__, **peers}
    v = torch.randn(H.shape[0], 1)
    expected = H @ v
    for peer, function in peers.items():
        assert (function(v) - expected).norm() < 1e-2 * expected.norm(), peer
    for count in columns:
        V = torch.randn(count, H.shape[0]).T
        contenders = {key: lambda f=f, V=V: f(V) for key, f in functions.items()}
        times = race(contenders, repeats, warm_up=False)
        best = min(times[peer] for peer in peers)
        yield [name, count, *times.values(), best / times["first"], best / times["later"]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*networks.SMALL, "resnet18", "distilgpt2"])
    parser.add_argument("--columns", type=int, nargs="+", default=[1, 4])
    parser.add_argument("--repeats", type=int, default=3)
    args = parse(parser, names=["tiny"], repeats=1)
    describe_machine()
    rows = (row for name in args.names for row in measure(name, args.columns, args.repeats))
    peers = ["curvlinops", "hessian-eigenthings", "PyHessian"]
    print_table(["model", "columns", "first", "later", *peers, "ratio, first", "later"], rows)


if __name__ == "__main__":
    main()
