"""Newton directions from a sketch of the square root of the Gauss-Newton matrix."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.blocks import MOST_KEPT
from torch_randnla.core.checks import check_int
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import eps
from torch_randnla.core.random import Stream
from torch_randnla.optim.jacobian.gauss_newton import GaussNewton
from torch_randnla.optim.jacobian.matrix import Jacobian
from torch_randnla.optim.jacobian.ownership import MOST_CLASSES
from torch_randnla.optim.newton.directions import Direction, newton_cg
from torch_randnla.optim.newton.objective import Objective
from torch_randnla.optim.newton.residuals import ExactModel
from torch_randnla.optim.newton.sampling import SAMPLING, sampled_rows
from torch_randnla.optim.newton.scaling import is_few, largest_bound, local_metric
from torch_randnla.optim.newton.systems import GramSystem
from torch_randnla.optim.step.base import Check, Memory, optional, recall
from torch_randnla.optim.step.layout import Map
from torch_randnla.sketch.base import Sketch
from torch_randnla.sketch.families import as_sketch

SKETCH_OPTIONS: dict[str, Check] = {
    "sketch_size": optional(check_int),
    "cg_steps": lambda name, value: check_int(name, value, 0),
}

_FIRST_SIZE = 128  # Cheap for any model. It doubles as needed.
_ROWS_PER_DIMENSION = 4  # The sketch then distorts by about a half.
_CHEAP_FLOPS = 1 << 31  # Some hundredths of a second, which any step can afford.
_FULLEST = 0.8  # The bias correction, 1/(1 - this), stays moderate.
_PROBES = 12  # The dimension is needed only to within a tenth or so.


def check_sketch(sketch: Any) -> str | Sketch:
    if not isinstance(sketch, Sketch) and sketch not in SAMPLING:
        as_sketch(sketch, 1, 1, 0)
    return sketch


def _largest_size(examples: int, parameters: int) -> int:
    """Where the adaptive size stops: a factorization costs at most about 100 gradients."""
    budget = max(400 * examples, _CHEAP_FLOPS // parameters)
    size = budget // parameters if budget > parameters**2 else math.isqrt(budget)
    return max(min(size, 32 * parameters, MOST_KEPT // parameters), 16)


class SketchedModel:
    """γ(SB)'(SB) + D in place of B'B + D, as it stands or as a preconditioner.

    The inverse of a sketched matrix is too large on average. γ = l/(l - d) corrects that, for l
    rows and the effective dimension d = tr B'B(B'B + D)⁻¹ (Dereziński, Bartan, Pilanci and Mahoney,
    2020). The size l follows d, and doubles if progress is slow (Lacotte, Wang and Pilanci, 2021).
    """

    def __init__(
        self,
        objective: Objective,
        curvature: GaussNewton,
        sketch: str | Sketch,
        options: dict[str, Any],
        memory: Memory,
        stream: Stream,
    ) -> None:
        self.objective, self.curvature, self.sketch = objective, curvature, sketch
        self.memory, self.stream, self.cg_steps = memory, stream, options["cg_steps"]
        self.base = objective.decay + curvature.penalty(stream)
        self.examples, self.width = curvature.shape()
        self._roots: dict[int | None, Jacobian] = {}
        fixed = sketch.out_features if isinstance(sketch, Sketch) else options["sketch_size"]
        self.adaptive = fixed is None
        self.largest_size = fixed or _largest_size(self.examples, objective.layout.size)
        self._draw(fixed or min(memory.get("sketch_size", _FIRST_SIZE), self.largest_size))
        self.scales = (self.system.diagonal + self.base).sqrt()

    def largest(self, metric: Tensor) -> float:
        return largest_bound(self.system.diagonal, self.base, metric)

    def has_hidden_slope(self) -> bool:
        return False

    def precise(self) -> "SketchedModel | ExactModel":
        if not is_few(self.objective.layout):
            return self
        return ExactModel(self.objective, self.curvature, dict(self.memory), self.stream)

    def _root(self, size: int) -> Jacobian:
        passes: int | None = min(-(-4 * size // max(self.examples, 1)), MOST_CLASSES)
        if isinstance(self.sketch, Sketch) or self.width <= (passes or 0):
            passes = None
        if passes not in self._roots:
            self._roots = {passes: self.curvature.root(passes, self.memory, self.stream)}
        return self._roots[passes]

    def _draw(self, size: int) -> None:
        layout, shards, sketch = self.objective.layout, self.objective.shards, self.sketch
        J = self._root(size)
        offset, rows = shards.place(J.size)
        remedy = "Lower sketch_size."
        check_fits(
            "The sketch", (4, min(size, rows), layout.size), J.layout.dtype, layout.device, remedy
        )
        self.size = self.memory["sketch_size"] = size
        self.whole = not isinstance(sketch, Sketch) and rows <= size * (2 if self.adaptive else 1)
        if self.whole:
            Y = shards.stack(J.dense)
        elif isinstance(sketch, str) and sketch in SAMPLING:
            scales = recall(self.memory, "scales", layout)
            metric = 1.0 if scales is None else local_metric(scales, layout)
            shift = self.base + (self.memory["damping"] or 0.0) * metric**2
            Y = sampled_rows(sketch, J, size, shift, shards, self.stream)
        else:
            S = copy.deepcopy(as_sketch(sketch, rows, size, 0)).resample(self.stream.next_seed())
            Y = shards.product(lambda: J.sketch(S, offset))
        self.system = GramSystem(Y)

    def _dimension(self, inverse: Map, shift: Tensor) -> float:
        """tr(I - D^½ (γY'Y + D)⁻¹ D^½), from random probes."""
        layout, root = self.objective.layout, shift.sqrt().reshape(-1, 1)
        Z = self.stream.probes(layout.size, _PROBES, layout)
        estimate = float((Z * (Z - root * inverse(root * Z))).sum()) / _PROBES
        return min(max(estimate, 0.0), *self.system.Y.shape)

    def _inverse(self, damping: float, metric: Tensor) -> tuple[Map, float]:
        """The corrected inverse, and the damping that a sketch of this size needs."""
        square = metric.square()
        least_base = float((self.base / square).min())
        while True:
            used = damping
            if self.system.dual:
                # Woodbury's formula subtracts nearly equal vectors, and divides by the shift.
                least = 30 * eps(self.system.Y.dtype) * float((self.system.diagonal / square).sum())
                used = max(damping, least - least_base)
            inverse = self.system.inverse(self.base + used * square)
            if self.whole:
                return inverse, used
            dimension = self._dimension(inverse, self.base + used * square)
            if dimension > self.size / 2 and self.size < self.largest_size:
                self._draw(min(2 * self.size, self.largest_size))
            elif dimension > _FULLEST * self.size:
                # The sketch cannot see more, so what it misses must count as curved too.
                damping = 4 * max(used, least_base)
            else:
                self._grow(math.ceil(_ROWS_PER_DIMENSION * dimension))
                gamma = self.size / (self.size - dimension)
                return self.system.inverse(self.base + used * square, gamma), used

    def _grow(self, size: int) -> None:
        """Ask for at least this size from the next step on."""
        self.memory["sketch_size"] = min(max(self.memory["sketch_size"], size), self.largest_size)

    def direction(self, damping: float, metric: Tensor) -> Direction:
        inverse, used = self._inverse(damping, metric)
        if self.cg_steps:
            limits = self.cg_steps, self.memory["misfit"], used == damping
            found = newton_cg(
                self.curvature,
                self.system.diagonal,
                self.objective,
                damping,
                metric,
                inverse,
                *limits,
            )
            slow = not found.solved
        else:
            g = self.objective.gradient
            found = Direction(-inverse(g[:, None])[:, 0], used, metric)
            decrement = -float(torch.dot(g, found.step))
            slow = decrement > self.memory.get("decrement", math.inf) / 2
            self.memory["decrement"] = decrement
        if slow and not self.whole:
            self._grow(2 * self.size)
        return found
