"""The time to a Hessian trace with a root-mean-square error of 1%.

Each method runs repeatedly, and its error e is taken against a reference five times as accurate.
That costs 25 runs; --pooled compares each of our runs with the mean of the others instead. Hutch++
runs once, and its error is taken from the independent samples that it averages.
`hessian_trace` runs at its defaults. A peer's time t is carried to 1% by its rate of convergence:
t (e/1%)² for Hutchinson's method, and for XTrace and Hutch++ whichever of that and t (e/1%) is
shorter, since their error falls at a rate between the two.
"""

import argparse
import statistics

import torch

import torch_randnla as rla
from benchmarks import hessian_peers, networks
from benchmarks.harness import describe_machine, parse, print_table, timed


def summarize(runs, truths):
    """The median time and the root-mean-square relative error, in percent."""
    errors = [
        100 * (float(value) / truth - 1) for (_, value), truth in zip(runs, truths, strict=True)
    ]
    return statistics.median(t for t, _ in runs), statistics.fmean(e * e for e in errors) ** 0.5


def measure(name, runs, peer_runs, matvecs, pooled):
    problem = networks.problem(name)
    rla.hessian_trace(problem[0], problem[1][0], problem[2], probes=1)
    peers = hessian_peers.traces(*problem) if peer_runs else {}
    ours, theirs = [], {peer: [] for peer in peers}
    rounds = max(peer_runs, 1)
    for turn in range(rounds):
        for seed in range(turn, runs, rounds):
            ours.append(timed(lambda seed=seed: rla.hessian_trace(*problem, seed=seed)))
        for peer, trace in peers.items():
            # The mean of Hutchinson's samples says no more than the samples themselves.
            counts = {"PyHessian": [1] * 6, hessian_peers.HUTCH: [matvecs] * (turn == 0)}
            for count in counts.get(peer, [matvecs]):
                theirs[peer].append(timed(lambda trace=trace, count=count: trace(count)))
    values = [float(estimate) for _, estimate in ours]
    if pooled:
        truth, truths = sum(values) / runs, [(sum(values) - x) / (runs - 1) for x in values]
    else:
        rtol = statistics.median(float(e.stderr / e.value) for _, e in ours) / 5
        truth = float(rla.hessian_trace(*problem, rtol=rtol, seed=-1))
        truths = [truth] * runs
    seconds, error = summarize(ours, truths)
    intervals = zip((estimate.interval() for _, estimate in ours), truths, strict=True)
    covered = sum(bool(low <= x <= high) for (low, high), x in intervals)
    print(f"{name}: {truth:.5g}; the 95% intervals hold it in {covered} of {runs} runs\n")
    # No credit for being more accurate than asked.
    own = seconds * max(error, 1.0) ** 2
    rows = [["`hessian_trace`", runs, seconds, error, own, 1.0]]
    for peer, found in theirs.items():
        if peer == hessian_peers.HUTCH:
            ((seconds, result),) = found
            error = 100 * result.stderr / truth
        else:
            seconds, error = summarize(found, [truth] * len(found))
        needed = seconds * (error**2 if peer == "PyHessian" else min(error, error**2))
        rows.append([peer, len(found), seconds, error, needed, needed / own])
    print_table(["method", "runs", "seconds a run", "error, %", "seconds to 1%", "ratio"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=networks.SMALL)
    parser.add_argument("--runs", type=int, default=60)
    parser.add_argument("--peer-runs", type=int, default=6)
    parser.add_argument("--matvecs", type=int, default=36, help="of XTrace and Hutch++")
    parser.add_argument("--pooled", action="store_true")
    args = parse(parser, names=["tiny"], runs=2, peer_runs=1, matvecs=6, pooled=True)
    describe_machine()
    torch.manual_seed(0)
    for name in args.names:
        measure(name, args.runs, args.peer_runs, args.matvecs, args.pooled)


if __name__ == "__main__":
    main()
