"""A low-rank curvature preconditioner around any first-order optimizer."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_randnla.compat import has_step_hooks
from torch_randnla.core.checks import check_int, check_real
from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.precision import full_precision, no_autocast
from torch_randnla.core.random import Seed
from torch_randnla.core.undo import undoing
from torch_randnla.optim.jacobian.gauss_newton import batch_curvature
from torch_randnla.optim.step.base import CurvatureOptimizer, Memory, is_distributed
from torch_randnla.optim.step.closure import Call, Closure, detached, disconnected, loss_of
from torch_randnla.optim.step.gradients import (
    average_gradients,
    coupled_decay,
    plain_call,
    read_gradient,
    watched_call,
    whole_loss,
)
from torch_randnla.optim.step.interrupts import DeferredInterrupts
from torch_randnla.optim.step.layout import FlatParameters, signature
from torch_randnla.optim.step.low_rank import LowRankPreconditioner, Schedule
from torch_randnla.optim.step.shards import NotFiniteError, Shards, together
from torch_randnla.optim.step.trainers import LossSource, set_on_wrapper, withheld_by_lightning

_NAME = "Preconditioned"


def _shared(name: str) -> Any:
    return property(lambda self: getattr(self.optimizer, name))


def _check_idle(call: Call, shards: Shards, layout: FlatParameters) -> None:
    """A step with no gradient is a mistake if any rank had a loss."""
    if layout.params and any(shards.gather(call.returned is not None and shards.weight > 0)):
        raise disconnected(_NAME)


class Preconditioned(CurvatureOptimizer):
    """Flattens the sharpest directions of the loss in the gradients that another optimizer gets.

    Now and then it takes a Nyström approximation U diag(λ) U' of the curvature on one batch: the
    Gauss-Newton matrix for the losses that `NewtonSketch` knows, and else the Hessian. Gradients
    then shrink by λ_r/λ along U and are unchanged elsewhere, so the learning rate is limited by the
    r-th eigenvalue rather than the first. Around SGD this is SketchySGD (Frangella, Rathore, Zhao
    and Udell, 2024). A step between refreshes costs 4·rank more operations per parameter, and
    waits for the device once.

    The parameter groups are those of the wrapped optimizer, so schedulers can be given either.

    Args:
        optimizer: Any optimizer that reads ``.grad`` and needs no closure.
        rank: Number of directions r. Default: 10.
        every: Number of steps between refreshes. The first few come sooner. Default: 500.
        auto_lr: Choose the step of ``torch.optim.SGD`` from the curvature. Its ``lr`` then
            multiplies that step, so pass ``lr=1``. It suits linear models and probes. A freshly
            initialized network sharpens faster than it is measured, so tune ``lr`` there.
            Default: False.
        damping: Is added to the eigenvalues, so that directions flatter than this are left alone.
            Default: 0.
        curvature_loss: For loops with no closure: a function that returns the loss on some batch.
            It is called only for a refresh. It is also an attribute that can be set at any time,
            here or on the wrapper that Accelerate or Lightning returns. Default: the closure.
        seed: Seed of the optimizer's private random stream. Default: drawn from torch's seed.
        group: Process group over whose ranks the batches are spread. Default: that of a DDP model
            which the closure calls.

    Examples:
        >>> import torch
        >>> from torch_randnla.optim import Preconditioned
        >>> sharpness = torch.tensor([400.0, 100.0] + [1.0] * 18)
        >>> w = torch.ones(20, requires_grad=True)
        >>> optimizer = Preconditioned(torch.optim.SGD([w], lr=0.5), rank=4, seed=0)
        >>> for _ in range(30):
        ...     loss = optimizer.step(lambda: (sharpness * w**2).sum() / 2)
        >>> bool(loss < 1e-6)  # SGD alone diverges above lr=0.005.
        True
    """

    _name = _NAME
    _LASTING = (*CurvatureOptimizer._LASTING, "caution")
    _TOGETHER = (("basis", "eigenvalues", "scales", "positions", "recheck"),)
    _COPIED = ("optimizer", "rank", "every", "auto_lr", "damping")
    _DROPPED = ("_group", "curvature_loss")

    param_groups = _shared("param_groups")
    state = _shared("state")
    defaults = _shared("defaults")

    def __init__(
        self,
        optimizer: Optimizer,
        rank: int = 10,
        every: int = 500,
        *,
        auto_lr: bool = False,
        damping: float = 0.0,
        curvature_loss: Callable[[], Tensor] | None = None,
        seed: Seed = None,
        group: Any = None,
    ) -> None:
        if not isinstance(optimizer, Optimizer):
            raise TypeError(
                f"optimizer must be a torch.optim.Optimizer, but got {type(optimizer).__name__}. "
                "Write Preconditioned(torch.optim.SGD(model.parameters(), lr=...))."
            )
        if isinstance(optimizer, torch.optim.LBFGS | CurvatureOptimizer):
            raise TypeError(
                f"{type(optimizer).__name__} models the curvature itself from true gradients, and "
                "cannot be preconditioned. Use it alone, or wrap SGD or Adam."
            )
        if isinstance(optimizer, torch.optim.SparseAdam):
            raise TypeError("Preconditioned makes gradients dense. Wrap Adam, not SparseAdam.")
        if auto_lr and not isinstance(optimizer, torch.optim.SGD):
            raise ValueError(
                f"auto_lr=True needs torch.optim.SGD, but got {type(optimizer).__name__}, whose "
                "steps are not in proportion to the gradient. Tune its lr instead."
            )
        if curvature_loss is not None and not callable(curvature_loss):
            raise TypeError(f"curvature_loss must be a function, but got {curvature_loss!r}.")
        self.optimizer, self.auto_lr, self.curvature_loss = optimizer, auto_lr, curvature_loss
        self.rank, self.every = check_int("rank", rank, 0), check_int("every", every)
        self.damping = check_real("damping", damping)
        for existing in self.param_groups:
            self._check_group(existing)
        self._start_memory(seed, group)
        # The base constructor would make groups of its own. This sets up only the hooks.
        self.__setstate__({})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._preconditioner: LowRankPreconditioner | None = None
        self._known: tuple[Any, FlatParameters] = ([], FlatParameters([]))
        hooks = vars(self.optimizer).items()
        vars(self).update({name: value for name, value in hooks if "state_dict_p" in name})

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        if group.get("maximize"):
            raise ValueError("Preconditioned does not take maximize=True. Negate the objective.")

    def _add_group(self, group: dict[str, Any]) -> None:
        self.optimizer.add_param_group(group)

    def _torch_owner(self) -> Optimizer:
        return self.optimizer

    def _torch_state(self) -> dict[str, Any]:
        return self.optimizer.state_dict()

    def _load_torch_state(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state)

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.optimizer.zero_grad(set_to_none)

    @property
    def eigenvalues(self) -> Tensor | None:
        """The eigenvalues of the curvature model, descending; None before the first step."""
        return self._memory.get("eigenvalues")

    @property
    def step_size(self) -> float:
        """The factor of the gradients that ``auto_lr`` has chosen, and otherwise 1."""
        return Schedule(self._memory).step_size(self.param_groups) if self.auto_lr else 1.0

    @full_precision
    @torch.no_grad()
    def precondition(self, vectors: Mapping[Tensor, Tensor]) -> dict[Tensor, Tensor] | None:
        """Apply the linear map that gradients go through, with the factor of ``auto_lr``.

        Args:
            vectors: A tensor for each parameter. Those left out count as zeros.

        Returns:
            A new tensor for each trainable parameter; None while there is no curvature model.
        """
        layout = self._layout()
        if self._memory.get("positions") != layout.positions:
            return None
        flat = layout.flatten([vectors.get(p) for p in layout.params])
        parts = layout.split(self._current(layout, self._memory).apply(flat, self.step_size))
        return dict(zip(layout.params, parts, strict=True))

    def _layout(self) -> FlatParameters:
        groups = self.param_groups
        if (now := signature(groups)) != self._known[0]:
            self._known = now, FlatParameters.of(groups)
        return self._known[1]

    def _gradients(
        self,
        closure: Callable[[], Any] | None,
        layout: FlatParameters,
        keep: bool,
        examples: float | None,
    ) -> tuple[Call, Shards]:
        """Fill ``.grad`` with the gradient of all ranks. With ``keep``, the graph survives."""
        if closure is None:
            call, shards = Call(), Shards(self._group)
            if shards.size > 1:
                present = any(p.grad is not None for p in layout.params)
                shards.weigh_evenly(present, examples)
                average_gradients(call, layout, shards)
            return call, shards
        if not keep and not is_distributed():
            return plain_call(closure, layout, self.optimizer), Shards()
        return self._watched_gradients(closure, layout, keep, examples)

    @undoing
    def _watched_gradients(
        self, closure: Callable[[], Any], layout: FlatParameters, keep: bool, examples: float | None
    ) -> tuple[Call, Shards]:
        runner = Closure(closure, layout)
        call, shards = together(
            lambda: watched_call(runner, self.optimizer, rewrite=keep),
            lambda: self._group or runner.process_group,
        )
        self._group = shards.group
        if shards.size > 1:
            shards.weigh(loss_of(_NAME, call), layout, examples)
            self._warn_once_of(shards.doubt)
            average_gradients(call, layout, shards)
        return call, shards

    def _loss_source(self, closure: Callable[[], Any] | None) -> LossSource | None:
        """Where a refresh gets its loss; None if from the closure's own call."""
        if (function := set_on_wrapper(self) or self.curvature_loss) is not None:
            return LossSource(function)
        if closure is not None:
            return None
        if (source := withheld_by_lightning(self)) is None:
            raise TypeError(
                "Preconditioned needs the loss to find its curvature. Call step(closure), or set "
                "optimizer.curvature_loss to a function that returns the loss on a batch."
            )
        return source

    def _loss_for_curvature(
        self, source: LossSource | None, call: Call, shards: Shards, layout: FlatParameters
    ) -> tuple[Tensor | None, Shards]:
        if source is None:
            with shards.agree():
                return whole_loss(call, layout, self.auto_lr), shards
        runner = Closure(source.function, layout)
        loss, shards = together(
            lambda: loss_of(_NAME, runner.without_trace()),
            lambda: self._group or runner.process_group,
        )
        self._group = shards.group
        shards.weigh(loss, layout, None)
        if loss is not None and (factor := source.factor()) != 1:
            with torch.enable_grad():
                loss = loss * factor
        return loss, shards

    @undoing
    @full_precision
    @torch.no_grad()
    def _refresh(
        self,
        source: LossSource | None,
        call: Call,
        shards: Shards,
        layout: FlatParameters,
        memory: Memory,
    ) -> None:
        loss, shards = self._loss_for_curvature(source, call, shards, layout)
        schedule, stream = Schedule(memory), shards.stream(memory)
        decay = layout.spread(coupled_decay(self.optimizer, layout))
        try:
            product, definite = batch_curvature(loss, layout, shards)
            # A model looks too good on its own batch, so the next batch measures the step size.
            measure = self.auto_lr
            if schedule.model_is_due(layout, self.every):
                model = LowRankPreconditioner.fit(
                    product, definite, layout, self.rank, memory, stream
                )
                if "refreshed" in memory and "sharpness" in memory:
                    schedule.restore_step()
                    measure &= memory["recheck"] or not schedule.fits(layout)
                memory.update(model, refreshed=memory["step"], recheck=self.auto_lr)
            else:
                memory["recheck"] = False
            if measure:
                preconditioner = self._current(layout, memory)
                schedule.set_sharpness(
                    preconditioner.sharpness(lambda v: product(v) + decay * v, stream)
                )
        except NotFiniteError as error:
            if "basis" not in memory or (self.auto_lr and "sharpness" not in memory):
                raise
            warn_unconverged(f"Preconditioned kept its old curvature model. {error}")
        memory["draws"] = stream.draws

    def _current(self, layout: FlatParameters, memory: Memory) -> LowRankPreconditioner:
        kept = self._preconditioner
        if kept is None or not kept.stands_for(memory, layout, self.damping):
            self._preconditioner = kept = LowRankPreconditioner(memory, layout, self.damping)
        return kept

    def _retreat(self, layout: FlatParameters) -> None:
        memory = dict(self._memory)
        previous = memory.pop("previous", None)
        undone = previous is not None and memory["positions"] == layout.positions
        with DeferredInterrupts():
            if undone:
                layout.assign(previous.to(layout.device))
                Schedule(memory).halve_step()
            self._memory = memory
        warn_unconverged(
            "Preconditioned skipped this step because the loss or its gradient is NaN or Inf"
            f"{', and went back to the weights before the last one' if undone else ''}. "
            "Check the data, or lower lr."
        )

    def _direction(
        self, layout: FlatParameters, g: Tensor, held: list[Tensor | None], memory: Memory
    ) -> Tensor:
        """P⁻¹g. Coupled weight decay goes through P⁻¹ too, or the minimum would move."""
        memory["previous"] = weights = layout.weights()
        preconditioner, rates = self._current(layout, memory), coupled_decay(self.optimizer, layout)
        size = Schedule(memory).step_size(self.param_groups) if self.auto_lr else 1.0
        if any(rates):
            rates = [0 if grad is None else rate for grad, rate in zip(held, rates, strict=True)]
            decay = layout.spread(rates) * weights
            return preconditioner.apply(g.add_(decay), size).sub_(decay)
        return preconditioner.apply(g, size)

    def _apply(
        self, layout: FlatParameters, g: Tensor, held: list[Tensor | None], memory: Memory
    ) -> None:
        """Let the wrapped optimizer step on ``g``. Ctrl-C waits, as that cannot be undone."""
        with DeferredInterrupts():
            try:
                for p, grad, part in zip(layout.params, held, layout.split(g), strict=True):
                    if grad is not None:
                        p.grad = part if p.is_contiguous() else torch.empty_like(p).copy_(part)
                self.optimizer.step()
                self._memory = memory
            except BaseException:
                if self._memory is not memory:
                    layout.assign(memory["previous"])
                raise
            finally:
                for p, grad in zip(layout.params, held, strict=True):
                    p.grad = grad
                torch.clear_autocast_cache()

    def step(
        self, closure: Callable[[], Any] | None = None, *, examples: float | None = None
    ) -> Any:
        """Take one step on the gradients in ``.grad``, and return what the closure returned.

        Args:
            closure: Computes the loss, and may zero the gradients, call ``backward()`` and clip.
                It is called once. Without it, ``curvature_loss`` must be set.
            examples: With several ranks, the number of examples of which this rank's loss is the
                mean, if that cannot be read from the loss.
        """
        if has_step_hooks(self):
            return self.profile_hook_step(Preconditioned._step)(self, closure, examples=examples)
        return self._step(closure, examples=examples)

    # The wrapped step is profiled already, and a second record would slow a small model by 5%.
    step.hooked = True  # type: ignore[attr-defined]

    def _step(self, closure: Callable[[], Any] | None, *, examples: float | None) -> Any:
        layout, memory = self._layout(), dict(self._memory)
        if closure is None and self._only_creates_state(layout):
            return self.optimizer.step()
        schedule = Schedule(memory)
        due = schedule.model_is_due(layout, self.every) or memory["recheck"]
        due = due or (self.auto_lr and "sharpness" not in memory)
        lacks_loss = closure is None and self.curvature_loss is None
        source = self._loss_source(closure) if due or lacks_loss else None
        call, shards = self._gradients(closure, layout, due and source is None, examples)
        if all(p.grad is None for p in layout.params):
            _check_idle(call, shards, layout)
            return detached(call.returned)
        g, loss, finite = read_gradient(call, layout)
        if not math.isfinite(loss) or not finite:
            self._retreat(layout)
            return detached(call.returned)
        grads = [p.grad for p in layout.params]
        if due:
            self._refresh(source, call, shards, layout, memory)
        # A processor has no TF32, and looking at the switches would slow a small model by 5%.
        plain = g.is_cpu and not torch.is_autocast_enabled("cpu")
        with contextlib.nullcontext() if plain else no_autocast():
            g = self._direction(layout, g, grads, memory)
        if self.auto_lr and closure is not None:
            schedule.watch(loss)
        memory["step"] += 1
        self._apply(layout, g, grads, memory)
        return detached(call.returned)

    def _only_creates_state(self, layout: FlatParameters) -> bool:
        """Whether this is a distributed checkpoint's step, with zero rates and zero gradients."""
        if self.state or not self._has_zero_rates():
            return False
        return not any(p.grad is not None and p.grad.to_dense().any() for p in layout.params)
