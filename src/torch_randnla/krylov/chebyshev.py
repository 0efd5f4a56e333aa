"""Matrix functions by Chebyshev interpolation on an interval that holds the spectrum."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.checks import check_real
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import HOST, eps, in_double
from torch_randnla.core.random import Stream
from torch_randnla.krylov.expansion import Elementwise, Expansion, Rule
from torch_randnla.krylov.gauss import LanczosExpansion
from torch_randnla.krylov.host import on_host
from torch_randnla.krylov.products import CountedOperator, unchecked
from torch_randnla.linalg.norms import column_dots, column_norms, nonzero_or_one

# Inside the interval |Tⱼ| ≤ 1, so a vector that has grown this much shows an eigenvalue outside.
_ESCAPED = 1.05
_MAX_RESTARTS = 8  # Each widens the interval, so that more mean A is at fault.


def chebyshev_coefficients(values: Tensor) -> Tensor:
    """The interpolant of values at cos(jπ/p), j = 0, ..., p, along the last axis.

    The map is symmetric, so it also turns the moments of a measure into quadrature weights.
    """
    p = values.shape[-1] - 1
    c = torch.fft.fft(torch.cat((values, values[..., 1:-1].flip(-1)), dim=-1))[..., : p + 1] / p
    c[..., [0, p]] /= 2
    return c if values.is_complex() else c.real


def jackson_damping(count: int, device: torch.device) -> Tensor:
    """Factors for ``count`` moments that keep a density nonnegative (Weisse et al., 2006)."""
    j, angle = torch.arange(count, dtype=torch.float64, device=device), math.pi / (count + 1)
    waves = (count - j + 1) * torch.cos(j * angle) + torch.sin(j * angle) / math.tan(angle)
    return waves / (count + 1)


def enclose_spectrum(
    A: CountedOperator, avoid_zero: bool = False, start: Tensor | None = None
) -> tuple[float, float]:
    """An interval around the extreme Ritz values, widened by their residuals and by 1%.

    With ``avoid_zero``, that of a definite matrix stays on its own side of zero.
    """
    if start is None:
        start = Stream(0).probes(A.shape[0], 1, A, "gaussian")
    run, nearest = LanczosExpansion(A, start, keep=False), math.inf
    for steps in (20, 40, 80, 160, 320, 640):
        run.advance(steps)
        ritz = run.ritz(run.steps)
        least, most = ritz.nodes[0, [0, -1]].tolist()
        below, above = ritz.residuals[0, [0, -1]].tolist()
        size = max(-least, most) or 1.0
        margin, noise = max(0.01 * (most - least), 1e-3 * size), 100 * eps(A.dtype) * size
        low, high = least - below - margin, most + above + margin
        if not (avoid_zero and low < 0 < high and (least > -noise or most < noise)):
            break
        low, high = (max(least / 2, 0.0), high) if most > -least else (low, min(most / 2, 0.0))
        before, nearest = nearest, min(abs(least), abs(most))
        if nearest > 0.7 * before or bool(run.exact.all()):
            break
    return low, high


def check_bounds(bounds: Any) -> tuple[float, float] | None:
    if bounds is None:
        return None
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (low, high), but got {bounds!r}.")
    low = check_real("bounds[0]", bounds[0], -math.inf)
    return low, check_real("bounds[1]", bounds[1], low, strict=True)


class ChebyshevExpansion(Expansion):
    """Interpolation of degree 2·steps, whose moments take one product for each two.

    Unless ``bounds`` is given the interval is ``guess`` or an estimate, and is widened if an
    eigenvalue escapes it.
    """

    def __init__(
        self,
        A: CountedOperator,
        start: Tensor,
        bounds: tuple[float, float] | None,
        avoid_zero: bool = False,
        guess: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(A, start)
        self.given, self.avoid_zero = bounds is not None, avoid_zero
        self.bounds = bounds or guess or enclose_spectrum(A, avoid_zero)
        self.norms = column_norms(start)
        self._squares = on_host(self.norms).square()
        self._steps = 0
        self._restart()

    def _restart(self) -> None:
        self._moments: list[Tensor] = []
        self._pairs = itertools.pairwise(self._vectors())

    def _vectors(self) -> Iterator[Tensor]:
        """T₀v, T₁v, ... for unit v. They end early if the interval had to be widened."""
        low, high = self.bounds
        centre, radius = (low + high) / 2, (high - low) / 2
        current, previous = self.start / nonzero_or_one(self.norms), None
        while (lengths := column_norms(current)).max() <= _ESCAPED:
            yield current
            with unchecked(self.A):
                moved = torch.add(self.A @ current, current, alpha=-centre).div_(radius)
            previous, current = current, moved if previous is None else moved.mul_(2).sub_(previous)
        self.A.refuse_nonfinite(lengths)
        if self.given or self.restarts == _MAX_RESTARTS:
            raise ValueError(
                f"{self.A.caller} found an eigenvalue outside [{low:.6g}, {high:.6g}]. Pass "
                'wider bounds, or use method="lanczos", which needs none.'
            )
        # The vector that grew is rich in the eigenvectors that were missed.
        more = enclose_spectrum(self.A, self.avoid_zero, current[:, lengths.argmax(), None])
        self.bounds, self.restarts = (min(low, more[0]), max(high, more[1])), self.restarts + 1
        self._restart()

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def exact(self) -> Tensor:
        return self._squares == 0

    def advance(self, steps: int) -> None:
        shape = (8, self.start.shape[1], steps)
        check_fits("The Chebyshev series", shape, torch.float64, HOST, "Take fewer steps.")
        self._steps = steps

    def moments(self, steps: int) -> Tensor:
        """v*Tⱼv for j = 0, ..., 2·steps, with a row for each v."""
        while len(self._moments) <= 2 * steps:
            if (pair := next(self._pairs, None)) is None:
                continue
            mixed, square = (in_double(column_dots(x, pair[1]).real) for x in pair)
            if not self._moments:
                self._moments = [torch.ones_like(mixed), mixed, 2 * square - 1]
            else:
                self._moments += [2 * mixed - self._moments[1], 2 * square - 1]
        return on_host(torch.stack(self._moments[: 2 * steps + 1], dim=1)) * self._squares[:, None]

    def nodes(self, degree: int) -> Tensor:
        angles = torch.linspace(0, math.pi, degree + 1, dtype=torch.float64, device=HOST)
        low, high = self.bounds
        return low + (high - low) * (1 + angles.cos()) / 2

    def rule(self, steps: int) -> Rule:
        weights = chebyshev_coefficients(self.moments(steps))
        return Rule(self.nodes(2 * steps).expand_as(weights), weights)

    def term_sizes(self, rule: Rule, values: Tensor) -> Tensor:
        # An error in a moment reaches every node, also where there are no eigenvalues.
        return rule.weights.sum(dim=1) * values.abs().amax(dim=1)

    def coefficients(self, f: Elementwise, steps: int) -> Tensor:
        return chebyshev_coefficients(f(self.nodes(2 * steps)).detach())[:, None]

    def apply(self, f: Elementwise) -> Tensor:
        while True:
            restarts, c = self.restarts, self.coefficients(f, self.steps)[:, 0]
            dtype = self.start.dtype.to_complex() if c.is_complex() else self.start.dtype
            total = torch.zeros_like(self.start, dtype=dtype)
            for coefficient, vector in zip(c.tolist(), self._vectors(), strict=False):
                total.add_(vector, alpha=coefficient)
            if restarts == self.restarts:
                return total.mul_(self.norms)
