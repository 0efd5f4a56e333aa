"""The convex terms that a loss adds up, as tensors whose Jacobian is a square root of curvature.

With FF' the Hessian of a term in its input z, the Jacobian of F'z is a square root of the term's
Gauss-Newton matrix. For a square, F'z is the residual itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.graph import Graph, Op, Port, backward, holding
from torch_randnla.autograd.loss_hessian import (
    find_loss_hessians,
    times_root,
)
from torch_randnla.autograd.nodes import creation_order
from torch_randnla.autograd.op_table import (
    ELEMENTWISE,
    MEAN,
    PRODUCTS,
    RESHAPES,
    TRANSPOSES,
)
from torch_randnla.core.precision import wide

_MOVES = RESHAPES | TRANSPOSES | {"Cat", "Stack", "Select", "Slice", "Unbind"}
LAYERS = PRODUCTS | {"Convolution", "Embedding"}
_LEAF = "AccumulateGrad"


def is_weight(op: Op) -> bool:
    """Whether each entry of an op's result is a function of one weight, or is their norm."""
    ports = set(op.ports)
    elementwise = op.kind in ELEMENTWISE and len(ports) == 1
    plain = op.kind in (_LEAF, "LinalgVectorNorm") or op.kind in _MOVES
    fits = plain or (elementwise and ports.pop().shape == op.shapes[0])
    return fits and of_single_weights(op)


def of_single_weights(op: Op) -> bool:
    """Whether each entry of an op's inputs is a function of one weight, with no data."""
    return all(map(is_weight, {port.op for port in op.ports}))


def _is_two(exponent: Any) -> bool:
    return not isinstance(exponent, Tensor) and exponent == 2


def _is_square(op: Op) -> bool:
    if op.kind in ("Mul", "Dot"):
        return len(op.inputs) == 2 and op.inputs[0] == op.inputs[1]
    return op.kind == "MseLoss" or (op.kind == "Pow" and _is_two(op.saved("exponent")))


def _per_entry(op: Op, weight: Tensor) -> Tensor:
    """The weight of each entry in a loss function whose result has this weight."""
    return weight / op.saved("self").numel() if op.saved("reduction") == MEAN else weight


def _residual(op: Op, weight: Tensor) -> Tensor:
    if op.kind == "MseLoss":
        return times_root(op.saved("self") - op.saved("target"), 2 * _per_entry(op, weight))
    inner = op.ports[0].op
    if inner.kind == "LinalgVectorNorm" and inner.saved("ord") == 2 and weight.numel() == 1:
        return times_root(inner.saved("self"), 2 * weight.reshape(()))
    return times_root(op.saved("self"), 2 * weight)


def _rate_behind(op: Op) -> Op | None:
    """The exp(z) in the log(exp(z) + ε) of a Poisson loss on rates, which is linear in z."""
    if op.kind != "Log":
        return None
    while len(ports := op.ports) == 1:
        if (op := ports[0].op).kind != "Add" and op.kind not in _MOVES:
            break
    return op if op.kind == "Exp" else None


def _through_link(op: Op, weight: Tensor) -> Tensor:
    """For a rate or a probability: the curvature in its logarithm or logit, where it is convex."""
    if op.kind == "Exp":
        return times_root(op.saved("result"), weight / op.saved("result"))
    p, each = op.saved("self"), op.saved("weight")
    return times_root(p, _per_entry(op, weight) * (1 if each is None else each) / (p * (1 - p)))


@dataclass(frozen=True)
class ConvexTerms:
    """What was understood of a loss.

    Attributes:
        whitened: F'z for each term, with its graph, in the order of their making.
        squares: Whether every term is a square.
        held: Where to stop a backward pass to leave the rest of the loss, such as a penalty.
    """

    whitened: list[Tensor]
    squares: bool
    held: list[Op]


def _weights(graph: Graph, ops: Sequence[Op], held: Sequence[Op]) -> dict[Op, Tensor]:
    """The derivative of the loss in the output of each op, where that is not negative."""
    with holding(held), torch.no_grad():
        found = backward(*graph.seeds(), [Port(op, 0).edge for op in ops])
    pairs = zip(ops, found, strict=True)
    return {op: wide(c) for op, c in pairs if c is not None and not bool((c < 0).any())}


def data_terms(graph: Graph) -> list[Op]:
    """The last nonlinear steps, without the penalties on the weights unless those are all."""
    ends = graph.last_nonlinear()
    of_data = [op for op in ends if not of_single_weights(op)]
    return of_data if of_data or any(op.kind in LAYERS for op in graph.ops) else ends


@torch.enable_grad()
def find_convex_terms(graph: Graph) -> ConvexTerms:
    ends = data_terms(graph)
    logs = {op: rate for op in ends if (rate := _rate_behind(op))}
    squares = list(filter(_is_square, ends))
    linked = [op for op in ends if op.kind == "BinaryCrossEntropy" and op.inputs[0]]
    linked += dict.fromkeys(logs.values())
    found = {
        op: _residual(op, weight) if op in squares else _through_link(op, weight)
        for op, weight in _weights(graph, squares + linked, list(logs)).items()
    }
    with torch.no_grad():
        others = find_loss_hessians(graph, set(ends) - {*squares, *linked, *logs})
    for hessian in others:
        if not hessian.indefinite and (whitened := hessian.whitened()) is not None:
            found[hessian.op] = whitened
    # Such a term may come with a part that is linear in z, which must not count as the rest.
    inputs = [port.op for op in found.keys() - squares for port in op.ports]
    held = [*found, *logs, *(op for op in inputs if op.kind != _LEAF)]
    order = sorted(found, key=lambda op: creation_order(op.node))
    return ConvexTerms(list(map(found.__getitem__, order)), set(found) <= set(squares), held)
