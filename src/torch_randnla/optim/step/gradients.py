"""Getting a mini-batch gradient into ``.grad``, for an optimizer that uses it as it finds it."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, optim

from torch_randnla.autograd.graph import graph_of
from torch_randnla.autograd.loss_weights import divisor_of
from torch_randnla.compat import version_of
from torch_randnla.core.checks import is_finite
from torch_randnla.optim.step.closure import Call, Closure, loss_of
from torch_randnla.optim.step.layout import FlatParameters
from torch_randnla.optim.step.shards import Shards

_COUPLED = (
    *(optim.SGD, optim.Adam, optim.Adadelta, optim.Adagrad, optim.Adamax),
    *(optim.ASGD, optim.NAdam, optim.RAdam, optim.RMSprop),
)


def coupled_decay(optimizer: optim.Optimizer, layout: FlatParameters) -> list[float]:
    """For each parameter, the multiple of it that the optimizer adds to its gradient."""
    if not isinstance(optimizer, _COUPLED):
        return [0.0] * len(layout.params)
    return [0.0 if g.get("decoupled_weight_decay") else g["weight_decay"] for g in layout.groups]


def _backward(call: Call, optimizer: optim.Optimizer, retain_graph: bool) -> None:
    """Put the gradient of the loss that a closure returned in place of what ``.grad`` holds."""
    loss = loss_of("Preconditioned", call)
    optimizer.zero_grad()
    if loss is not None and loss.requires_grad:
        loss.backward(retain_graph=retain_graph)


def plain_call(
    closure: Callable[[], Any], layout: FlatParameters, optimizer: optim.Optimizer
) -> Call:
    """Run a closure at its full speed, and then ``backward()`` if ``.grad`` shows it did not."""
    before = [(grad := p.grad, grad is not None and version_of(grad)) for p in layout.params]
    if torch.is_grad_enabled():
        call = Call(closure())
    else:
        with torch.enable_grad():
            call = Call(closure())
    rewritten = []
    for p, (old, version) in zip(layout.params, before, strict=True):
        if (grad := p.grad) is not None and grad is not old:
            return call
        if grad is not None and version_of(grad) != version:
            rewritten.append(grad)
    if not rewritten:
        _backward(call, optimizer, False)
    elif len(rewritten) == sum(p.grad is not None for p in layout.params):
        # The step's one read of the gradient will show whether they were only zeroed.
        call.maybe_zeroed = True
    elif not any(grad.to_dense().any() for grad in rewritten):
        backward_if_pending(call)
    return call


def backward_if_pending(call: Call) -> None:
    """Either ``.grad`` was only zeroed, or the gradient is zero and its graph is gone."""
    loss = getattr(call.returned, "loss", call.returned)
    try:
        if isinstance(loss, Tensor) and loss.requires_grad:
            loss.backward()
    except RuntimeError as error:
        if "a second time" not in str(error):
            raise


def read_gradient(call: Call, layout: FlatParameters) -> tuple[Tensor, float, bool]:
    """The flat gradient, the loss and whether the gradient is finite, in one synchronization."""
    g, loss = layout.flatten([p.grad for p in layout.params]), call.value
    total = g.dot(g)
    if isinstance(loss, Tensor) and loss.device == g.device:
        size, loss = torch.stack((total, loss)).tolist()
    else:
        size = total.item()
    if call.maybe_zeroed and size == 0 and not g.any():
        call.maybe_zeroed = False
        backward_if_pending(call)
        return read_gradient(call, layout)
    return g, float(loss), math.isfinite(size) or is_finite(g)


def watched_call(closure: Closure, optimizer: optim.Optimizer, rewrite: bool) -> Call:
    """Like `plain_call`, but the graph survives."""
    call = closure.first(rewrite)
    if not call.roots:
        _backward(call, optimizer, True)
    return call


def average_gradients(call: Call, layout: FlatParameters, shards: Shards) -> None:
    """Replace ``.grad`` and the call's loss by their weighted sums over the ranks."""
    mine = []

    def pack() -> list[bool]:
        grads = [p.grad if shards.weight else None for p in layout.params]
        g = layout.flatten(grads)
        loss = torch.as_tensor(call.value if shards.weight else 0.0).to(g).reshape(1)
        mine.append(torch.cat((g, loss)).mul_(shards.weight))
        return [grad is not None for grad in grads]

    used = map(any, zip(*shards.gather_result(pack), strict=True))
    both = shards.sum(mine[0])
    total, call.total = both[:-1], both[-1]
    for p, part, count in zip(layout.params, layout.split(total), used, strict=True):
        p.grad = torch.empty_like(p).copy_(part) if count else None


def whole_loss(call: Call, layout: FlatParameters, scale_matters: bool) -> Tensor | None:
    """A loss of the size of that whose gradient is in ``.grad``, which may hold earlier batches."""
    loss = loss_of("Preconditioned", call)
    if loss is None or not call.accumulated:
        return loss
    ops = graph_of(call.roots[0], layout.params).ops
    if len(call.roots) == 1 and ops and (batches := divisor_of(ops[-1])):
        with torch.enable_grad():
            return loss * batches
    if scale_matters:
        raise RuntimeError(
            "auto_lr needs the size of the whole loss, but .grad held other gradients when the "
            "closure called backward(). Call zero_grad() in the closure, end each micro-batch's "
            "loss with a division by their number, or set curvature_loss."
        )
    return loss
