"""A batch's loss as a sum over its examples, each of which can be weighed anew.

The *reduction* is the part of the graph that only masks, scales and adds up. A *summand* is a
tensor that enters it. Scaling one example's part of the gradients at the summands scales that
example's gradient in every parameter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_randnla.autograd.example_axis import ExampleLayout
from torch_randnla.autograd.graph import Graph, Op, Port, graph_of
from torch_randnla.autograd.op_table import LOSSES, MEAN, RESHAPES, SUM

_REDUCING = RESHAPES | {"Sum", "Mean", "Neg", "Mul", "Div", "NllLoss", "NllLoss2D"}
_REDUCING |= {"Where", "MaskedFill", "MaskedSelect", "Index", "Gather"}


@dataclass
class Summand:
    """A tensor that the reduction adds up.

    Attributes:
        port: The tensor. For a loss function that reduces by itself, it is that function's input.
        gradient: The loss's gradient there.
        weights: The size of each entry's coefficient in the loss.
        steps: The kinds of op on the way to the loss, with "Mean" for any that averages.
    """

    port: Port
    gradient: Tensor
    weights: Tensor
    steps: frozenset[str]

    def shares(self, layout: ExampleLayout) -> Tensor | None:
        """The sum of each example's weights, if the layout knows whose the entries are."""
        examples = layout.examples(self.port) if self.port.op.ports else None
        return None if examples is None else examples.totals(self.weights)


def _steps(op: Op) -> frozenset[str]:
    averages = op.has("reduction") and op.saved("reduction") == MEAN
    return frozenset((op.kind, "Mean") if averages else (op.kind,))


def _passed_back(op: Op, gradient: Tensor) -> list[tuple[Port, Tensor]]:
    pairs = zip(op.inputs, op.vjp([gradient]), strict=True)
    return [(port, g.sum_to_size(port.shape)) for port, g in pairs if port and g is not None]


def _summands(port: Port, gradient: Tensor, steps: frozenset[str]) -> list[Summand]:
    op = port.op
    if op.kind not in LOSSES or op.saved("reduction") not in (MEAN, SUM):
        return [Summand(port, gradient, gradient.abs(), steps)]
    each = gradient.abs() / (op.saved("self").numel() if op.saved("reduction") == MEAN else 1)
    found = _passed_back(op, gradient)
    return [Summand(given, g, each.expand(given.shape), steps | _steps(op)) for given, g in found]


def summed_graph(loss: Tensor, params: Sequence[Tensor]) -> tuple[Graph, list[Summand]]:
    """The graph of a loss in which only the reduction is ``top``, and the summands."""
    graph = graph_of(loss, params)
    for op in reversed(graph.ops):
        shapes = [port.shape for port in op.ports] if op.top else []
        # One example's entry of a vector has an axis, which tells it from a scalar.
        of_scalars = () in shapes and all(math.prod(shape) == 1 for shape in shapes)
        reduces = op.kind in _REDUCING or (of_scalars and len(op.shapes) == 1)
        op.top = op.top and reduces and Graph.under_top(op)
    arrived = {
        Port(graph.of_node[edge.node], edge.output_nr): (seed, frozenset[str]())
        for edge, seed in zip(*graph.seeds(), strict=True)
    }
    with torch.no_grad():
        for op in reversed(graph.ops):
            if op.top and Port(op, 0) in arrived:
                gradient, steps = arrived.pop(Port(op, 0))
                for port, g in _passed_back(op, gradient):
                    before, earlier = arrived.get(port, (None, frozenset()))
                    g = g.to(port.dtype) if before is None else before + g
                    arrived[port] = g, earlier | steps | _steps(op)
        return graph, [x for port, found in arrived.items() for x in _summands(port, *found)]
