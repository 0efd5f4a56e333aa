"""A model with its loss: one forward pass at a time, on a graph that differentiates twice."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torch_randnla.autograd.decompositions import twice_differentiable
from torch_randnla.autograd.eager import declared_checkpoints
from torch_randnla.autograd.model_state import (
    differentiate,
    holders_of_state,
    isolate,
    refuse_flat_shards,
    unwrap,
)
from torch_randnla.autograd.nodes import leaf_of, upstream_first
from torch_randnla.autograd.parameter_writes import WriteGuard
from torch_randnla.autograd.rewriting import ForwardPass
from torch_randnla.core.generators import guard_devices, seeded, watch_every_op
from torch_randnla.core.group import Group
from torch_randnla.core.memory import suppress_unless_out_of_memory
from torch_randnla.core.precision import no_autocast, working_dtype
from torch_randnla.core.threads import claim
from torch_randnla.core.undo import Scope, set_grad_mode, undoing
from torch_randnla.curvature.batches import copy_to
from torch_randnla.curvature.model_call import BatchLoss, Criterion, Evaluation, loss_of_batch
from torch_randnla.curvature.parameters import select
from torch_randnla.curvature.shards import mesh_group, reshard

__all__ = ["BatchLoss", "Criterion", "Evaluation", "Objective"]


class Objective:
    """The loss of a model as a function of its chosen parameters.

    A half-precision model is run on a float32 copy of its weights, unless it refuses to.

    Attributes:
        derivatives: For each operation whose second derivative PyTorch lacks, or whose backward
            pass is not its derivative, how that was supplied.
        checkpointed: The number of segments in which training checkpoints a forward pass, as far
            as the passes so far and the model's flags show it; zero for none.
    """

    @undoing
    def __init__(
        self,
        model: nn.Module,
        criterion: Criterion | None,
        batch_loss: BatchLoss | None,
        params: Any,
        eval_mode: bool,
        group: Any = None,
        third_order: bool = False,
    ) -> None:
        self.model, own_group = unwrap(model)
        self._submodules = list(self.model.modules())
        self._loss_state = holders_of_state(batch_loss if criterion is None else criterion)
        # Another thread's measurement may have put stand-ins into the model.
        claim([*self._submodules, *self._loss_state])
        refuse_flat_shards(self._submodules)
        self.sharded = reshard(self.model)
        if self.sharded:
            group = mesh_group(self.model)
        self.group = Group(None if group is False else own_group if group is None else group)
        if criterion is not None and batch_loss is not None:
            raise ValueError("Pass criterion or batch_loss, not both.")
        for name, function in (("criterion", criterion), ("batch_loss", batch_loss)):
            if function is not None and (not callable(function) or isinstance(function, type)):
                raise TypeError(
                    f"{name} must be a function or a loss module such as nn.CrossEntropyLoss(), "
                    f"but got {function!r}."
                )
        self.criterion, self.batch_loss = criterion, batch_loss
        self.eval_mode, self.third_order = eval_mode, third_order
        self.derivatives: dict[str, str] = {}
        self.checkpointed = declared_checkpoints(self._submodules)
        self._scripted = any(isinstance(m, torch.jit.ScriptModule) for m in self._submodules)
        self._written: dict[int, Tensor] = {}
        self._verdicts: dict[Any, Any] = {}
        self.named = select(self.model, params)
        self.device = next(self.model.parameters()).device
        self._devices = {p.device for p in self.model.parameters()}
        double = any(p.dtype == torch.float64 for p in self.named.values())
        self.dtype = torch.float64 if double else working_dtype(torch.float32)
        self._may_widen, self._tried = not self.sharded, False
        # On a CPU, convolutions and pooling are up to twice as fast with the channels last.
        convolves = any(p.ndim == 4 for p in self.model.parameters())
        self._channels_last = convolves and self.device.type == "cpu" and not self.sharded
        self.refresh()

    @undoing
    def refresh(self) -> None:
        """Follow a change of the model's weights."""
        chosen = {id(p) for p in self.named.values()}
        self._stand_ins: dict[int, Tensor] = {}
        set_grad_mode(True)
        # A penalty must lead back to the weights themselves.
        for p in self.model.parameters() if self._may_widen and not self.third_order else ():
            if p.is_floating_point() and p.itemsize < 4:
                self._stand_ins[id(p)] = p.detach().float().requires_grad_(id(p) in chosen)
        self.params = [self._stand_ins.get(id(p), p) for p in self.named.values()]

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """The context of all work on this objective, whatever the caller's modes are.

        Another thread that measures the same model waits until it ends.
        """
        with Scope():
            self._submodules = list(self.model.modules())
            claim([*self._submodules, *self._loss_state])
            set_grad_mode(self.third_order)
            guard_devices(self._devices)
            differentiate(list(self.named.values()))
            with no_autocast():
                yield

    @undoing
    def _forward(self, batch: Any, seed: int, eval_mode: bool) -> Evaluation | None:
        """One pass, which gives None if it has shown that it must be run differently."""
        batch = copy_to(batch, self.device, bool(self._stand_ins), self._channels_last)
        set_grad_mode(True)
        guard = WriteGuard([*self._submodules, *self._loss_state], self._stand_ins, self._written)
        forward = ForwardPass(
            True, self.third_order, self.derivatives, self._verdicts, guard.allows
        )
        with seeded(seed, self._devices):
            widen = bool(self._stand_ins)
            isolate(self._submodules, eval_mode, guard.copies(), widen, self._loss_state)
            if self._scripted:
                watch_every_op()
            # A sharded model is differentiated once, and relies on its hooks.
            with contextlib.nullcontext() if self.sharded else twice_differentiable(forward):
                evaluation = loss_of_batch(self.model, batch, self.criterion, self.batch_loss)
        self.checkpointed = max(self.checkpointed, forward.checkpoints)
        return None if guard.spoilt else evaluation

    def _settled(self, batch: Any, seed: int, eval_mode: bool) -> Evaluation:
        while (evaluation := self._forward(batch, seed, eval_mode)) is None:
            pass
        return evaluation

    def _run(self, batch: Any, seed: int, eval_mode: bool) -> Evaluation:
        if self._channels_last:
            # A model that takes a view of its feature maps refuses that layout.
            with suppress_unless_out_of_memory(RuntimeError):
                return self._settled(batch, seed, eval_mode)
            self._channels_last = False
        return self._settled(batch, seed, eval_mode)

    def evaluate(self, batch: Any, seed: int, eval_mode: bool = False) -> Evaluation:
        """The loss of a batch. ``seed`` fixes dropout and any other draw of the model's."""
        eval_mode = eval_mode or self.eval_mode
        if self._stand_ins and not self._tried:
            self._tried = True
            with suppress_unless_out_of_memory(RuntimeError):
                evaluation = self._run(batch, seed, eval_mode)
                nodes = upstream_first(filter(None, [evaluation.loss.grad_fn]))
                # A loss that holds on to the weights themselves would bypass their copies.
                if not any(id(leaf_of(n)) in self._stand_ins for n, _ in nodes):
                    return evaluation
            self._may_widen = False
            self.refresh()
        return self._run(batch, seed, eval_mode)
