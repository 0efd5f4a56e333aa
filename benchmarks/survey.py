"""The time to a 1% Hessian trace on today's architectures, against Hutchinson and XTrace.

Each model trains for 60 steps in batches of 16.

Our times are those of whole calls. The baselines run on `rla.Hessian`, and carrying them to 1%
would take hours, so their times are extrapolated from their variances. They are charged for their
products alone: not for building the graphs, and not for XTrace's dense work.
"""

import argparse
import math
import statistics

import torch

import torch_randnla as rla
from benchmarks import survey_models
from benchmarks.harness import describe_machine, extra_memory, print_table, race, timed

RTOL = 0.01
#: The probes that are held out of XTrace's basis, to measure what it leaves.
HELD_OUT = 4


def hutchinson_variance(V, Y):
    """That of one sign probe, 2(|H|² - |diag H|²), from the products Y of the sign vectors V.

    This is far more accurate than the scatter of so few samples.
    """
    count, square = V.shape[1], sum(float(y.square().sum()) for y in Y.T)
    sums = sum(v * y for v, y in zip(V.T, Y.T, strict=True))
    diagonal = (float(sums.square().sum()) - square) / (count * (count - 1))
    return 2 * (square / count - diagonal)


def baseline(H, trace, budget):
    """The products that Hutchinson's method and XTrace need, and the seconds of one.

    With k probes, XTrace takes 2k products and has the variance 2|ZHZ|²/k, where Z projects out the
    probes' products. That is found for every k within the budget, and continued as a power of k.
    """
    count, allowed = budget // 2, (RTOL * trace) ** 2
    V = torch.randn(H.shape[0], count, generator=torch.Generator().manual_seed(0)).sign()
    H @ V[:, :1]
    first, Y = timed(lambda: H @ V)
    Q = torch.linalg.qr(Y[:, :-HELD_OUT]).Q
    second, HQ = timed(lambda: H @ Q)
    hutchinson = hutchinson_variance(V, Y) / allowed

    def variance(k):
        left = Y[:, k:] - HQ[:, :k] @ (Q[:, :k].T @ V[:, k:])
        left -= Q[:, :k] @ (Q[:, :k].T @ left)
        return 2 * float(left.square().sum(0).mean()) / k

    k = Q.shape[1]
    while k > 4 and variance(k * 3 // 4) < allowed:
        k = k * 3 // 4
    rate = math.log(variance(k // 2) / variance(k)) / math.log(k / (k // 2))
    xtrace = 2 * k * (variance(k) / allowed) ** (1 / max(rate, 1.0))
    return hutchinson, xtrace, (first + second) / (count + Q.shape[1])


def measure(name, batches, runs, budget, steps):
    model, batch, loss = survey_models.trained(name, steps)
    data, params = [batch(i) for i in range(batches)], list(model.parameters())

    def gradient():
        torch.autograd.grad(loss(model, data[0]), params, allow_unused=True)

    def ours(seed):
        return rla.hessian_trace(model, data, batch_loss=loss, rtol=RTOL, seed=seed)

    rla.hessian_trace(model, data[:1], batch_loss=loss, probes=2)
    one_pass = race({"gradient": gradient})["gradient"] * batches
    found = [timed(lambda seed=seed: ours(seed)) for seed in range(runs)]
    seconds = statistics.fmean(time for time, _ in found)
    trace = statistics.fmean(float(estimate) for _, estimate in found)
    H = rla.Hessian(model, data, batch_loss=loss, max_memory=2**33)
    *products, product = baseline(H, trace, budget)
    passes = [seconds / one_pass, *(count * product / one_pass for count in products)]
    return [name, trace, *passes, min(passes[1:]) / passes[0]]


def memory(name, steps):
    """The peak of a call on one batch, in megabytes and over that of a training step."""
    model, batch, loss = survey_models.trained(name, steps)
    optimizer = torch.optim.AdamW(model.parameters(), 0.0)

    def step():
        loss(model, batch(0)).backward()
        optimizer.step()
        optimizer.zero_grad()

    def ours(**options):
        rla.hessian_trace(model, [batch(0)], batch_loss=loss, seed=0, **options)

    step(), ours(probes=2)
    training, measuring = extra_memory(step), extra_memory(ours)
    return [name, measuring / 1e6, measuring / training]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(survey_models.MODELS))
    parser.add_argument("--batches", type=int, default=1)
    parser.add_argument("--runs", type=int, default=2)
    parser.add_argument("--budget", type=int, default=128, help="the baselines' products")
    parser.add_argument("--memory", action="store_true", help="measure memory and not time")
    parser.add_argument("--tiny", action="store_true")
    args = parser.parse_args()
    steps = None
    if args.tiny:
        args.names, args.runs, args.budget, steps = ["graph_network"], 1, 16, 2
    describe_machine()
    if args.memory:
        print_table(["model", "MB", "training steps"], (memory(n, steps) for n in args.names))
        return
    rows = []

    def measured():
        for name in args.names:
            rows.append(measure(name, args.batches, args.runs, args.budget, steps))
            yield rows[-1]

    print(f"Gradient passes over {args.batches} batches, to 1%:\n")
    print_table(["model", "trace", "ours", "Hutchinson", "XTrace", "times faster"], measured())
    print(f"Geometric mean: {statistics.geometric_mean(row[-1] for row in rows):.3g}")


if __name__ == "__main__":
    main()
