"""The terms that a loss adds up, and what each divides by, which is its batch's weight."""

import math
import warnings
from typing import Any

from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torch_randnla.autograd.convex_terms import of_single_weights
from torch_randnla.autograd.graph import Graph, Op, Term
from torch_randnla.autograd.nodes import Node, outputs_of
from torch_randnla.autograd.op_table import MEAN, RESHAPES, SUM


def _scaling(node: Node) -> tuple[Any, float] | None:
    """The one differentiable input of a node that multiplies it by a number, and that number."""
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
    if isinstance(number, Tensor) and (number.numel() != 1 or number.is_complex()):
        return None
    number = number.item() if isinstance(number, Tensor) else number
    if node.has("rounding_mode") and node.saved("rounding_mode"):
        return None
    return edge, float(number if kind == "Mul" else 1 / number if number else math.inf)


def terms_of(loss: Tensor) -> list[Term]:
    """The loss as a weighted sum of scalars that are no sums of scalars themselves."""
    terms: list[Term] = []
    stack = [Term(get_gradient_edge(loss), 1.0)] if loss.requires_grad else []
    while stack:
        edge, coefficient = stack.pop()
        node = Node(edge.node)
        if node.kind in ("Add", "Sub"):
            alpha = node.coefficient() * (1 if node.kind == "Add" else -1)
            parts = list(zip(node.node.next_functions, (1, alpha), strict=False))
        elif scaled := _scaling(node):
            parts = [scaled]
        else:
            terms.append(Term(edge, coefficient))
            continue
        stack += [Term(GradientEdge(*e), coefficient * c) for e, c in parts[::-1] if e[0]]
    return terms


def _mean_count(node: Node) -> float | None:
    """The number of entries, or their total weight, over which a node takes a mean."""
    if node.kind == "Mean":
        return node.saved("self_sym_numel") / max(math.prod(outputs_of(node.node)[0].shape), 1)
    if not node.has("reduction") or node.saved("reduction") != MEAN:
        return None
    weighted = node.has("total_weight")
    return float(node.saved("total_weight") if weighted else node.saved("self").numel())


def divisor(term: Term, examples: int) -> float:
    """All that a term is divided by, up to factors that are the same in each batch.

    If a node on the way cannot be read, the batch's number of ``examples`` stands in.
    """
    node = Node(term.edge.node)
    total = 1 / abs(term.coefficient) if term.coefficient else 1.0
    while node.kind != "Unknown":
        count = _mean_count(node)
        total *= 1.0 if count is None else count
        if node.kind in ("Mean", "Sum"):
            node = Node(node.node.next_functions[0][0])
        elif scaled := _scaling(node):
            node, total = Node(scaled[0][0]), total / (abs(scaled[1]) or 1.0)
        else:
            return total
    warnings.warn(
        f"This torch does not show what its {node.name} divides by, so batches are weighted by "
        'their examples. Pass reduction="mean" or "sum" to say how they add up.',
        stacklevel=2,
    )
    return float(examples)


def divisor_of(op: Op) -> float | None:
    """The number by which an op divides, if that is what it does."""
    return float(op.saved("other")) if op.kind == "Div" and _scaling(op) else None


def _is_total(op: Op) -> bool:
    """Whether an op adds up over the data, rather than over the weights."""
    while op.kind in ("Neg", "Mul") and op.top:
        op = op.ports[0].op
    sums = op.kind == "Sum" or (op.has("reduction") and op.saved("reduction") == SUM)
    return sums and not of_single_weights(op)


def count_examples(graph: Graph) -> tuple[float | None, bool]:
    """How many examples a loss averages over, if it shows that, and whether it holds a total."""
    means: list[float] = []
    divisors: list[float] = []
    ops = [op for op in graph.ops if Graph.under_top(op)]
    for op in ops:
        if not op.has("dim") and (count := _mean_count(op)) is not None:
            means += [] if of_single_weights(op) else [count]
        elif (number := divisor_of(op)) not in (None, 1) and _is_total(op.ports[0].op):
            divisors.append(abs(number or 0))
    return (sum(means or divisors) if means or divisors else None), any(map(_is_total, ops))
