"""The time to a population's trace as the data grow, and how often the intervals hold the truth.

The model is the MLP of `networks`, trained on Fashion-MNIST. The truth is the trace on all 60,000
images, to a tenth of the tolerance.
"""

import argparse
import statistics

from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_randnla as rla
from benchmarks import networks
from benchmarks.harness import describe_machine, print_table, timed
from examples.real_data import fashion_mnist


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--rtol", type=float, default=0.02)
    parser.add_argument("--tiny", action="store_true")
    args = parser.parse_args()
    images, labels = fashion_mnist(train=not args.tiny)
    sizes = (6_000, 60_000)
    if args.tiny:
        images, labels, sizes, args.runs, args.rtol = images[:600], labels[:600], (600,), 1, 0.3
    describe_machine()
    model, criterion = networks.untrained("mlp"), nn.CrossEntropyLoss()
    networks.train(model, images[-5000:], labels[-5000:], epochs=1)
    everything = list(zip(images.split(2000), labels.split(2000), strict=True))
    truth = float(rla.hessian_trace(model, everything, criterion, rtol=args.rtol / 10, seed=0))

    def estimate(size, seed):
        loader = DataLoader(TensorDataset(images[:size], labels[:size]), batch_size=128)
        options = {"rtol": args.rtol, "population": True, "seed": seed}
        return timed(lambda: rla.hessian_trace(model, loader, criterion, **options))

    runs = [[estimate(size, seed) for size in sizes] for seed in range(args.runs)]
    rows = []
    for size, found in zip(sizes, zip(*runs, strict=True), strict=True):
        covered = sum(bool(low <= truth <= high) for low, high in (e.interval() for _, e in found))
        read = statistics.fmean(e.examples for _, e in found)
        rows.append(
            [size, statistics.fmean(t for t, _ in found), read, f"{covered} of {len(found)}"]
        )
    print_table(["examples", "seconds", "examples read", "intervals that hold"], rows)


if __name__ == "__main__":
    main()
