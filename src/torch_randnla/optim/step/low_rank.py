"""The preconditioner of mini-batch gradients: its fit, its use, and the step size that suits it."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.precision import eps
from torch_randnla.core.random import Stream
from torch_randnla.optim.step.base import Memory, recall
from torch_randnla.optim.step.layout import FlatParameters, Map
from torch_randnla.optim.step.subspace import FlatOperator, low_rank_model, ritz_pairs
from torch_randnla.solvers.nystrom_preconditioner import inverse_weights

_LANCZOS_STEPS = 5  # The step size keeps a factor of two in hand.
_FIRST_INTERVAL = 10  # Sooner, the weights have hardly moved.
_SMOOTHING, _SETTLING = 0.05, 5  # A mean of about twenty losses, trusted after five.


def scales_of(layout: FlatParameters) -> list[float]:
    """√lr for each parameter, relative to the largest."""
    rates = layout.option("lr")
    top = max(rates, default=0.0)
    return [(rate / top) ** 0.5 if top else 1.0 for rate in rates]


class LowRankPreconditioner:
    """P⁻¹ = I - U diag(1 - λ_r/λ) U', in the variables in which all groups have the same ``lr``.

    In the original variables, unequal rates times P⁻¹ could point uphill.
    """

    def __init__(self, memory: Memory, layout: FlatParameters, damping: float) -> None:
        self.layout, self._basis, self._damping = layout, memory["basis"], damping
        self.U = U = memory["basis"].to(layout.device, layout.dtype)
        values = memory["eigenvalues"].to(U) + damping
        # A batch may have fewer curved directions than the rank.
        floor = eps(U.dtype) ** 0.5 * values[:1]
        self.weights = inverse_weights(values, floor) if len(values) else values
        self.scale = scale = layout.spread(memory["scales"])
        self._rows, self._excess = U.T, self.weights - 1
        self._unscale = torch.where(scale > 0, 1 / scale, 0) if scale.ndim else None

    @staticmethod
    def fit(
        product: Map,
        definite: bool,
        layout: FlatParameters,
        rank: int,
        memory: Memory,
        stream: Stream,
    ) -> Memory:
        """The entries of the memory that stand for a new model."""
        scales = scales_of(layout)
        scale = layout.spread(scales)
        A = FlatOperator(
            product if scale.ndim == 0 else lambda v: scale * product(scale * v), layout
        )
        same = memory.get("positions") == layout.positions
        previous = recall(memory, "basis", layout) if same else None
        U, values = layout.zeros(0).T, layout.zeros(0).flatten()
        if rank:
            U, values = low_rank_model(A, rank, previous, stream, definite)
        # Both products of a step are fastest with the directions contiguous.
        U = U.T.contiguous().T
        return {"basis": U, "eigenvalues": values, "scales": scales, "positions": layout.positions}

    def stands_for(self, memory: Memory, layout: FlatParameters, damping: float) -> bool:
        return self._basis is memory["basis"] and self.layout is layout and self._damping == damping

    def apply(self, g: Tensor, factor: float) -> Tensor:
        """factor·P⁻¹g, in place."""
        if self._unscale is None:
            return g.addmv_(self.U, self._rows.mv(g).mul_(self._excess), beta=factor, alpha=factor)
        along = self._rows.mv(self.scale * g).mul_(self._excess)
        return g.addcmul_(self.U.mv(along), self._unscale).mul_(factor)

    def sharpness(self, product: Map, stream: Stream) -> float:
        """About the largest eigenvalue of P⁻¹C, in magnitude."""
        excess = self.weights.sqrt() - 1

        def root(v: Tensor) -> Tensor:
            return torch.addmv(v, self.U, self._rows.mv(v).mul_(excess))

        A = FlatOperator(lambda v: root(self.scale * product(self.scale * root(v))), self.layout)
        return float(ritz_pairs(A, _LANCZOS_STEPS, stream)[0].abs().max())


class Schedule:
    """When to refresh and how far to step, kept in an optimizer's memory."""

    def __init__(self, memory: Memory) -> None:
        self.memory = memory

    def model_is_due(self, layout: FlatParameters, every: int) -> bool:
        if (last := self.memory.get("refreshed")) is None or not self.fits(layout):
            return True
        # The curvature changes fastest at the start.
        return self.memory["step"] - last >= min(every, max(4 * last, _FIRST_INTERVAL))

    def fits(self, layout: FlatParameters) -> bool:
        """Whether the model is for these parameters, and about these ratios of their rates."""
        if self.memory.get("positions") != layout.positions:
            return False
        if not layout.groups or layout.groups[0] is layout.groups[-1]:
            return True
        scales = zip(self.memory["scales"], scales_of(layout), strict=True)
        return all(old <= 2 * new and new <= 2 * old for old, new in scales)

    def set_sharpness(self, value: float) -> None:
        """Take a new measurement. One batch may look flat by chance, so the step grows slowly."""
        memory = self.memory
        memory["sharpness"] = max(value, memory.get("sharpness", 0.0) / 2)

    def step_size(self, groups: Sequence[dict[str, Any]]) -> float:
        if not (sharpness := self.memory.get("sharpness")):
            return 1.0
        # Momentum multiplies the drift by 1/(1 - β), and lets the step grow by about its root.
        calm = max(1 - max(group["momentum"] for group in groups), 1e-3) ** 0.5
        return calm * self.memory.get("caution", 1.0) / (2 * sharpness)

    def halve_step(self) -> None:
        """Halve the automatic step, and refresh at the next one."""
        self.memory["caution"] = self.memory.get("caution", 1.0) / 2
        self.memory.pop("refreshed", None)
        self.memory.pop("trend", None)

    def restore_step(self) -> None:
        self.memory["caution"] = min(1.2 * self.memory.get("caution", 1.0), 1.0)

    def watch(self, loss: float) -> None:
        """Halve the step if the smoothed loss rises well above its minimum, as noise makes it."""
        count, mean, spread, limit = self.memory.get("trend", (0, loss, 0.0, math.inf))
        count += 1
        weight = max(1 / count, _SMOOTHING)
        spread += weight * (abs(loss - mean) - spread)
        mean += weight * (loss - mean)
        if count >= _SETTLING:
            limit = min(limit, mean + max(abs(mean), 4 * spread))
        self.memory["trend"] = [count, mean, spread, limit]
        if mean > limit:
            self.halve_step()
