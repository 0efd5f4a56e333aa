"""How far the singular values of an iteration still lie below those of the matrix.

No finite number of products can prove a bound. Two estimates that fail in different ways are
combined: one from how fast the values rise, and one from the residuals of their vectors.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_randnla.lowrank.iterations import Iteration

# In units of ε‖A‖: a singular value or a residual below this is rounding error.
_NOISE = 8


class StoppingRule:
    """Follows one iteration, and estimates the largest relative error of its leading values."""

    def __init__(self, iteration: Iteration, rtol: float, warm: bool = False) -> None:
        self.iteration, self.rtol, self.warm = iteration, rtol, warm
        self.history: list[Tensor] = []

    def _noise(self, values: Tensor) -> float:
        return _NOISE * self.iteration.target.precision * float(values[0])

    def _largest_share(self, amounts: Tensor, values: Tensor) -> float:
        counted = (values > self._noise(values)) & (amounts > 0)
        return float(torch.where(counted, amounts / values, 0).max())

    def _rise(self, step: int, k: int) -> float:
        if len(self.history) < 1 - step or len(old := self.history[step - 1]) < k:
            return math.inf
        new = self.history[step][:k]
        return self._largest_share((new - old[:k]).abs() - self.iteration.jitter * new[0], new)

    def _from_rises(self, k: int) -> float:
        last, before = self._rise(-1, k), self._rise(-2, k)
        if last == 0 or math.isinf(last):
            return last
        ratio = min(last / before, 0.95) if 0 < before < math.inf else 0.95
        # The sum of a geometric series, doubled: on a flat spectrum the rises shrink ever slower.
        return 2 * last * ratio / (1 - ratio)

    def _from_residuals(self, values: Tensor, k: int) -> float:
        """A residual r puts a value within r of a true one, and within r²/2g behind a gap g.

        This sees through the pauses that the values make before they resolve a cluster.
        """
        earlier, residuals = self.iteration.residuals()
        if len(earlier) < k:
            return math.inf
        r = (residuals[:k] - self._noise(values)).clamp_min(0)
        further = torch.arange(k, device=values.device) + max(1, self.iteration.width // 2)
        gaps = values[:k] - values[further.clamp_max(len(values) - 1)]
        bounds = r * (r / (2 * gaps)).nan_to_num().clamp_max(1)
        estimate = self._largest_share(earlier[:k] + bounds - values[:k], values[:k])
        if self.warm and len(earlier) > k:
            # The first k can be right from the start, while one that belongs among them is still
            # rising from the random columns.
            reach = earlier[k] + residuals[k] - self._noise(values) - values[k - 1]
            estimate = max(estimate, self._largest_share(reach[None], values[k - 1 : k]))
        return estimate

    def update(self, values: Tensor, k: int) -> float:
        """The estimate for the first k of this step's values."""
        self.history = [*self.history[-2:], values]
        estimate = self._from_rises(k)
        return estimate if estimate > self.rtol else max(estimate, self._from_residuals(values, k))

    def may_hide_copies(self, k: int) -> bool:
        values = self.history[-1]
        return may_hide_copies(values[:k], self.iteration.width, self.rtol, self._noise(values))


def may_hide_copies(values: Tensor, width: int, rtol: float, noise: float) -> bool:
    """Whether a block's worth of these values nearly tie, and stand above the last.

    A block finds no more copies of a value than it has columns, so there could be others.
    """
    k = len(values)
    if width >= k:
        return False
    first, last = values[: k - width], values[width - 1 : k - 1]
    height = first - values[k - 1]
    matters = height > rtol * values[k - 1] / 2 + noise
    return bool((matters & (first - last < 0.2 * width / k * height)).any())


def ritz_error(squares: np.ndarray, residuals: np.ndarray, k: int, width: int) -> float:
    """The estimate from residuals, for the first k singular values, from Ritz pairs of A*A.

    A residual beyond the first k counts by how far its value could still rise above the k-th.
    """
    count = len(residuals)
    further = np.minimum(np.arange(count) + max(1, width // 2), len(squares) - 1)
    gaps = np.maximum(squares[:count] - squares[further], np.finfo(squares.dtype).tiny)
    rises = residuals * np.minimum(residuals, gaps) / gaps
    # The projection that follows takes half a step more, which gains r² / θ. That is trusted
    # only in part, since the gaps are overestimated.
    rises[:k] -= np.minimum(rises[:k] / 2, residuals[:k] ** 2 / squares[:k])
    rises[k:] = residuals[k:]
    own = np.maximum(squares[:count], squares[k - 1])
    return float(((squares[:count] + rises - own) / (2 * own)).max())
