"""Finding the loss when a trainer stands between the user and ``step()``.

Accelerate and Lightning wrap an optimizer in an object that keeps attributes to itself, and
Lightning's "16-mixed" keeps the closure from it. Neither tells the optimizer, so they are looked
for among the callers of ``step()``.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import FrameType
from typing import Any

from torch.optim import Optimizer

_MOST_CALLERS = 24  # Schedulers, scalers and trainers add a few frames each.


@dataclass(frozen=True)
class LossSource:
    """A closure for the curvature, and the factor that gives its loss the size of ``.grad``."""

    function: Callable[[], Any]
    factor: Callable[[], float] = lambda: 1.0


def _callers(name: str) -> Iterator[dict[str, Any]]:
    """The variables of the nearby calling functions of this name."""
    frame: FrameType | None = sys._getframe()
    for _ in range(_MOST_CALLERS):
        if frame is None:
            return
        if frame.f_code.co_name == name:
            yield frame.f_locals
        frame = frame.f_back


def set_on_wrapper(optimizer: Optimizer) -> Callable[[], Any] | None:
    """The ``curvature_loss`` that the user has set on a wrapper of the optimizer."""
    for variables in _callers("step"):
        wrapper = variables.get("self")
        if wrapper is not optimizer and isinstance(wrapper, Optimizer):
            function: Callable[[], Any] | None = vars(wrapper).get("curvature_loss")
            if function is not None and wrapper.param_groups is optimizer.param_groups:
                return function
    return None


def withheld_by_lightning(optimizer: Optimizer) -> LossSource | None:
    """The closure that Lightning has run itself, because a ``GradScaler`` takes none."""
    for variables in _callers("optimizer_step"):
        scaler, model = getattr(variables.get("self"), "scaler", None), variables.get("model")
        ours = variables.get("optimizer") is optimizer and callable(variables.get("closure"))
        if ours and scaler is not None and getattr(model, "automatic_optimization", False):
            return LossSource(variables["closure"], _unscaling(scaler, model))
    return None


def _unscaling(scaler: Any, model: Any) -> Callable[[], float]:
    return lambda: model.trainer.accumulate_grad_batches / scaler.get_scale()
