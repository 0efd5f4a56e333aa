"""The terms that a loss adds up, and the numbers by which each of them is divided.

This only reads. Which of those numbers is a batch's weight is for `curvature.reduction` to find.
"""

import collections
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torch_randnla.autograd.graph import Op, Term, filled
from torch_randnla.autograd.nodes import Node, leaf_of, outputs_of, signed
from torch_randnla.autograd.op_table import (
    ELEMENTWISE,
    LOSSES,
    MEAN,
    PRODUCTS,
    RESHAPES,
    SELECTIONS,
    SUM,
    TRANSPOSES,
)

#: The nodes that put scalars into one tensor, and all that may then combine them linearly.
_JOINS = frozenset(("Stack", "Cat", "CopySlices", "IndexPut"))
_COMBINES = _JOINS | RESHAPES | {"Sum", "Mean", "Mul", "Div", "Dot", "Mv", "Mm", "Neg", "Add"}
_COMBINES |= {"Sub", "Select", "Slice", "Unbind", "CopyBackwards", "Fill", "Nansum"}
#: Linear in their scalar inputs as long as the others are constants.
_SCALAR_COMBINES = frozenset(("Rsub", "Lerp", "Addcmul", "Addcdiv"))
#: The nodes through which weights alone can make a penalty.
_OF_WEIGHTS = (
    RESHAPES | TRANSPOSES | {"Sum", "Mean", "LinalgVectorNorm", "Cat", "Stack"} | SELECTIONS
)
#: The nodes that can leave entries out of a sum.
_MASKS = frozenset(("Mul", "Where", "MaskedFill"))
_SKIPS = _MASKS | {"NllLoss", "NllLoss2D"}
#: A mean that passes through one of these is a mean only while all batches fall on one side.
_KINKS = frozenset(("Clamp", "ClampMin", "ClampMax", "Relu", "Abs", "Maximum", "Minimum"))

_Edge = tuple[Any, int]


class Factor(NamedTuple):
    """A number by which a term is divided: a mean's count, a divisor, or a multiplier's inverse."""

    kind: Literal["mean", "divide", "multiply"]
    divisor: float


@dataclass
class TermReading:
    """What the graph shows of one term, in plain numbers.

    Attributes:
        name: The operation that made it.
        penalty: Whether it is a function of weights alone.
        anchor: The position of the chosen parameter nearest to it; None if it reaches none.
        factors: All that it is divided by, from the loss inwards.
        form: Whether it is a multiple of a "total" of entries, a "curved" function of a scalar, or
            made by an "opaque" operation.
        mean: The position among ``factors`` of the mean that seems to run over the examples.
        shape: The shape of the entries that it adds up.
        masked: Whether those entries come from a product with constants, or a like selection.
        empty: Whether none of them counts, although it is divided by 1, as by a clamped count.
        slopes: The derivatives of the kinks, such as a clamp, that act on it as a whole.
    """

    name: str
    penalty: bool
    anchor: int | None
    factors: list[Factor] = field(default_factory=list)
    form: Literal["total", "curved", "opaque"] = "opaque"
    mean: int | None = None
    shape: tuple[int, ...] = ()
    masked: bool = False
    empty: bool = False
    slopes: list[float] = field(default_factory=list)


def _inputs(node: Any) -> list[_Edge]:
    return [edge for edge in node.next_functions if edge[0] is not None]


def _shape(edge: _Edge) -> tuple[int, ...]:
    return tuple(outputs_of(edge[0])[edge[1]].shape)


def _scaling(node: Node, scalars_only: bool = False) -> tuple[_Edge, float] | None:
    """The one differentiable input of a node that multiplies it by a number, and that number.

    With ``scalars_only``, a tensor that has axes is no number even if it has one entry. It is then
    the weight or the length of a batch's only example.
    """
    edges, kind = node.node.next_functions, node.kind
    inputs = [(slot, edge) for slot, edge in enumerate(edges) if edge[0] is not None]
    if len(inputs) != 1:
        return None
    ((slot, edge),) = inputs
    if kind == "Neg" or kind in RESHAPES:
        return edge, -1.0 if kind == "Neg" else 1.0
    if kind != "Mul" and (kind, slot) != ("Div", 0):
        return None
    number = node.saved("other" if slot == 0 else "self")
    if isinstance(number, Tensor):
        if number.numel() != 1 or number.is_complex() or (scalars_only and number.ndim):
            return None
        number = number.item()
    if node.has("rounding_mode") and node.saved("rounding_mode"):
        return None
    return edge, float(number if kind == "Mul" else _inverse(number))


def _inverse(number: float) -> float:
    return 1 / number if number else math.inf


def _factors(node: Node, multiplier: float) -> tuple[Factor, ...]:
    if node.kind == "Neg" or node.kind in RESHAPES:
        return ()
    return (Factor("divide" if node.kind == "Div" else "multiply", _inverse(abs(multiplier))),)


def _joins_scalars(edge: _Edge) -> bool:
    """Whether a scalar is made of other scalars that were stacked or written into one tensor."""
    stack, joined = [edge], False
    while stack:
        node = Node(stack.pop()[0])
        if node.kind == "Custom" or node.name not in _COMBINES:
            return False
        joined |= node.name in _JOINS
        stack += [edge for edge in _inputs(node.node) if _shape(edge)]
    return joined


def _input_cotangents(edge: _Edge, cotangent: Tensor) -> list[tuple[_Edge, Tensor]]:
    """What one node passes back, without going on to the nodes behind it."""
    node, number = edge
    given = [cotangent if k == number else None for k in range(len(outputs_of(node)))]
    found = node(*given)
    pairs = zip(node.next_functions, found if isinstance(found, tuple) else (found,), strict=True)
    return [(e, x.sum_to_size(_shape(e))) for e, x in pairs if e[0] is not None and x is not None]


def _combined_scalars(edge: _Edge) -> list[tuple[_Edge, float]] | None:
    """The scalars of which this one is a linear combination, with their coefficients."""
    if Node(edge[0]).name not in _SCALAR_COMBINES and not _joins_scalars(edge):
        return None
    found = []
    with torch.enable_grad():
        stack = _input_cotangents(edge, filled(GradientEdge(*edge), 1.0))[::-1]
        while stack:
            source, cotangent = stack.pop()
            # A coefficient with a graph depends on the parameters, as a learned weight does.
            if cotangent.requires_grad:
                return None
            if cotangent.ndim and Node(source[0]).name in _COMBINES:
                stack += _input_cotangents(source, cotangent)[::-1]
            elif cotangent.numel() == 1:
                found.append((source, float(cotangent)))
    return found


def _expanded(loss: Tensor) -> Iterator[tuple[Term, tuple[Factor, ...]]]:
    """Each term of a loss, with the factors between the two."""
    root = get_gradient_edge(loss) if loss.requires_grad else None
    stack: list[tuple[GradientEdge, float, tuple[Factor, ...]]] = [(root, 1.0, ())] if root else []
    while stack:
        edge, coefficient, factors = stack.pop()
        node = Node(edge.node)
        parts: list[tuple[_Edge, float, tuple[Factor, ...]]]
        if node.kind in ("Add", "Sub"):
            alpha = node.coefficient() * (1 if node.kind == "Add" else -1)
            pairs = zip(node.node.next_functions, (1, alpha), strict=False)
            parts = [(e, c, _factors(node, c) if abs(c) != 1 else ()) for e, c in pairs if e[0]]
        elif scaled := _scaling(node):
            parts = [(*scaled, _factors(node, scaled[1]))]
        elif combined := _combined_scalars((edge.node, edge.output_nr)):
            parts = [(e, c, (Factor("multiply", _inverse(abs(c))),)) for e, c in combined]
        else:
            yield Term(edge, coefficient), factors
            continue
        stack += [(GradientEdge(*e), coefficient * c, factors + f) for e, c, f in parts[::-1]]


def terms_of(loss: Tensor) -> list[Term]:
    """The loss as a weighted sum of scalars that are no sums of scalars themselves."""
    return [term for term, _ in _expanded(loss)]


def _mean_count(node: Node) -> float | None:
    """The number of entries, or their total weight, over which a node takes a mean."""
    if node.kind == "Mean":
        return node.saved("self_sym_numel") / max(math.prod(outputs_of(node.node)[0].shape), 1)
    if not node.has("reduction") or node.saved("reduction") != MEAN:
        return None
    weighted = node.has("total_weight")
    return float(node.saved("total_weight") if weighted else node.saved("self").numel())


def _is_penalty(root: Any, places: Mapping[int, int] | None) -> bool:
    """Whether the graph shows that a node is made of weights, and of no data."""
    stack, seen = [root], {root}
    while stack:
        node = Node(stack.pop())
        inputs = _inputs(node.node)
        if (leaf := leaf_of(node.node)) is not None:
            fits = isinstance(leaf, nn.Parameter) or id(leaf) in (places or ())
        elif node.kind in PRODUCTS or node.kind == "Dot":
            fits = len(inputs) == len(node.node.next_functions)
        elif node.kind in ELEMENTWISE:
            # Data would spread a weight over the examples.
            fits = _shape((node.node, 0)) in map(_shape, inputs) and node.kind != "Expand"
        else:
            fits = node.kind in _OF_WEIGHTS or node.kind in LOSSES
        if not fits:
            return False
        stack += {source for source, _ in inputs} - seen
        seen.update(source for source, _ in inputs)
    return True


def _nearest_parameter(root: Any, places: Mapping[int, int] | None) -> int | None:
    if places is None:
        return 0
    queue, seen = collections.deque([root]), {root}
    while queue:
        node = queue.popleft()
        if (place := places.get(id(leaf_of(node)))) is not None:
            return place
        for source, _ in _inputs(node):
            if source not in seen:
                seen.add(source)
                queue.append(source)
    return None


def _adds_up(node: Node) -> bool:
    """Whether a node adds up the entries of its input, or their losses, products or squares."""
    if node.kind == "Pow" and (inner := Node(node.node.next_functions[0][0])).has("ord"):
        exponent = node.saved("exponent")
        return not isinstance(exponent, Tensor) and inner.saved("ord") == exponent
    if node.kind == "LinalgVectorNorm":
        return node.saved("ord") == 1
    reduces = node.has("reduction") and node.saved("reduction") in (MEAN, SUM)
    return reduces or node.kind in ("Mean", "Sum", "Dot")


@torch.no_grad()
def _slopes(node: Node) -> list[Tensor]:
    """The derivative of the sum of a node's output in each of its inputs."""
    ones = filled(GradientEdge(node.node, 0), 1.0)
    return [x for _, x in _input_cotangents((node.node, 0), ones)]


def _passes_nothing(node: Node) -> bool:
    """Whether a mask, or a loss function that skips labels, leaves out all the entries."""
    if node.kind not in _SKIPS:
        return False
    return not any(bool(x.any()) for x in _slopes(node))


def _note_total(node: Node, reading: TermReading) -> None:
    """Enter a node that `_adds_up`. The mean over the examples is the one along the first axis."""
    source = _inputs(node.node)[0]
    shape = _shape(_inputs(source[0])[0] if node.kind == "Pow" else source)
    if (count := _mean_count(node)) is not None:
        dims = node.saved("dim") if node.has("dim") else None
        leading = not dims or any(signed(dim) % max(len(shape), 1) == 0 for dim in dims)
        if leading or reading.form != "total":
            reading.mean = len(reading.factors)
        reading.factors.append(Factor("mean", count))
    reading.form, reading.shape = "total", shape


def _read_total(node: Node, reading: TermReading) -> None:
    """Follow sums, means and multiples inwards, to the entries that they add up."""
    while True:
        if _adds_up(node):
            _note_total(node, reading)
            if node.kind not in ("Mean", "Sum"):
                break
            node = Node(node.node.next_functions[0][0])
        elif scaled := _scaling(node, scalars_only=True):
            reading.factors += _factors(node, scaled[1])
            node = Node(scaled[0][0])
        else:
            break
    reading.masked = node.kind in _MASKS and len(_inputs(node.node)) == 1
    if Factor("divide", 1.0) in reading.factors:
        reading.empty = 0 in reading.shape or _passes_nothing(node)


def _read(node: Node, reading: TermReading, places: Mapping[int, int] | None) -> None:
    """Follow a term through what acts on whole scalars, such as a learned weight or a guard."""
    if _adds_up(node):
        _read_total(node, reading)
        return
    if scaled := _scaling(node):
        reading.factors += _factors(node, scaled[1])
        _read(Node(scaled[0][0]), reading, places)
        return
    if node.name == "Fill":
        # This is how torch makes the NaN of a cross-entropy over no examples.
        _read(Node(_inputs(node.node)[0][0]), reading, places)
        reading.factors += [Factor("mean", 0.0)] if 0 in reading.shape else []
        return
    if node.kind not in ELEMENTWISE and node.name != "NanToNum":
        return
    data = [edge for edge in _inputs(node.node) if not _is_penalty(edge[0], places)]
    scales = node.kind == "Mul" or (node.kind == "Div" and node.node.next_functions[0] in data)
    if not (node.record.linear or node.name == "NanToNum" or (scales and len(data) == 1)):
        reading.form = "curved"
        return
    if node.kind in _KINKS:
        reading.slopes += [float(x.sum()) for x in _slopes(node)]
    for source, _ in data:
        _read(Node(source), reading, places)
    if len(data) > 1 or not (scales or node.kind in ("Add", "Sub")):
        reading.form = "opaque"


def read_terms(loss: Tensor, params: list[Tensor] | None) -> tuple[list[Term], list[TermReading]]:
    """The terms of a loss, and what the graph shows of each.

    ``params`` are the chosen parameters, or None if the graph holds others in their place, as that
    of a sharded model does.
    """
    places = None if params is None else {id(p): k for k, p in enumerate(params)}
    terms, readings = [], []
    for term, factors in _expanded(loss):
        node = Node(term.edge.node)
        penalty, anchor = _is_penalty(node.node, places), _nearest_parameter(node.node, places)
        reading = TermReading(node.name, penalty, anchor, list(factors))
        if not penalty:
            _read(node, reading, places)
        terms.append(term)
        readings.append(reading)
    return terms, readings


def divisor_of(op: Op) -> float | None:
    """The number by which an op divides, if that is what it does."""
    return float(op.saved("other")) if op.kind == "Div" and _scaling(op) else None
