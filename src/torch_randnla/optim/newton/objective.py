"""The function that one step minimizes: the closure's loss on all ranks, plus weight decay."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from torch_randnla.autograd.products import vjp
from torch_randnla.core.checks import is_finite
from torch_randnla.core.precision import eps
from torch_randnla.optim.step.closure import Call, Closure
from torch_randnla.optim.step.shards import Shards

_NUDGES = (-7, -3, 3, 7)  # Relative changes of the weights, in units of their precision.
_WIDENINGS = (1, 16, 256)


@dataclass(frozen=True)
class Reading:
    """The loss of one call, with its graph, and its residuals if the closure returned those."""

    loss: Tensor
    residuals: list[Tensor] | None = None

    @torch.enable_grad()
    def weighted(self, weight: float) -> "Reading | None":
        if weight in (0, 1):
            return self if weight else None
        residuals = self.residuals and [e * weight**0.5 for e in self.residuals]
        return Reading(self.loss * weight, residuals)


# None stands for a call that had no data.
Reader: TypeAlias = Callable[[Call], Reading | None]


class Objective:
    """The objective near the present weights.

    Attributes:
        layout: The parameters that move: those that get a gradient and whose ``lr`` is not zero.
        reading: This rank's share of the loss; None if it has no data.
        weights: The present weights.
        decay: The weight decay, as a vector or a scalar, like ``rates`` for ``lr``.
        value: The objective.
        gradient: Its gradient.
        precision: The relative rounding error of ``value``.
    """

    def __init__(
        self, closure: Closure, call: Call, reading: Reading | None, read: Reader, shards: Shards
    ) -> None:
        self._closure, self._read, self.shards = closure, read, shards
        self.reading = reading = reading and reading.weighted(shards.weight)
        everything = closure.layout
        with shards.agree():
            if reading is None or not everything.params:
                gradients: list[Tensor | None] = [None] * len(everything.params)
            elif call.gradients and call.roots:
                gradients = [g if g is None else g * shards.weight for g in call.gradients]
            else:
                one = torch.ones_like(reading.loss)
                gradients = vjp([reading.loss], [one], everything.params)
        used = shards.add_numbers([g is not None for g in gradients])
        self.reached = any(used)
        rates = everything.option("lr")
        moves = [bool(count and rate) for count, rate in zip(used, rates, strict=True)]
        self.layout = layout = everything.select(moves)
        if not layout.size:
            return
        self.weights = layout.weights()
        self.decay = layout.spread(layout.option("weight_decay"))
        self.rates = layout.spread(layout.option("lr"))
        kept = [g for g, keep in zip(gradients, moves, strict=True) if keep]
        self.gradient = shards.total(lambda: layout.flatten(kept)) + self.decay * self.weights
        self.value = self._value(reading, self.weights)
        coarse = shards.gather(eps(reading.loss.dtype) if reading else 0.0)
        self.precision = max(layout.precision, *coarse)

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.value) and is_finite(self.gradient)

    def _value(self, reading: Reading | None, weights: Tensor) -> float:
        (loss,) = self.shards.add_numbers([float(reading.loss.detach()) if reading else 0.0])
        return loss + float(weights @ (self.decay * weights)) / 2

    def trial(self, step: Tensor) -> tuple[float, Reading | None]:
        """The objective after a step, or infinity. The weights are put back in any case."""
        weights = self.weights + step
        if not is_finite(weights):
            return math.inf, None
        try:
            with self.shards.agree():
                self.layout.assign(weights, temporary=True)
                reading = self._read(self._closure.again())
        finally:
            self.layout.assign(self.weights, temporary=True)
        reading = reading and reading.weighted(self.shards.weight)
        lost = reading is None and self.reading is not None
        value = self._value(Reading(torch.tensor(math.inf)) if lost else reading, weights)
        return (value if math.isfinite(value) else math.inf), reading

    def jitter(self) -> float:
        """How far rounding moves the objective between weights that differ in their last bits.

        This is far above ``precision * value`` where large terms of the loss cancel. A closure
        that does not repeat its own result gives zero, since rounding is not what moves it.
        """
        if self.trial(torch.zeros_like(self.weights))[0] != self.value:
            return 0.0
        # Beside a large constant, the last bits of the weights may change nothing at all.
        for widening in _WIDENINGS:
            nudge = widening * self.precision * self.weights
            values = [self.trial(k * nudge)[0] for k in _NUDGES]
            if spread := max(abs(value - self.value) for value in values):
                break
        return spread if math.isfinite(spread) else 0.0

    def nudged_gradients(self) -> Tensor:
        """A few rows of gradients at weights that differ in their last bits."""
        readings = (self.trial(k * self.precision * self.weights)[1] for k in _NUDGES)
        rows = [self.shards.total(functools.partial(self._gradient_of, x)) for x in readings]
        return torch.stack(rows) + self.decay * self.weights

    def _gradient_of(self, reading: Reading | None) -> Tensor:
        if reading is None:
            return self.layout.zeros()
        one = torch.ones_like(reading.loss)
        return self.layout.flatten(vjp([reading.loss], [one], self.layout.params))

    def undo(self) -> None:
        """Put back the weights and all else that a trial or a commit changes."""
        self.layout.assign(self.weights, temporary=True)
        self._closure.restore()

    def commit(self, step: Tensor) -> None:
        self.layout.assign(self.shards.of_first_rank(self.weights + step))
