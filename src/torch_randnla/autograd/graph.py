"""The autograd graph of a loss, and where in it the loss is curved.

Everything that the fast estimators assume of a model is proved on this graph, for each batch.
It shows what the model did, whatever its classes are called.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torch_randnla.autograd.nodes import Node, leaf_of, outputs_of, upstream_first
from torch_randnla.autograd.op_table import (
    BATCH_NORMS,
    NORMS,
    RESHAPES,
    TRANSPOSES,
)


class Op(Node):
    """One node of the graph.

    Attributes:
        inputs: For each input, where it came from; None if no chosen parameter is behind it.
        consumers: The ops that take an output of this one, each with its input slot.
        depends: The chosen parameters behind it, one bit each.
        top: Whether the loss is piecewise linear in its inputs, through this op.
    """

    __slots__ = ("_dtypes", "_shapes", "consumers", "depends", "inputs", "top")

    def __init__(self, node: Any) -> None:
        super().__init__(node)
        self.inputs: list[Port | None] = []
        self.consumers: list[tuple[Op, int]] = []
        self.depends = 0
        self.top = False
        self._shapes: list[tuple[int, ...]] | None = None

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shapes of its outputs."""
        if self._shapes is None:
            outputs = outputs_of(self.node)
            self._shapes = [tuple(output.shape) for output in outputs]
            self._dtypes = [output.dtype for output in outputs]
        return self._shapes

    @property
    def dtypes(self) -> list[torch.dtype]:
        """Those of its outputs. They are read with the shapes, since either read is slow."""
        return self._dtypes if self.shapes else []

    @property
    def ports(self) -> list["Port"]:
        """The inputs that have a chosen parameter behind them."""
        return [port for port in self.inputs if port is not None]

    def behind(self, slot: int) -> int:
        """Bit mask of the parameters on which this input depends."""
        port = self.inputs[slot] if slot < len(self.inputs) else None
        return 0 if port is None else port.op.depends

    def curved(self) -> int:
        """Bit mask of the parameters in which this op, by itself, has a second derivative."""
        kind = self.kind
        if self.record.linear or kind == "AccumulateGrad":
            return 0
        if factors := self.record.factors:
            return self.behind(factors[0][0]) & self.behind(factors[1][0])
        if kind == "PreluKernel" or (kind in BATCH_NORMS and not self.saved("training")):
            return self.behind(0) & self.behind(1)
        if kind == "Div" or kind in NORMS:
            return self.behind(1 if kind == "Div" else 0)
        return self.depends

    def is_linear(self) -> bool:
        """Whether it is piecewise linear in all the parameters together."""
        if self.record.factors:
            return not all(self.behind(slot) for slot, _ in self.record.factors)
        return self.record.linear or (self.kind == "Div" and not self.behind(1))


class Port(NamedTuple):
    """One output of an op: a tensor of the forward pass."""

    op: Op
    number: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.op._shapes or self.op.shapes)[self.number]

    @property
    def dtype(self) -> torch.dtype:
        return self.op.dtypes[self.number]

    @property
    def edge(self) -> GradientEdge:
        return GradientEdge(self.op.node, self.number)


class Term(NamedTuple):
    """A scalar of the graph, and its coefficient in the loss."""

    edge: GradientEdge
    coefficient: float


class Graph:
    """The ops between the chosen parameters and a loss that is a weighted sum of ``terms``.

    Attributes:
        ops: Each after all that feed it.
        leaves: For each parameter, its op; None if the loss does not depend on it.
        owner: The loss, if nothing else holds it. A custom function's node does not keep itself
            alive, and lives only as long as what follows it.
    """

    def __init__(self, terms: Sequence[Term], params: Sequence[Tensor]) -> None:
        self.params = list(params)
        self.owner: Tensor | None = None
        self.leaves: list[Op | None] = [None] * len(params)
        self.of_node: dict[Any, Op] = {}
        places = {id(p): k for k, p in enumerate(params)}
        for node, following in upstream_first(term.edge.node for term in terms):
            op = Op(node)
            if (place := places.get(id(leaf_of(node)))) is not None:
                op.depends, self.leaves[place] = 1 << place, op
            for slot, (fed, number) in enumerate(following):
                source = self.of_node.get(fed)
                op.inputs.append(None if source is None else Port(source, number))
                if source is not None:
                    op.depends |= source.depends
                    source.consumers.append((op, slot))
            if op.depends:
                self.of_node[node] = op
        self.ops = list(self.of_node.values())
        self.terms = [term for term in terms if term.edge.node in self.of_node]
        for op in reversed(self.ops):
            op.top = self.under_top(op) and op.is_linear()

    def __del__(self) -> None:
        # Ops refer to each other, which would keep the activations until the next collection.
        for op in self.of_node.values():
            op.consumers = []

    @staticmethod
    def under_top(op: Op) -> bool:
        """Whether the loss is piecewise linear in the outputs of ``op``."""
        return all(consumer.top for consumer, _ in op.consumers)

    def curved(self, exclude: Collection[Op] = ()) -> int:
        """Bit mask of the parameters whose Hessian block may be nonzero.

        The ops in ``exclude`` are treated as linear.
        """
        mask = 0
        for op in self.ops:
            if op not in exclude:
                mask |= op.curved()
        return mask

    def last_nonlinear(self) -> list[Op]:
        """The ops that are the last nonlinear step on every way from them to the loss."""
        ops = (op for op in self.ops if not op.top and op.kind != "AccumulateGrad")
        return [op for op in ops if self.under_top(op)]

    def seeds(self) -> tuple[list[GradientEdge], list[Tensor]]:
        """The roots and cotangents of a backward pass from the loss."""
        edges = [term.edge for term in self.terms]
        return edges, [filled(edge, coefficient) for edge, coefficient in self.terms]

    def bytes(self) -> int:
        """About how much the graph holds."""
        return bytes_of(self.ops)

    def sweep(
        self,
        roots: Sequence[Any],
        cotangents: Sequence[Tensor],
        ops: Collection[Op],
        receive: Callable[[Op, Tensor], None],
        params: Sequence[Tensor] = (),
    ) -> list[Tensor | None]:
        """One backward pass, which hands ``receive`` the gradient at the output of each of ``ops``.

        Gradients are handed over as they arise, so that they need not all be held. An op that the
        pass does not reach gets no call. Returns the gradients of ``params``.
        """
        # A node runs, and calls its hook, only on the way to something that was asked for.
        on_the_way: set[Op] = set()
        for op in self.ops:
            if any(port and (port.op in ops or port.op in on_the_way) for port in op.inputs):
                on_the_way.add(op)
        last = [op for op in ops if op not in on_the_way]

        def hook(op: Op, grads: tuple[Tensor | None, ...]) -> None:
            if grads[0] is not None:
                receive(op, grads[0])

        hooked = (op for op in ops if op in on_the_way)
        handles = [op.node.register_prehook(functools.partial(hook, op)) for op in hooked]
        try:
            found = backward(roots, cotangents, [*(Port(op, 0).edge for op in last), *params])
        finally:
            for handle in handles:
                handle.remove()
        for op, grad in zip(last, found, strict=False):
            hook(op, (grad,))
        return found[len(last) :]


def bytes_of(ops: Collection[Op]) -> int:
    """The size of the outputs of those ops that make new tensors."""
    views = RESHAPES | TRANSPOSES | {"AccumulateGrad"}
    return sum(
        math.prod(shape) * op.dtypes[0].itemsize
        for op in ops
        if op.kind not in views
        for shape in op.shapes
    )


def filled(edge: GradientEdge, value: float) -> Tensor:
    """A constant tensor like the one at ``edge``."""
    like = outputs_of(edge.node)[edge.output_nr]
    return torch.full(like.shape, value, dtype=like.dtype, device=like.device)


def backward(
    roots: Sequence[Any], cotangents: Sequence[Tensor], inputs: Sequence[Any]
) -> list[Tensor | None]:
    """Gradients that keep the graph, and that have a graph of their own if grad is enabled."""
    if not roots or not inputs:
        return [None] * len(inputs)
    try:
        grads = torch.autograd.grad(
            roots,
            inputs,
            cotangents,
            retain_graph=True,
            create_graph=torch.is_grad_enabled(),
            allow_unused=True,
        )
    except RuntimeError as error:
        if "not implemented" not in str(error) or "derivative for" not in str(error):
            raise
        raise RuntimeError(
            f"The loss uses an operation that PyTorch cannot differentiate twice ({error}). "
            "Write it in elementary operations, or choose params= that come after it."
        ) from error
    return list(grads)


def graph_of(output: Tensor, params: Sequence[Tensor]) -> Graph:
    return Graph([Term(get_gradient_edge(output), 1.0)] if output.requires_grad else [], params)


@contextlib.contextmanager
def holding(ops: Sequence[Op]) -> Iterator[None]:
    """Stop backward passes at some ops. With no gradient to pass on, those behind do no work."""
    with contextlib.ExitStack() as stack:
        for op in ops:
            stack.enter_context(op.node.register_prehook(lambda grads: (None,) * len(grads)))
        yield
