"""Second derivatives for the ops that lack them: a few of torch's, and any from another library."""

import functools
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from torch_randnla.autograd.examination import (
    Verdict,
    check_third_order,
    differentiates_twice,
    examine,
    remedied,
    second_derivatives,
)
from torch_randnla.autograd.opaque import REFUSALS, OpaqueCall, is_attached, supplied
from torch_randnla.autograd.rewriting import (
    Function,
    current_pass,
    replace_by_rule,
    replaces,
    wraps,
)
from torch_randnla.compat import is_transformed, schemas_of
from torch_randnla.core.memory import suppress_unless_out_of_memory

#: The namespaces of torch's own ops, of those that communicate, and of this library's.
_KNOWN = ("aten", "prim", "profiler", "c10d", "_c10d", "_dtensor", "fsdp", "torch_randnla")
#: The verdicts on torch's own ops, which hold for the whole process.
_OF_TORCH: dict[Any, Verdict] = {}


def _run(
    name: str,
    function: Function,
    judge: Callable[[OpaqueCall], Verdict],
    verdicts: dict[Any, Verdict],
    *args: Any,
    **kwargs: Any,
) -> Any:
    """Call a function, and supply what ``judge`` finds it to lack."""
    leaves, layout = tree_flatten((args, kwargs))
    attached = [(k, x.ndim, x.device.type) for k, x in enumerate(leaves) if is_attached(x)]
    key = name, *attached, *(x for x in leaves if isinstance(x, float | str))
    recorded = attached and torch.is_grad_enabled() and not is_transformed()
    if not recorded or verdicts.get(key) == "sound":
        return function(*args, **kwargs)

    def flat(*given: Any) -> list[Any]:
        positional, named = tree_unflatten(given, layout)
        return tree_leaves(function(*positional, **named))

    call, forward = OpaqueCall(name, flat, leaves), current_pass()
    results, shape = tree_flatten(function(*args, **kwargs))
    if any(is_attached(y) and y.numel() for y in results):
        if key not in verdicts:
            verdicts[key] = judge(call)
        if verdicts[key] != "sound":
            call = remedied(call, verdicts[key], None)
            call.derivatives = forward.derivatives
            if forward.third_order:
                check_third_order(call)
            forward.supplied.append(call)
            results = supplied(call, results)
    return tree_unflatten(results, shape)


def _judge_builtin(call: OpaqueCall) -> Verdict:
    with suppress_unless_out_of_memory(RuntimeError):
        second_derivatives(call)
        return "sound"
    return "first_order"


def _has_derivative(call: OpaqueCall) -> bool:
    with suppress_unless_out_of_memory(*REFUSALS):
        return any(g is not None for g in call.native.vjp(call.native.outputs))
    return False


def _judge_foreign(call: OpaqueCall) -> Verdict:
    # An op with no derivative at all may be off the way to the loss. If not, autograd says so.
    if not _has_derivative(call):
        return "sound"
    if (forward := current_pass()).measuring:
        return examine(call, forward.derivatives)
    # Training must keep the gradient that the op's author gave it.
    return "sound" if differentiates_twice(call) else "first_order"


def _if_foreign(op: Any) -> Function | None:
    namespace = (getattr(op, "__module__", None) or "").removeprefix("torch._ops.")
    is_op = isinstance(op, torch._ops.OpOverload | torch._ops.OpOverloadPacket)
    if not is_op or namespace.startswith(_KNOWN) or any(s.is_mutable for s in schemas_of(op)):
        return None
    name = str(op).removesuffix(".default")

    def replacement(*args: Any, **kwargs: Any) -> Any:
        return _run(name, op, _judge_foreign, current_pass().verdicts, *args, **kwargs)

    return replacement


replace_by_rule(_if_foreign)


@replaces(torch.autograd.grad, measuring=True)
def _grad(*args: Any, **kwargs: Any) -> Any:
    if kwargs.get("create_graph"):
        (forward := current_pass()).differentiated = True
        for call in forward.supplied:
            check_third_order(call)
    return torch.autograd.grad(*args, **kwargs)


# Which of these have a second derivative depends on the device and on the version of torch.
@wraps(
    F.grid_sample,
    torch.grid_sampler,
    F.affine_grid,
    F.multi_margin_loss,
    F.multilabel_margin_loss,
    torch.segment_reduce,
    torch._fake_quantize_learnable_per_tensor_affine,
    torch._fake_quantize_learnable_per_channel_affine,
)
def _builtin(function: Function, *args: Any, **kwargs: Any) -> Any:
    return _run(function.__name__, function, _judge_builtin, _OF_TORCH, *args, **kwargs)


def _ctc_of_each(
    log_probs: Tensor, targets: Tensor, lengths: Any, sizes: Any, blank: int, zero_infinity: bool
) -> Tensor:
    """Each sequence's loss, with its true gradient. Torch's is right only behind a log_softmax."""
    losses = F.ctc_loss(log_probs, targets, lengths, sizes, blank, "none", zero_infinity)
    steps = torch.arange(len(log_probs), device=losses.device).view(-1, *[1] * losses.ndim)
    read = steps < torch.as_tensor(lengths, device=losses.device).view(losses.shape)
    mass = torch.where(read, log_probs.exp().sum(-1), 0).sum(0)
    # A sequence that zero_infinity has dropped has no gradient.
    return losses - (mass - mass.detach()) * (losses != 0 if zero_infinity else 1)


@replaces(F.ctc_loss)
def _ctc_loss(
    log_probs: Tensor,
    targets: Tensor,
    input_lengths: Any,
    target_lengths: Any,
    blank: int = 0,
    reduction: str = "mean",
    zero_infinity: bool = False,
) -> Tensor:
    given = log_probs, targets, input_lengths, target_lengths, blank
    if reduction not in ("none", "mean", "sum") or not log_probs.requires_grad:
        return F.ctc_loss(*given, reduction, zero_infinity)
    run = functools.partial(_run, "ctc_loss", _ctc_of_each, lambda call: "first_order", _OF_TORCH)
    losses = run(*given, zero_infinity)
    if reduction == "mean":
        return (losses / torch.as_tensor(target_lengths, device=losses.device).clamp_min(1)).mean()
    return losses.sum() if reduction == "sum" else losses
