"""Fusing chains of elementwise ops, such as gates, written-out norms and activations.

The tangent of an elementwise result is a combination Σ c_b∘t_b of a few earlier tangents. The
coefficients do not depend on the probe, so they are multiplied out once. So are the chain's second
derivatives, which become one coefficient for each pair of those earlier tangents.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from torch_randnla.autograd.graph import Op, Port, backward
from torch_randnla.autograd.nodes import outputs_of
from torch_randnla.autograd.op_table import ELEMENTWISE
from torch_randnla.autograd.tangents.terms import Task, Terms, with_rank

Coefficient = Tensor | float
Combination = dict[Port, Coefficient]

_IDENTITIES = frozenset(("Clone", "Alias", "Expand"))


def is_fused(op: Op, slots: tuple[int, ...]) -> bool:
    """Whether the op's first and second derivatives in these inputs can be had entry by entry."""
    if op.kind in _IDENTITIES:
        return True
    if op.kind not in ELEMENTWISE or op.kind == "PreluKernel":
        return False
    return len(slots) == 1 or op.record.linear or op.kind in ("Mul", "Div")


def times(a: Coefficient, b: Coefficient) -> Coefficient:
    if isinstance(a, float) and a == 1:
        return b
    return a if isinstance(b, float) and b == 1 else a * b


def _number_or_tensor(x: Tensor | float) -> Coefficient:
    return x if isinstance(x, Tensor) and (x.ndim or x.device.type != "cpu") else float(x)


def _backward_step(op: Op, slot: int, g: Tensor) -> Tensor:
    """g times the derivative in one input, not summed over the axes along which it is broadcast."""
    grads = op.node(g)
    return grads if isinstance(grads, Tensor) else grads[slot]


def _slope(op: Op, slot: int) -> Coefficient:
    if op.kind in _IDENTITIES or (op.kind in ("Add", "Sub") and slot == 0):
        return 1.0
    if op.kind in ("Add", "Sub", "Neg"):
        return float(op.coefficient()) * (1 if op.kind == "Add" else -1)
    if op.kind == "Mul":
        return _number_or_tensor(op.factor(1 - slot))
    if op.kind == "Div" and slot == 0 and not op.has("rounding_mode"):
        other = _number_or_tensor(op.saved("other"))
        return 1 / other if isinstance(other, Tensor) or other else math.inf
    like = outputs_of(op.node)[0]
    return _backward_step(op, slot, torch.ones(like.shape, dtype=like.dtype, device=like.device))


def _silu(op: Op, slope: Tensor) -> Tensor:
    x = op.saved("self")
    gate = x.sigmoid()
    return torch.rsub(gate, 1, alpha=2).mul_(x).add_(2).mul_(gate.addcmul_(gate, gate, value=-1))


def _gelu(op: Op, slope: Tensor) -> Tensor | None:
    if op.saved("approximate") != "none":
        return None
    square = op.saved("self").square()
    # The exponential is slow where it underflows, and the result is zero there in any case.
    density = square.mul(-0.5).clamp_min_(-80).exp_()
    return density.mul_(torch.rsub(square, 2 / math.tau**0.5, alpha=1 / math.tau**0.5))


def _power(op: Op, slope: Tensor) -> Coefficient | None:
    exponent = op.saved("exponent")
    return 2.0 if not isinstance(exponent, Tensor) and exponent == 2 else None


#: The second derivatives of the commonest functions, given the first. None leaves it to autograd.
_SECOND_DERIVATIVES: dict[str, Callable[[Op, Tensor], Coefficient | None]] = {
    "Tanh": lambda op, slope: (op.saved("result") * slope).mul_(-2),
    "Sigmoid": lambda op, slope: torch.rsub(op.saved("result"), 1, alpha=2).mul_(slope),
    "Exp": lambda op, slope: slope,
    "Rsqrt": lambda op, slope: op.saved("result").square().mul_(slope).mul_(-1.5),
    "Silu": _silu,
    "Gelu": _gelu,
    "Pow": _power,
}


def _own_curvature(task: Task, slot: int, g: Tensor, slope: Tensor) -> Coefficient | None:
    """g times the second derivative in one input."""
    op = task.op
    if op.kind == "Div":
        return g * slope * (-2 / op.saved("other"))
    known = _SECOND_DERIVATIVES.get(op.kind)
    if known and slot == 0 and (second := known(op, slope)) is not None:
        return g * second
    with torch.enable_grad():
        gradient = _backward_step(op, slot, g)
    roots = [gradient] if gradient.requires_grad else []
    return backward(roots, [torch.ones_like(gradient)], [task.port(slot).edge])[0]


def _pairs(task: Task, slopes: Mapping[int, Coefficient]) -> dict[tuple[int, int], Coefficient]:
    """The c for each pair of slots with which the op's second-order term is Σ c∘t_a∘t_b."""
    op, pairs = task.op, dict[tuple[int, int], Coefficient]()
    if not task.gradients:
        return pairs
    g = task.gradients[0]
    if len(task.slots) == 2:
        pairs[0, 1] = 2 * g if op.kind == "Mul" else g * (-2 / op.saved("other").square())
    slot = task.slots[-1]
    if op.record.factors or (op.kind == "Div" and slot == 0):
        return pairs
    slope = slopes[slot]
    assert isinstance(slope, Tensor)
    if (own := _own_curvature(task, slot, g, slope)) is not None:
        # Autograd has summed over any broadcast axes, and so must the others be.
        pairs[slot, slot] = own.sum_to_size(task.port(slot).shape) if torch.is_tensor(own) else own
    return pairs


def fuse(
    task: Task, inputs: Mapping[int, Combination], quadratic: dict[tuple[Port, Port], Tensor]
) -> Combination:
    """The combination that is the op's tangent. Its second-order terms join ``quadratic``."""
    slopes = {slot: _slope(task.op, slot) for slot in task.slots}
    for (first, second), c in _pairs(task, slopes).items():
        ((a, ca),), ((b, cb),) = inputs[first].items(), inputs[second].items()
        key = (b, a) if (b, a) in quadratic else (a, b)
        term = times(times(c, ca), cb)
        assert isinstance(term, Tensor)
        term = term.sum_to_size(
            a.shape if a.shape == b.shape else np.broadcast_shapes(a.shape, b.shape)
        )
        quadratic[key] = quadratic[key] + term if key in quadratic else term
    combined: Combination = {}
    for slot, slope in slopes.items() if task.pushes else ():
        for base, c in inputs[slot].items():
            c = times(slope, c)
            combined[base] = combined[base] + c if base in combined else c
    return combined


def evaluator(
    combination: Combination, port: Port, dense: bool
) -> Callable[[Mapping[Port, Tensor]], Tensor]:
    """The function that forms a combination's tangent; with ``dense``, in row-major order."""
    shape, like = port.shape, outputs_of(port.op.node)[port.number]
    dtype, device = like.dtype, like.device
    # A full-sized term goes first, so that the others can be added in place.
    (base, c), *others = sorted(combination.items(), key=lambda item: item[0].shape != shape)
    plain = isinstance(c, float) and c == 1

    def form(tangents: Mapping[Port, Tensor]) -> Tensor:
        t = with_rank(tangents[base], len(shape)).to(device, dtype)
        t, rest = t.expand(len(t), *shape), others
        if plain and not rest:
            return t
        out = t.new_empty(t.shape) if dense or base.shape != shape else torch.empty_like(t)
        total = t if plain else torch.mul(t, c, out=out)
        for other, factor in rest:
            u = with_rank(tangents[other], len(shape)).to(device)
            if isinstance(factor, Tensor):
                total = torch.addcmul(total, u, factor, out=out)
            else:
                total = torch.add(total, u, alpha=factor, out=out)
        return total

    return form


def add_quadratic(a: Port, b: Port, c: Tensor, ta: Tensor, tb: Tensor, terms: Terms) -> None:
    """Count the term Σ c∘t_a∘t_b."""
    if a == b:
        terms.pair(a, ta, c * ta)
        return
    ta, tb = with_rank(ta, c.ndim), with_rank(tb, c.ndim)
    if terms.seeds is not None:
        terms.seed(a, (c * tb[0]).sum_to_size(a.shape).mul_(0.5))
        terms.seed(b, (c * ta[0]).sum_to_size(b.shape).mul_(0.5))
    if terms.totals is not None:
        if ta.numel() < tb.numel():
            b, ta, tb = a, tb, ta
        terms.add(b, (c * ta).sum_to_size(tb.shape).mul_(tb).reshape(-1, *b.shape))
