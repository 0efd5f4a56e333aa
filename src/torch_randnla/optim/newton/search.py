"""How far to go along a direction, and what that says about the damping."""

import math
from dataclasses import dataclass

from torch import Tensor

from torch_randnla.optim.newton.directions import Direction
from torch_randnla.optim.newton.objective import Objective

SUFFICIENT = 1e-2  # Armijo's share of the promised decrease.
_MOST_TRIALS = 25  # Each at least halves the step, down to float32's rounding.
_MOST_DOUBLINGS = 3  # Each costs a call of the closure.


@dataclass(frozen=True)
class Move:
    """A step, the lower objective that it leads to, the next damping, and the model's `gain`."""

    step: Tensor
    value: float
    damping: float
    ratio: float = 0.0


def gain(objective: Objective, direction: Direction, value: float) -> float:
    """The decrease to ``value`` at the step lr·d, over that which the undamped model predicts."""
    g, d = objective.gradient, direction.step
    slope = -float(g @ d)
    t = -float(g @ (objective.rates * d)) / slope
    # d minimizes the damped model over a subspace, so d'(C + μS²)d = -g'd.
    curvature = max(slope - direction.damping * direction.length, 0.0)
    predicted = t * slope - min(t, 1.5) * t * curvature / 2
    return (objective.value - value) / predicted if predicted > 0 else 0.0


def adapted(direction: Direction, ratio: float, relief: float) -> float:
    """Less damping after a step that the model foretold well (Levenberg, 1944; Marquardt, 1963)."""
    if direction.negative_curvature:
        return direction.damping
    if abs(ratio - 1) < 1e-3:
        return direction.damping / max(relief, 100)
    return direction.damping * (1 / relief if ratio > 0.75 else 2 if ratio < 0.25 else 1)


def line_search(objective: Objective, direction: Direction, relief: float = 5.0) -> Move | None:
    """Backtrack from lr·d until the decrease is sufficient (Armijo, 1966)."""
    g, d, start = objective.gradient, direction.step, objective.value
    step = objective.rates * d
    value, promised = objective.trial(step)[0], -float(g @ step)
    if promised > 0 and start - value >= SUFFICIENT * promised:
        ratio = gain(objective, direction, value)
        # Far from the minimum of a logistic or Poisson loss, Newton's step is much too short.
        for _ in range(_MOST_DOUBLINGS if float(objective.rates.min()) >= 1 else 0):
            if start - value < 0.6 * promised:
                break
            if (further := objective.trial(2 * step)[0]) >= value:
                break
            step, value, promised = 2 * step, further, 2 * promised
        return Move(step, value, adapted(direction, ratio, relief), ratio)

    # Unequal rates can turn a step uphill, so from here on all groups take the smallest.
    slope, longest = -float(g @ d), float(objective.rates.min())
    t = longest
    if objective.rates.ndim:
        value = objective.trial(t * d)[0]
    for _ in range(_MOST_TRIALS):
        if start - value >= SUFFICIENT * t * slope:
            # A quarter of the damping that would have shortened the step as much.
            extra = (longest / t - 1) * slope / (direction.length or math.inf) / 4
            damping = direction.damping + max(extra, direction.damping * (t < longest))
            return Move(t * d, value, damping)
        vertex = t * slope / (2 * (value - start + t * slope)) if math.isfinite(value) else 0.0
        t *= min(max(vertex, 0.1), 0.5)
        if t * slope <= objective.precision * abs(start):
            break
        value = objective.trial(t * d)[0]
    return None
