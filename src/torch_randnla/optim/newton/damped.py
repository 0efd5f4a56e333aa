"""The step that the Newton-type optimizers share: damp, solve, search, and adapt the damping."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_randnla.core.checks import check_real
from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.precision import no_autocast
from torch_randnla.core.random import Seed, Stream
from torch_randnla.core.undo import undoing
from torch_randnla.optim.newton.advance import Advance, Habits, Model, Outcome
from torch_randnla.optim.newton.directions import Direction
from torch_randnla.optim.newton.objective import Objective, Reading
from torch_randnla.optim.newton.search import Move, line_search
from torch_randnla.optim.step.base import Check, CurvatureOptimizer, Memory, optional
from torch_randnla.optim.step.closure import Call, Closure, detached, disconnected, loss_of
from torch_randnla.optim.step.interrupts import DeferredInterrupts
from torch_randnla.optim.step.layout import FlatParameters
from torch_randnla.optim.step.shards import together

_STALLS = {
    "stalled": "The loss may not be smooth here, may be too noisy or ill-conditioned (use float64, "
    "and no autocast), or may use other data in each call of the closure.",
    "flat": "Some parameters have next to no effect on the loss here, as in a saturated unit, so "
    "this need not be a minimum. Start from other values.",
}


class DampedNewton(CurvatureOptimizer):
    """Minimizes a damped quadratic model at each step, and never lets the objective rise."""

    # The options that must be the same in all groups.
    _SHARED: ClassVar[dict[str, Check]] = {"damping": optional(check_real)}
    _TOGETHER: ClassVar[tuple[tuple[str, ...], ...]] = (
        ("positions", "first_loss", "misfit", "damping"),
        ("basis", "eigenvalues", "refreshed", "products"),
    )
    _HABITS: ClassVar[Habits] = Habits()

    def __init__(self, params: ParamsT, defaults: dict[str, Any], seed: Seed, group: Any) -> None:
        super().__init__(params, defaults)
        self._start_memory(seed, group)

    @property
    def converged(self) -> bool:
        """Whether the last step found that an undamped step promises no more than rounding.

        That test does not depend on the units of the loss or of the parameters. A step that ends
        without progress for any other reason leaves this False, and warns.
        """
        return bool(self._memory.get("converged", False))

    @property
    def damping(self) -> float | None:
        """What the next step adds to the curvature of a parameter of typical scale.

        It is None while it is still to be chosen from the curvature.
        """
        return self._memory.get("damping")

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        self._options()

    def _options(self) -> dict[str, Any]:
        first = self.param_groups[0]
        for group in self.param_groups:
            check_real("lr", group["lr"])
            check_real("weight_decay", group["weight_decay"])
            for name in self._SHARED:
                if group[name] != first[name]:
                    raise ValueError(
                        f"{name} must be the same in all parameter groups, since the curvature "
                        f"spans them, but got {first[name]!r} and {group[name]!r}. Only lr and "
                        "weight_decay can differ."
                    )
        return {name: check(name, first[name]) for name, check in self._SHARED.items()}

    def _read(self, call: Call) -> Reading | None:
        loss = loss_of(self._name, call)
        return None if loss is None else Reading(loss)

    def _result(self, call: Call, reading: Reading | None) -> Any:
        return detached(call.returned)

    def _model(
        self, objective: Objective, options: dict[str, Any], memory: Memory, stream: Stream
    ) -> Model:
        raise NotImplementedError

    def _search(self, objective: Objective, model: Any, direction: Direction) -> Move | None:
        return line_search(objective, direction)

    def _escape(self, objective: Objective, model: Any, stream: Stream) -> Tensor | None:
        """A step that leaves a stationary point which is not a minimum."""
        return None

    def _move(self, objective: Objective, options: dict[str, Any]) -> str | None:
        """Take the step, and return what to warn of."""
        if not objective.is_finite:
            self._memory = {**self._memory, "converged": False}
            return (
                f"{self._name} skipped this step and left the weights as they were, because the "
                "loss or its gradient is NaN or Inf. Check the data for such entries."
            )
        memory = dict(self._memory)
        if memory.get("positions") != objective.layout.positions:
            memory = {**self._forget_curvature(memory), "positions": objective.layout.positions}
        memory.setdefault("first_loss", abs(objective.value))
        memory.setdefault("misfit", 1.0)
        given = "damping" not in memory and options["damping"] is not None
        memory.setdefault("damping", options["damping"])
        stream = objective.shards.stream(memory)
        model = self._model(objective, options, memory, stream)
        advance = Advance(objective, model, self._search, self._HABITS, memory)
        outcome = advance.run(memory["damping"], given)
        stationary = outcome.status in ("converged", "flat")
        if stationary and (away := self._escape(objective, model, stream)) is not None:
            outcome = Outcome(away, outcome.damping)
        if outcome.step is not None:
            objective.commit(outcome.step)
        memory.update(damping=outcome.damping, converged=outcome.status == "converged")
        self._memory = {**memory, "step": memory["step"] + 1, "draws": stream.draws}
        if outcome.status not in _STALLS:
            return None
        return (
            f"{self._name} found no step that lowers the loss from {objective.value:.6g}, and "
            f"left the weights as they were. {_STALLS[outcome.status]}"
        )

    def _move_or_undo(self, objective: Objective, options: dict[str, Any]) -> None:
        """`_move`, after which an error or Ctrl-C finds the weights and the memory as they were."""
        memory = self._memory
        try:
            warning = self._move(objective, options)
        except BaseException:
            with DeferredInterrupts():
                objective.undo()
                self._memory = memory
            raise
        if warning:
            warn_unconverged(warning)

    @undoing
    def step(
        self, closure: Callable[[], Any] | None = None, *, examples: float | None = None
    ) -> Any:
        """Take one step, and return the loss before it.

        Args:
            closure: Computes the loss. It may also zero the gradients and call ``backward()``, as
                for ``torch.optim.LBFGS``. It is called several times, and must use the same data.
            examples: With several ranks, the number of examples of which this rank's loss is the
                mean, if that cannot be read from the loss. Default: read from the loss.

        Returns:
            What the closure's first call returned, or ‖e‖²/2 if that was residuals e.
        """
        if closure is None and self._has_zero_rates():
            return None
        if not callable(closure):
            raise TypeError(
                f"{self._name}.step needs a closure that computes the loss, but got {closure!r}. "
                "For a loop without one, or with a GradScaler, use Preconditioned."
            )
        options = self._options()
        runner = Closure(closure, FlatParameters.of(self.param_groups))

        def evaluate() -> tuple[Call, Reading | None]:
            call = runner.first()
            if call.accumulated:
                raise RuntimeError(
                    f"{self._name} needs the whole loss inside the closure, but .grad was not zero "
                    "when the closure called backward(). Call zero_grad() in the closure, and "
                    "accumulate micro-batches there too."
                )
            steady = runner.repeatable(call)
            return steady, self._read(steady)

        with no_autocast(), torch.no_grad():
            (call, reading), shards = together(
                evaluate, lambda: self._group or runner.process_group
            )
            self._group = shards.group
            shards.weigh(
                reading.loss if reading else None,
                runner.layout,
                examples,
                bool(reading and reading.residuals),
            )
            self._warn_once_of(shards.doubt)
            objective = Objective(runner, call, reading, self._read, shards)
            if objective.layout.size:
                self._move_or_undo(objective, options)
            elif shards.has_loss and runner.layout.size and not objective.reached:
                raise disconnected(self._name)
        return self._result(call, reading)
