"""The trace of a matrix as a control variate for its log-determinant."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_randnla.core.precision import eps
from torch_randnla.krylov.expansion import Expansion, Quadrature

# The trace's products come in one wide block, and the probes' go on past the first checkpoint.
_DISCOUNT = 4


class TraceControl:
    """Takes β(v*Av - tr A) from each v*log(A)v, where βx is the best line through log x.

    Only what the line misses of the logarithm then adds to the variance. That is little on the
    narrow spectrum of a preconditioned matrix.

    Args:
        trace: Computes tr A exactly. It is called at most once, and only if that pays.
        cost: The products that it makes.
        size: The size of the terms that cancel in it.
        probes: The number of probes that will be drawn.
    """

    def __init__(self, trace: Callable[[], float], cost: int, size: float, probes: int) -> None:
        self.trace = functools.cache(trace)
        self.cost, self.size, self.probes = cost, size, probes
        self.pays: bool | None = None

    def __call__(self, run: Expansion, forms: Quadrature) -> Quadrature:
        nodes, weights = rule = run.rule(run.steps)
        if len(nodes) < 2 or self.pays is False:
            return forms
        x, y = nodes - 1, rule.values(lambda t: t.abs().log())
        sums = (weights * torch.stack((torch.ones_like(x), x, y, x * x, x * y, y * y))).sum(dim=2)
        # Each probe's line is fitted to the spectrum that the others see, which leaves no bias.
        others = sums.sum(dim=1, keepdim=True) - sums
        mx, my, xx, xy, yy = others[1:] / others[0]
        covariance, variance = xy - mx * my, yy - my * my
        slopes = (covariance / (xx - mx * mx)).nan_to_num(0, 0, 0)
        if self.pays is None:
            self.pays = self._pays(run, slopes, variance, variance - slopes * covariance)
        if not self.pays:
            return forms
        excess = sums[0] + sums[1] - self.trace()
        sizes = forms.sizes + slopes.abs() * self.size
        return forms._replace(values=forms.values - slopes * excess, sizes=sizes)

    def _pays(self, run: Expansion, slopes: Tensor, before: Tensor, after: Tensor) -> bool:
        """Whether it gains more than as many products would in further probes.

        It is judged by the variance of log x over the spectrum. The scatter of the samples goes
        with their mean, so a choice by that would bias it.
        """
        rounding = 30 * eps(run.A.dtype) * self.size * slopes
        after = after.clamp_min(0) + rounding**2 * self.probes / (2 * run.A.shape[0])
        extra = self.cost / (_DISCOUNT * self.probes * run.steps)
        return bool(before.mean() > after.mean() * (1 + extra))
