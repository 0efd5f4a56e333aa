"""Cheaper second derivatives of common layers, for a gradient that is differentiated many times.

PyTorch's own run convolutions with the batch and the channels swapped, fill and add tensors of
zeros behind each ReLU, and recompute on every call what depends only on the activations.

A layer's backward step maps the gradient g at its output to gradients of its inputs. Given a
direction for each of those, a `_Rule` returns the derivative in g, which is the layer's own
directional derivative, and then the derivatives in the tensors that the layer saved. Those are
needed only for inputs whose gradient was asked for.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.graph import Graph, Op, backward
from torch_randnla.autograd.nodes import signed
from torch_randnla.autograd.op_table import CONVOLUTION_SETTINGS

aten = torch.ops.aten

_Grads = Sequence[Tensor | None]
_Rule = Callable[..., _Grads]
#: From an op, g and the gradients of its inputs: the saved tensors that count, and their rule.
_Shortcut = Callable[[Op, Tensor, Any], tuple[_Grads, _Rule] | None]


class _Differentiable(torch.autograd.Function):
    """``values``, as a function of ``sources`` whose derivative is ``rule``."""

    @staticmethod
    def forward(ctx: Any, rule: _Rule, values: _Grads, *sources: Tensor | None) -> Any:
        ctx.rule = rule
        ctx.set_materialize_grads(False)
        return tuple(None if value is None else value.detach() for value in values)

    @staticmethod
    def backward(ctx: Any, *directions: Tensor | None) -> Any:
        needed = ctx.needs_input_grad[2:]
        if all(direction is None for direction in directions):
            return (None,) * (2 + len(needed))
        found = zip(ctx.rule(*directions), needed, strict=True)
        return None, None, *(grad if wanted else None for grad, wanted in found)


def _relu(op: Op, g: Tensor, grads: Any) -> tuple[_Grads, _Rule]:
    result = op.saved("result")
    return (), lambda dx: (aten.threshold_backward(dx, result, 0),)


def _max_pool(op: Op, g: Tensor, grads: Any) -> tuple[_Grads, _Rule]:
    winners, shape = op.saved("result1").flatten(-2), g.shape
    return (), lambda dx: (dx.flatten(-2).gather(-1, winners).view(shape),)


def _gelu(op: Op, g: Tensor, grads: Any) -> tuple[_Grads, _Rule]:
    """Its first and second derivatives are found once."""
    x = op.saved("self")
    # On leaves of their own: g also depends on x, through the layers that follow.
    leaves = g.detach().requires_grad_(), x.detach().requires_grad_()
    gradient = aten.gelu_backward(*leaves, approximate=op.saved("approximate"))
    with torch.no_grad():
        slopes: Any = backward([gradient], [torch.ones_like(gradient)], leaves)
    return (x,), lambda dx: (dx * slopes[0], dx * slopes[1])


def _softmax(op: Op, g: Tensor, grads: Any) -> tuple[_Grads, _Rule]:
    y, dim = op.saved("result"), signed(op.saved("dim"))
    with torch.no_grad():
        centred = g - (g * y).sum(dim, keepdim=True)

    def rule(dx: Tensor) -> _Grads:
        dy = dx * y
        mean = dy.sum(dim, keepdim=True)
        return dy.addcmul_(y, mean, value=-1), (dx * centred).addcmul_(g, mean, value=-1)

    return (y,), rule


def _like(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """a @ b in the memory layout of x. Adding across two layouts is several times slower."""
    return (b.mT @ a.mT).mT if x.ndim == 2 and x.stride(0) == 1 else a @ b


def _product(op: Op, g: Tensor, grads: Any) -> tuple[_Grads, _Rule] | None:
    """y = c + ab, whose derivative is summed in place."""
    a, b = op.factor(0), op.factor(1)
    if (
        grads[-2] is None
        or grads[-1] is None
        or (op.coefficient(), op.coefficient("beta")) != (1, 1)
    ):
        return None
    if not a.layout == b.layout == g.layout == torch.strided:
        return None

    def rule(*directions: Tensor | None) -> _Grads:
        dc, da, db = (None, *directions)[-3:]
        pairs = [(u, v) for u, v in ((da, b), (a, db)) if u is not None and v is not None]
        if not pairs:
            assert dc is not None
            return dc.expand_as(g), None, None
        dy = torch.matmul(*pairs[0]) if dc is None else torch.addmm(dc, *pairs[0])
        if len(pairs) == 2:
            (dy.addmm_ if g.ndim == 2 else dy.baddbmm_)(*pairs[1])
        in_a = None if db is None else _like(a, g, db.mT)
        return dy, in_a, None if da is None else _like(b, da.mT, g)

    return (a, b), rule


def _convolution(op: Op, g: Tensor, grads: Any) -> tuple[_Grads, _Rule]:
    x, w = op.saved("input"), op.saved("weight")
    settings = [op.saved(name) for name in CONVOLUTION_SETTINGS.split()]
    in_x, in_w = (grad is not None for grad in grads[:2])

    def rule(dx: Tensor | None, dw: Tensor | None, db: Tensor | None = None) -> _Grads:
        if dx is None and dw is None:
            assert db is not None
            return db.view(-1, *(1,) * (g.ndim - 2)).expand_as(g), None, None
        pairs = [(a, b) for a, b in ((x, dw), (dx, w)) if a is not None and b is not None]
        dy = aten.convolution(*pairs[0], db, *settings)
        if len(pairs) == 2:
            dy += aten.convolution(*pairs[1], None, *settings)
        mask = [dw is not None and in_x, dx is not None and in_w, False]
        if not any(mask):
            return dy, None, None
        others = x if dx is None else dx, w if dw is None else dw
        return dy, *aten.convolution_backward(g, *others, None, *settings, mask)[:2]

    return (x, w), rule


def _layer_norm(op: Op, g: Tensor, grads: Any) -> tuple[_Grads, _Rule]:
    """y = wz + b for z = r(x - mean x), whose Jacobian P is symmetric and has a fused kernel."""
    x, w, mean, r = (op.saved(name) for name in ("input", "weight", "result1", "result2"))
    shape = op.saved("normalized_shape")
    axes, in_w = tuple(range(-len(shape), 0)), grads[1] is not None
    with torch.no_grad():
        z = (x - mean) * r
        gradient = None if grads[0] is None else grads[0].detach()
        overlap = r * (z * (g if w is None else g * w)).mean(axes, keepdim=True)

    def project(u: Tensor, scale: Tensor | None = None) -> Tensor:
        mask = [True, False, False]
        return aten.native_layer_norm_backward(u, x, shape, mean, r, scale, None, mask)[0]

    def rule(dx: Tensor | None, dw: Tensor | None = None, db: Tensor | None = None) -> _Grads:
        dy = torch.zeros_like(g) if dw is None else z * dw
        if db is not None:
            dy += db
        in_x = project(g, dw) if dw is not None and gradient is not None else None
        if dx is None or gradient is None:
            return dy, in_x, None
        dz = project(dx)
        in_x = torch.zeros_like(x) if in_x is None else in_x
        in_x.addcmul_(dz, overlap, value=-1)
        in_x.addcmul_(gradient, r * (z * dx).mean(axes, keepdim=True), value=-1)
        in_x.addcmul_(z, r * (gradient * dx).mean(axes, keepdim=True), value=-1)
        if w is None:
            return dy.add_(dz), in_x, None
        return dy.addcmul_(dz, w), in_x, dz.mul_(g).sum_to_size(w.shape) if in_w else None

    return (x, w), rule


_SHORTCUTS: dict[str, _Shortcut] = {
    "Relu": _relu,
    "MaxPool2DWithIndices": _max_pool,
    "Gelu": _gelu,
    "Softmax": _softmax,
    "SafeSoftmax": _softmax,
    "Mm": _product,
    "Addmm": _product,
    "Bmm": _product,
    "Convolution": _convolution,
    "NativeLayerNorm": _layer_norm,
}


def _substitute(op: Op, grads: _Grads, arriving: _Grads) -> Any:
    g = arriving[0]
    if g is None or g.dtype not in (torch.float32, torch.float64) or g.numel() == 0:
        return None
    if (found := _SHORTCUTS[op.kind](op, g, grads)) is None:
        return None
    saved, rule = found
    return _Differentiable.apply(rule, grads, g, *saved)


@contextlib.contextmanager
def cheap_second_derivatives(graph: Graph) -> Iterator[None]:
    """Gradients taken inside have the same derivatives for less work, and no higher ones."""
    ops = (op for op in graph.ops if op.kind in _SHORTCUTS)
    handles = [op.node.register_hook(functools.partial(_substitute, op)) for op in ops]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()
