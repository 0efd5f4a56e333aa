"""Steps straight towards zero weights, for the places where a quadratic model is of no use."""

from torch import Tensor

from torch_randnla.optim.newton.objective import Objective

_FACTOR = 0.1  # A model is saturated by orders of magnitude, or Newton's method copes.
_MOST_DECADES = 30  # Each costs a call of the closure.
_LINEAR_WITHIN = 0.05  # Of the loss. A few examples may lie in the curved part of a logistic loss.


def _shrunk(objective: Objective, factor: float) -> tuple[float, Tensor]:
    step = (factor - 1) * objective.weights
    return objective.trial(step)[0], step


def shrink_homogeneous(objective: Objective, first_loss: float) -> Tensor | None:
    """A step for a loss that falls like a power of the weights; None for any other.

    A saturated logistic loss is in proportion to the weights, and has no curvature to go by. At a
    singular minimum at zero, Newton's method is slow, and no precision is ever exhausted.
    """
    value = objective.value
    if value <= 0 or float(objective.rates.min()) < 1:
        return None
    # By Euler's theorem, this is the power.
    power = float(objective.gradient @ objective.weights) / value
    if 1 < power < 10 and value <= objective.precision**1.5 * first_loss:
        lowest, step = _shrunk(objective, 0.0)
        return step if 0 <= lowest <= objective.precision * value else None
    best = None
    for decade in range(1, _MOST_DECADES if abs(power - 1) <= _LINEAR_WITHIN else 0):
        lower, step = _shrunk(objective, _FACTOR**decade)
        if not 0 < lower <= value * (1.5 * _FACTOR if best is None else 0.5):
            break
        value, best = lower, step
    return best


def shrink_from_plateau(objective: Objective) -> Tensor | None:
    """The shortest step that leaves a plateau, such as that of a saturated sigmoid, downwards."""
    margin = objective.precision**0.5 * abs(objective.value)
    for decade in range(1, _MOST_DECADES if float(objective.rates.min()) >= 1 else 0):
        value, step = _shrunk(objective, _FACTOR**decade)
        if abs(value - objective.value) > margin:
            return step if value < objective.value else None
    return None
