"""Variance × time of Hessian traces on large networks, where a 1% answer takes the peers hours.

For a mean of independent samples, this product is the time to a relative error of 100%.
Hutchinson's method runs on `rla.Hessian`, and is charged for its products alone.
"""

import argparse
import statistics

import torch

import torch_randnla as rla
from benchmarks import networks
from benchmarks.harness import describe_machine, print_table, timed
from benchmarks.survey import hutchinson_variance


def measure(name, runs, rtol, probes):
    problem = networks.problem(name)
    ours = [timed(lambda s=s: rla.hessian_trace(*problem, rtol=rtol, seed=s)) for s in range(runs)]
    truth = statistics.fmean(float(estimate) for _, estimate in ours)
    own = statistics.fmean(seconds * float(e.stderr / truth) ** 2 for seconds, e in ours)
    H = rla.Hessian(*problem, max_memory=2**33)
    V = torch.randn(H.shape[0], 1 + probes, generator=torch.Generator().manual_seed(0)).sign()
    H @ V[:, :1]
    seconds, Y = timed(lambda: H @ V[:, 1:])
    theirs = seconds / probes * hutchinson_variance(V[:, 1:], Y) / truth**2
    estimate = ours[0][1]
    return [
        name,
        truth,
        ours[0][0],
        100 * float(estimate.stderr / truth),
        own,
        theirs,
        theirs / own,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["distilgpt2", "smollm2", "smollm2_lora", "resnet18"]
    parser.add_argument("names", nargs="*", default=names)
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--rtol", type=float, default=0.02)
    parser.add_argument("--probes", type=int, default=4, help="of Hutchinson's method")
    parser.add_argument("--tiny", action="store_true")
    args = parser.parse_args()
    if args.tiny:
        args.names, args.rtol, args.probes = ["tiny"], 0.2, 2
    describe_machine()
    header = ["model", "trace", "seconds", "stderr, %", "variance × time", "Hutchinson's", "ratio"]
    print_table(header, (measure(name, args.runs, args.rtol, args.probes) for name in args.names))


if __name__ == "__main__":
    main()
