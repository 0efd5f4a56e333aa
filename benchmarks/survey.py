"""The time to a 1% Hessian trace on today's architectures, against Hutchinson and XTrace.

Both baselines run on `rla.Hessian` with its graphs already stored. Carrying them to 1% takes up to
an hour, so their times are extrapolated: Hutchinson's from its variance, and XTrace's from how its
own error falls over doubling budgets. XTrace is charged for its products alone, and not for the
dense work that grows with their square. Both choices favour the baselines.
"""

import math

import torch

import torch_randnla as rla
from benchmarks.harness import timed

RTOL = 0.01


class Recorded:
    """Products with an operator, of which none is made twice, and their time."""

    def __init__(self, H):
        self.H, self.seconds, self.products = H, 0.0, 0

    def __call__(self, V):
        seconds, product = timed(lambda: self.H @ V)
        self.seconds, self.products = self.seconds + seconds, self.products + V.shape[1]
        return product


def baseline_products(H, trace, budget):
    """The products that Hutchinson's method and XTrace need, and the seconds of one."""
    H @ torch.ones(H.shape[0], 1)
    recorded, allowed = Recorded(H), (RTOL * trace) ** 2
    signs = torch.randn(H.shape[0], budget // 2, generator=torch.Generator().manual_seed(0)).sign()
    Y = recorded(signs)
    diagonal = (signs * Y).mean(1).square().sum() - (signs * Y).var(1).sum() / Y.shape[1]
    hutchinson = float(2 * (Y.square().sum(0).mean() - diagonal)) / allowed
    # With k probes, XTrace's variance is about 2|ZHZ|²/k, where Z projects out k - 1 of their
    # products. What each product leaves outside the others' span measures |ZH|², an upper bound.
    estimates = {}
    for count in (budget // 4, budget):
        found = rla.trace(
            rla.as_operator(recorded, shape=H.shape, blocks=True), "xtrace", count, seed=1
        )
        estimates[count] = float(found.stderr) ** 2
    (few, first), (many, second) = estimates.items()
    rate = min(max(math.log(first / second) / math.log(many / few), 1.0), 4.0)
    xtrace = many * (second / allowed) ** (1 / rate)
    return hutchinson, xtrace, recorded.seconds / recorded.products
