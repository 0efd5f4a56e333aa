"""A model with its loss: one forward pass at a time, on a graph that differentiates twice."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_randnla.autograd.attention import has_fused_attention
from torch_randnla.autograd.custom_functions import CustomCalls
from torch_randnla.autograd.decompositions import twice_differentiable
from torch_randnla.autograd.eager import declared_checkpoints
from torch_randnla.autograd.graph import graph_of
from torch_randnla.autograd.model_state import (
    differentiate,
    holders_of_state,
    isolate,
    refuse_flat_shards,
    unwrap,
)
from torch_randnla.autograd.nodes import custom_function, leaf_of, nodes_by_type
from torch_randnla.autograd.parameter_writes import WriteGuard
from torch_randnla.autograd.rewriting import Checkpointed, ForwardPass
from torch_randnla.autograd.roots import Root
from torch_randnla.core.generators import guard_devices, seeded, watch_every_op
from torch_randnla.core.group import Group
from torch_randnla.core.memory import suppress_unless_out_of_memory
from torch_randnla.core.precision import no_autocast, working_dtype
from torch_randnla.core.threads import claim
from torch_randnla.core.undo import Scope, set_grad_mode, undoing
from torch_randnla.curvature.batches import copy_to
from torch_randnla.curvature.inputs import ChosenInputs, split_inputs
from torch_randnla.curvature.model_call import BatchLoss, Criterion, Evaluation, loss_of_batch
from torch_randnla.curvature.parameters import select
from torch_randnla.curvature.shards import gathered_weights, mesh_group, reshard

__all__ = ["BatchLoss", "Criterion", "Evaluation", "Objective", "RecordedLoss"]

_T = TypeVar("_T")


@dataclass(frozen=True)
class RecordedLoss(Evaluation):
    """An evaluation, with the roots in its graph that were taken at zero. See `cusp_terms`."""

    roots: Sequence[Root] = ()


def _check_loss(criterion: Any, batch_loss: Any) -> None:
    if criterion is not None and batch_loss is not None:
        raise ValueError("Pass criterion or batch_loss, not both.")
    for name, function in (("criterion", criterion), ("batch_loss", batch_loss)):
        if function is not None and (not callable(function) or isinstance(function, type)):
            raise TypeError(
                f"{name} must be a function or a loss module such as nn.CrossEntropyLoss(), "
                f"but got {function!r}."
            )


class Objective:
    """The loss of a model as a function of its chosen parameters.

    A half-precision model is run on a float32 copy of its weights, unless it refuses to. With
    ``gather``, a model under ``fully_shard`` is run on a whole copy, and counts as not sharded.

    Attributes:
        whole: That copy of each sharded parameter, by the parameter's id.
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
        gather: bool = False,
    ) -> None:
        self.model, own_group = unwrap(model)
        self._submodules = list(self.model.modules())
        self._loss_state = holders_of_state(batch_loss if criterion is None else criterion)
        # Another thread's measurement may have put stand-ins into the model.
        claim([*self._submodules, *self._loss_state])
        refuse_flat_shards(self._submodules)
        self.sharded = reshard(self.model)
        self.whole: dict[int, Tensor] = {}
        if self.sharded:
            mesh = mesh_group(self.model)
            group = group if gather and group is not None else mesh
        if self.sharded and gather:
            self.whole, self.sharded = gathered_weights(self.model), False
        self.group = Group(None if group is False else own_group if group is None else group)
        _check_loss(criterion, batch_loss)
        self.criterion, self.batch_loss = criterion, batch_loss
        self.eval_mode, self.third_order = eval_mode, third_order
        self.derivatives: dict[str, str] = {}
        self.checkpointed = declared_checkpoints(self._submodules)
        self._stops_at_checkpoint = False
        self._scripted = any(isinstance(m, torch.jit.ScriptModule) for m in self._submodules)
        self._fused_attention = False
        self._written: dict[int, Tensor] = {}
        self._verdicts: dict[Any, Any] = {}
        self._reached: set[int] = set()
        self._all_reached = self.sharded
        params, inputs = split_inputs(self.model, params)
        if inputs and self.sharded:
            raise ValueError("A sharded model has no curvature in its inputs. Use a plain copy.")
        self._weights = select(self.model, params) if params or not inputs else {}
        self._inputs, self.named = ChosenInputs(inputs), self._weights | inputs
        tensors = [*self.weights(), *inputs.values()]
        self.device, self._devices = tensors[0].device, {x.device for x in tensors}
        double = any(p.dtype == torch.float64 for p in self.named.values())
        self.dtype = torch.float64 if double else working_dtype(torch.float32)
        self._may_widen, self._tried = not self.sharded, False
        # On a CPU, convolutions and pooling are up to twice as fast with the channels last.
        convolves = any(x.ndim == 4 for x in tensors) and not inputs
        self._channels_last = convolves and self.device.type == "cpu" and not self.sharded
        self.refresh()

    def weights(self) -> list[Tensor]:
        """All the model's parameters, with whole copies in place of any that were gathered."""
        return [self.whole.get(id(p), p) for p in self.model.parameters()]

    @undoing
    def refresh(self) -> None:
        """Follow a change of the model's weights."""
        chosen = {id(p) for p in self.named.values()}
        self._stand_ins: dict[int, Tensor] = {}
        set_grad_mode(True)
        # A penalty must lead back to the weights themselves.
        may_widen, self._widened = self._may_widen and not self.third_order, False
        for p, weight in zip(self.model.parameters(), self.weights(), strict=True):
            widens = may_widen and p.is_floating_point() and p.itemsize < 4
            if widens or weight is not p:
                copy = weight.detach().float() if widens else weight.detach()
                self._stand_ins[id(p)] = copy.requires_grad_(id(p) in chosen)
            self._widened |= widens
        self.params = [self._stand_ins.get(id(p), p) for p in self._weights.values()]
        self.params += self._inputs.leaves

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
            differentiate([x for x in self.named.values() if x.is_leaf])
            with no_autocast():
                yield

    def unless_checkpointed(self, work: Callable[[], _T]) -> _T | None:
        """The result of ``work``, or None if the model turns out to checkpoint.

        That ends the pass at once, before it holds more than training does.
        """
        if self.checkpointed:
            return None
        try:
            self._stops_at_checkpoint = True
            return work()
        except Checkpointed:
            self.checkpointed = 1
            return None
        finally:
            self._stops_at_checkpoint = False

    @undoing
    def _attempt(
        self,
        compute: Callable[[], Evaluation],
        seed: int,
        eval_mode: bool,
        params: Sequence[Tensor],
    ) -> RecordedLoss | None:
        """One pass, which gives None if it has shown that it must be run differently."""
        set_grad_mode(True)
        guard = WriteGuard([*self._submodules, *self._loss_state], self._stand_ins, self._written)
        settings = True, self.third_order, self.derivatives, self._verdicts, guard.allows
        calls = CustomCalls(forward := ForwardPass(*settings, self._fused_attention))
        forward.stops_at_checkpoint = self._stops_at_checkpoint
        with seeded(seed, self._devices):
            options = self._widened, self._loss_state, bool(self.whole)
            isolate(self._submodules, eval_mode, guard.copies(), *options)
            if self._scripted:
                watch_every_op()
            # A sharded model is differentiated once, and relies on its hooks.
            if self.sharded:
                return RecordedLoss(**vars(compute()))
            with twice_differentiable(forward):
                calls.record()
                evaluation = compute()
            self.checkpointed = max(self.checkpointed, forward.checkpoints)
            nodes = nodes_by_type(evaluation.loss)
            if not self._fused_attention and has_fused_attention(nodes):
                self._fused_attention = True
                return None
            custom = [
                node for alike in nodes.values() if custom_function(alike[0]) for node in alike
            ]
            if custom:
                custom = list(filter(graph_of(evaluation.loss, params).of_node.get, custom))
            if guard.spoilt or not calls.settle(custom):
                return None
        if not self._all_reached or not self._tried:
            leaves = (alike for alike in nodes.values() if leaf_of(alike[0]) is not None)
            self._reached.update(id(leaf_of(node)) for alike in leaves for node in alike)
        roots = [r for r in forward.roots.values() if r.zero is not None]
        roots = [r for r in roots if r.edge.node in nodes.get(type(r.edge.node), ())]
        return RecordedLoss(**vars(evaluation), roots=roots)

    def _record(self, *attempt: Any) -> RecordedLoss:
        while (recorded := self._attempt(*attempt)) is None:
            pass
        return recorded

    def _loss(self, batch: Any) -> Evaluation:
        own = copy_to(batch, self.device, self._widened, self._channels_last, self._devices)
        if self._inputs.named:
            own = self._inputs.attach(batch, own)
            self._inputs.substitute()
        evaluation = loss_of_batch(self.model, own, self.criterion, self.batch_loss)
        self._inputs.check_pass()
        return evaluation

    def _run(self, batch: Any, seed: int, eval_mode: bool) -> RecordedLoss:
        attempt = functools.partial(self._loss, batch), seed, eval_mode, self.params
        if self._channels_last:
            # A model that takes a view of its feature maps refuses that layout.
            with suppress_unless_out_of_memory(RuntimeError):
                return self._record(*attempt)
            self._channels_last = False
        return self._record(*attempt)

    def evaluate(self, batch: Any, seed: int, eval_mode: bool = False) -> RecordedLoss:
        """The loss of a batch. ``seed`` fixes dropout and any other draw of the model's."""
        eval_mode = eval_mode or self.eval_mode
        if self._widened and not self._tried:
            with suppress_unless_out_of_memory(RuntimeError):
                recorded = self._run(batch, seed, eval_mode)
                # A loss that holds on to the weights themselves would bypass their copies.
                if self._reached.isdisjoint(self._stand_ins):
                    self._tried = True
                    return recorded
            self._may_widen = False
            self.refresh()
        self._tried = True
        recorded = self._run(batch, seed, eval_mode)
        if not self._reached.isdisjoint(self.whole):
            raise ValueError(
                "The loss holds on to a sharded parameter itself, so its whole copy is bypassed. "
                "Read the parameter from the model inside batch_loss."
            )
        return recorded

    def evaluate_criterion(
        self, outputs: Callable[[], Any], target: Any, seed: int, leaf: Tensor
    ) -> RecordedLoss:
        """The criterion alone, on ``outputs()`` that are functions of ``leaf``."""

        def compute() -> Evaluation:
            assert self.criterion is not None
            return Evaluation(self.criterion(outputs(), target))

        return self._record(compute, seed, self.eval_mode, [leaf])

    def check_reached(self) -> None:
        """After a pass on every rank, raise if the loss has depended on nothing that was chosen."""
        if self._all_reached:
            return
        own = [id(p) in self._reached for p in self.params]
        reached = dict(
            zip(self.named, map(any, zip(*self.group.gather(own), strict=True)), strict=True)
        )
        if missed := [name for name in self._inputs.named if not reached[name]]:
            raise ValueError(
                f"params holds the tensor {missed[0]!r}, which matches no parameter of the model "
                "and does not reach the loss. Put that very tensor in a batch, or use it in "
                "batch_loss. A DataLoader's batches are copies."
            )
        if not any(reached.values()):
            raise ValueError(
                "The loss does not depend on any of the chosen parameters, such as "
                f"{next(iter(self.named))!r}, through autograd. Check params=, and look for "
                "detach(), no_grad, or a wrapper or batch_loss that runs another copy of the model."
            )
        self._all_reached = True
