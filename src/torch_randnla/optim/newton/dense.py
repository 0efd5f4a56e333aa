"""The quadratic model of a few parameters, whose whole curvature matrix is at hand."""

from typing import Self

import torch
from torch import Tensor

from torch_randnla.core.precision import cast_like, eps
from torch_randnla.core.random import Stream
from torch_randnla.optim.newton.directions import Direction
from torch_randnla.optim.newton.objective import Objective

_ROUNDING = 8  # The error of a computed matrix, in units of its precision.
# Ratios of the loss to what rounding adds to it: far from exhausted, and known to few digits.
_NOISY = (1e2, 1e6)
_RUIZ_ROUNDS = 4  # Each takes the root of the remaining imbalance.


def _on_host(x: Tensor) -> Tensor:
    return x.cpu().double()


def _equilibration(matrix: Tensor) -> Tensor:
    """The roots of the diagonal, raised where other entries are larger (Ruiz, 2001)."""
    entries = matrix.abs()
    scales = entries.diagonal().sqrt()
    scales = scales.where(scales > 0, entries.amax(1).sqrt())
    for _ in range(_RUIZ_ROUNDS):
        divisors = scales.where(scales > 0, 1)
        scales = scales * (entries / divisors / divisors[:, None]).amax(1).sqrt()
    return scales


class DenseModel:
    """Solves with |C| + damping, in float64 on the host, where C is equilibrated first.

    Absolute eigenvalues lead away from a saddle (Dauphin et al., 2014). Those that rounding has
    swamped are raised, or the gradient's own rounding errors would drive the weights along them.

    Args:
        objective: The objective.
        matrix: Its curvature C, without the ``diagonal``.
        diagonal: What weight decay and penalties add.
        gram: Whether C is J'J, summed in float64. Its eigenvalues are then known down to the
            square of the precision of J.
    """

    def __init__(self, objective: Objective, matrix: Tensor, diagonal: Tensor, gram: bool) -> None:
        self.objective = objective
        matrix = _on_host(matrix)
        matrix = (matrix + matrix.T) / 2
        matrix.diagonal().add_(_on_host(diagonal))
        scales = _equilibration(matrix)
        self.scales, self._exact_scales = cast_like(scales, objective.gradient), scales
        self._divisors = scales.where(scales > 0, 1)
        values, vectors = torch.linalg.eigh(matrix / self._divisors / self._divisors[:, None])
        self._lowest = float(values[0]), cast_like(vectors[:, 0] / self._divisors, self.scales)
        error, values = _ROUNDING * eps(objective.gradient.dtype), values.abs()
        resolved = max(error**2, _ROUNDING * eps(torch.float64)) if gram else error
        swamped = values <= resolved * values.max()
        values, self._swamped = values.where(~swamped, error * values.max()), vectors[:, swamped]
        # A parameter without any curvature has no scale, so only the damping may hold it.
        curved = (scales > 0).double()
        self._matrix = (vectors * values) @ vectors.T * curved * curved[:, None]

    def largest(self, metric: Tensor) -> float:
        return float((self._exact_scales / _on_host(metric)).square().sum())

    def direction(self, damping: float, metric: Tensor) -> Direction:
        shift = damping * (_on_host(metric) / self._divisors).square()
        self._system = self._matrix + shift.clamp(1e-300, 1e300).diag()
        return Direction(-self.solve(self.objective.gradient), damping, metric)

    def solve(self, b: Tensor) -> Tensor:
        """Apply the inverse of the matrix of the last `direction`."""
        x = torch.linalg.solve_ex(self._system, _on_host(b) / self._divisors).result
        return cast_like(x / self._divisors, b)

    def has_hidden_slope(self) -> bool:
        """Whether the objective may fall in a direction whose curvature rounding has swamped.

        The gain there is unknown and may be large. Along a redundant parameter, the slope is itself
        a rounding error: it is tiny, or changes with the last bits of the weights.
        """
        objective = self.objective
        # Where large terms nearly cancel, as in a fit that merges two of its terms, noise hides it.
        noise = (objective.precision * float((self.scales * objective.weights).norm())) ** 2
        if self._swamped.numel() and _NOISY[0] * noise < objective.value < _NOISY[1] * noise:
            return True
        along = self._swamped @ (self._swamped.T @ (_on_host(objective.gradient) / self._divisors))
        slope = float(along.norm())
        if slope <= 4 * objective.precision * abs(objective.value) ** 0.5:
            return False
        direction = cast_like(along / slope / self._divisors, self.scales)
        return bool(((objective.nudged_gradients() @ direction - slope).abs() < slope / 4).all())

    def precise(self) -> Self:
        return self

    def negative_curvature(self, stream: Stream) -> tuple[float, Tensor] | None:
        """v'Cv and v, for a direction v in which the objective clearly curves downwards."""
        return self._lowest if self._lowest[0] < -(self.objective.precision**0.5) else None
