"""Finding a step that lowers the objective, or showing that rounding leaves none to be found."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Protocol, TypeAlias

import torch
from torch import Tensor

from torch_randnla.core.precision import eps
from torch_randnla.optim.newton.directions import Direction
from torch_randnla.optim.newton.objective import Objective
from torch_randnla.optim.newton.scaling import cautious_metric, faint, is_few, local_metric
from torch_randnla.optim.newton.search import Move
from torch_randnla.optim.newton.shrinking import shrink_from_plateau, shrink_homogeneous
from torch_randnla.optim.step.base import Memory, recall

_FIRST_DAMPING = 1e-3  # Relative to the curvature: nearly a Newton step.
_FIRST_DAMPING_OF_FEW = 1e-2  # A formula's first step can send a parameter beyond recall.
_MOST_DAMPING = 1e8  # By then the step is a vanishing one along the gradient.
_LADDER = (1e-9, 1e-6, 1e-3, 1.0)  # The relative dampings that are tried before giving up.
_SMALL_SHARE = 1e-5  # Of the loss. So small a gain is not pursued once rounding hides it.
_MOST_BLIND_STEPS = 3  # Near a minimum, each Newton step gains several digits.


class Model(Protocol):
    """A quadratic model of the objective, with a curvature matrix C."""

    @property
    def scales(self) -> Tensor:
        """About the roots of the diagonal of C."""

    def largest(self, metric: Tensor) -> float:
        """About the largest eigenvalue of S⁻¹CS⁻¹, for the metric S."""

    def direction(self, damping: float, metric: Tensor) -> Direction:
        """About -(C + damping·S²)⁻¹ times the gradient."""

    def has_hidden_slope(self) -> bool:
        """Whether it finds a slope in a direction where rounding hides the curvature."""

    def precise(self) -> "Model":
        """The model by which convergence is judged, which may cost more."""


Search: TypeAlias = Callable[[Objective, Model, Direction], Move | None]


@dataclass(frozen=True)
class Outcome:
    """The step to take, if any, and the damping of the next one; None starts afresh."""

    step: Tensor | None
    damping: float | None
    status: Literal["moved", "converged", "flat", "stalled"] = "moved"


@dataclass(frozen=True)
class Habits:
    """What differs between the optimizers.

    Attributes:
        attempts: How many ever more damped steps may fail.
        band: That of `local_metric`. A factorization is blind to the units, so it can afford a wide
            one, in which a network is damped by the identity.
        digits: The share of the working digits to which scales are right. Those of a Hessian are
            roots of rounded entries, and have half.
    """

    attempts: int = 4
    band: float = 100.0
    digits: float = 1.0


class Advance:
    """One step's search. No test in it depends on the units of the loss or of a parameter.

    Damped steps are tried first. Their small gains prove nothing, since too much damping also makes
    them small. So convergence is judged by what the undamped model promises.
    """

    def __init__(
        self, objective: Objective, model: Model, search: Search, habits: Habits, memory: Memory
    ) -> None:
        self.objective, self.model, self.memory = objective, model, memory
        self._search, self._habits = search, habits
        self._precision = objective.layout.precision**habits.digits
        self._last_bits = 4 * objective.precision * abs(objective.value)
        self._size = float(torch.linalg.vector_norm(model.scales * objective.weights))
        # About what rounding the weights adds to the loss at its minimum.
        self._resolution = (objective.precision * self._size) ** 2
        self._exhausted = 0 < objective.value <= self._resolution
        self._vanished = objective.value == 0 < memory["first_loss"]

    def _range(self, model: Model, metric: Tensor) -> tuple[float, float]:
        """The size of the curvature, and the least damping."""
        g, w = self.objective.gradient, self.objective.weights
        linear = float((g / metric).norm()) / max(float((w * metric).norm()), 1.0)
        scale, limits = model.largest(metric) or linear or 1.0, torch.finfo(g.dtype)
        # The metric of a few parameters may lie far above their scales.
        share = eps(g.dtype) ** (3 if is_few(self.objective.layout) else 2)
        return scale, max(share * scale, limits.tiny / limits.eps)

    def _slope(self, direction: Direction) -> float:
        return -float(self.objective.gradient @ direction.step)

    def _try(self, model: Model, direction: Direction) -> Move | None:
        descends = 0 < self._slope(direction) < math.inf
        return self._search(self.objective, model, direction) if descends else None

    def _gain(self, move: Move) -> float:
        return self.objective.value - move.value

    def _moved(self, move: Move) -> Outcome:
        if self._gain(move) > abs(self.objective.value) / 2:
            self.memory.pop("blind_steps", None)
        self.memory["misfit"] = abs(1 - move.ratio)
        return Outcome(move.step, move.damping)

    def _afresh(self, step: Tensor) -> Outcome:
        for key in ("scales", "equilibration"):
            self.memory.pop(key, None)
        return Outcome(step, None)

    def run(self, damping: float | None, in_identity: bool) -> Outcome:
        """Step from this damping. With ``in_identity`` it is a plain multiple of the identity."""
        objective, model, layout = self.objective, self.model, self.objective.layout
        if (step := shrink_homogeneous(objective, self.memory["first_loss"])) is not None:
            return self._afresh(step)
        metric = cautious_metric(
            model.scales, objective.weights, layout, self._habits.band, self._precision, self.memory
        )
        if in_identity:
            metric = torch.ones_like(metric) if is_few(layout) else metric.new_ones(())
        scale, floor = self._range(model, metric)
        if damping is None:
            damping = scale * (_FIRST_DAMPING_OF_FEW if is_few(layout) else _FIRST_DAMPING)
        damping = first = min(max(damping, floor), _MOST_DAMPING * scale)
        for failures in range(0 if self._exhausted or self._vanished else self._habits.attempts):
            direction = model.direction(damping, metric)
            slope, length = self._slope(direction), direction.length
            if abs(slope) <= self._last_bits:
                break
            if move := self._try(model, direction):
                if self._gain(move) > self._last_bits:
                    return self._moved(move)
                break
            shorter = 0.1 * slope / length if 0 < length < math.inf else 0.0
            damping = max(direction.damping * 2 ** (failures + 2), shorter)
        return self._settle(first)

    def _settle(self, damping: float) -> Outcome:
        """Decide between convergence, a step with less damping or another metric, and a stall."""
        model = self.model.precise()
        metric = local_metric(model.scales, self.objective.layout)
        scale, floor = self._range(model, metric)
        metric = self._holding_redundant(model, metric)
        newton = model.direction(floor, metric)
        outcome = self._undamped(model, newton, damping)
        if outcome and (
            outcome.status == "moved"
            or self._exhausted
            or self._vanished
            or not model.has_hidden_slope()
        ):
            return outcome
        for share in _LADDER:
            direction = model.direction(max(share * scale, floor), metric)
            if self._slope(direction) <= self._last_bits:
                break
            move = self._try(model, direction)
            if move and self._gain(move) > max(self._last_bits, self._jitter):
                self.memory["scales"] = model.scales
                return self._moved(move)
        return self._retreat(Outcome(None, damping, "stalled"))

    def _holding_redundant(self, model: Model, metric: Tensor) -> Tensor:
        """The metric, made huge for `faint` parameters whose gradient is only rounding too."""
        objective, g = self.objective, self.objective.gradient
        doubtful = faint(model.scales, objective.weights, self._precision) & (g != 0)
        if not doubtful.any():
            return metric
        noisy = ((objective.nudged_gradients() - g).abs() > g.abs() / 4).any(0)
        return torch.where(doubtful & noisy, metric / eps(g.dtype) ** 2, metric)

    def _undamped(self, model: Model, newton: Direction, damping: float) -> Outcome | None:
        """What follows from Newton's step: a move, convergence, or None if neither."""
        objective, promised = self.objective, abs(self._slope(newton))
        if promised <= max(self._last_bits, objective.precision * self._resolution):
            return self._converged(newton, damping)
        # A logistic loss rounds to zero long before its gradient vanishes.
        if self._vanished and objective.trial(objective.rates * newton.step)[0] >= 0:
            return Outcome(None, damping, "converged")
        move = self._try(model, newton)
        gained = self._gain(move) if move else 0.0
        # The slope is twice the gain, which may be all of an exhausted loss.
        rounding = self._resolution * (4 if self._exhausted else 1)
        if promised <= rounding and gained <= abs(objective.value) / 2:
            return self._converged(newton, damping)
        if move and gained > self._last_bits:
            return self._moved(replace(move, damping=min(move.damping, damping)))
        return self._within_noise(newton, promised, damping)

    @functools.cached_property
    def _jitter(self) -> float:
        return self.objective.jitter()

    def _within_noise(self, newton: Direction, promised: float, damping: float) -> Outcome | None:
        """What to do if the loss is too noisy to show the promised gain; None if it is not."""
        objective = self.objective
        # The first bound keeps a jump in the loss from passing for rounding.
        if promised > objective.precision * self._size**2 + 250 * self._last_bits:
            return None
        if promised > 10 * (noise := max(self._jitter, self._last_bits)):
            return None
        if promised <= _SMALL_SHARE * abs(objective.value):
            return self._converged(newton, damping)
        # The gradient is far less noisy than the loss, so it is followed without confirmation.
        taken = self.memory.get("blind_steps", 0)
        step = objective.rates * newton.step
        if taken < _MOST_BLIND_STEPS and objective.trial(step)[0] <= objective.value + 3 * noise:
            self.memory["blind_steps"] = taken + 1
            return Outcome(step, damping)
        return self._converged(newton, damping) if promised <= noise else None

    def _converged(self, newton: Direction, damping: float) -> Outcome:
        objective, scales = self.objective, self.model.scales
        # A parameter that has lost all effect has a zero gradient without being at a minimum.
        lost = not bool(scales.any()) and bool(objective.weights.any())
        if is_few(objective.layout) and (held := recall(self.memory, "scales", scales)) is not None:
            lost |= bool(((scales == 0) & (held > 0)).any())
            # On a plateau the model's minimum is hardly lower, but very far away.
            reach = float((scales * newton.step).norm())
            lost |= reach > max(self._size, 0.1 * abs(objective.value) ** 0.5)
        if lost and abs(objective.value) > objective.precision * self.memory["first_loss"]:
            return self._retreat(Outcome(None, damping, "flat"))
        step = objective.rates * newton.step
        harmless = objective.trial(step)[0] <= objective.value
        return Outcome(step if harmless else None, damping, "converged")

    def _retreat(self, otherwise: Outcome) -> Outcome:
        step = shrink_from_plateau(self.objective)
        return otherwise if step is None else self._afresh(step)
