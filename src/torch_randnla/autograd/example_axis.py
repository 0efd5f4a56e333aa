"""Proving from the graph which entries of a tensor belong to which example.

A tensor has *stride* s if the entry at row-major position k reaches the loss only through example
(k // s) % n. That covers batch-first and time-first layouts, and examples folded into one axis
with tokens or attention heads. Strides pass from the loss towards the parameters. A tensor that
reaches several examples, or passes through an unknown op, has none.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torch_randnla.autograd.graph import Graph, Op, Port
from torch_randnla.autograd.nodes import signed
from torch_randnla.autograd.op_table import (
    ELEMENTWISE,
    LOSSES,
    RESHAPES,
)

Shape = tuple[int, ...]


@dataclass(frozen=True)
class ExampleAxis:
    """Entry j along ``axis`` belongs to example (j // run) % count."""

    axis: int
    run: int
    count: int

    def split(self, x: Tensor) -> Tensor:
        """A view of ``x`` with the examples on a new first axis, and two axes for the old one."""
        return x.unflatten(self.axis, (-1, self.count, self.run)).movedim(self.axis + 1, 0)

    def join(self, x: Tensor) -> Tensor:
        """The inverse of `split`."""
        return x.movedim(0, self.axis + 1).flatten(self.axis, self.axis + 2)

    def totals(self, x: Tensor) -> Tensor:
        """The sum of each example's entries."""
        x = self.split(x)
        return x.sum(tuple(range(1, x.ndim)))

    def spread(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        """Each example's number at its entries, to broadcast against a tensor of this shape."""
        along = values[:, None].expand(shape[self.axis] // (self.count * self.run), -1, self.run)
        return along.reshape(-1, *[1] * (len(shape) - self.axis - 1))


def locate(shape: Shape, stride: int, count: int) -> ExampleAxis | None:
    """The one axis along which the example changes, if there is one."""
    after = 1
    for axis in reversed(range(len(shape))):
        if stride % after == 0 and shape[axis] % (stride // after * count) == 0:
            return ExampleAxis(axis, stride // after, count)
        after *= shape[axis]
    return None


def _dims(op: Op, rank: int) -> set[int]:
    """The axes along which an op acts; all of them if it names none."""
    dims = op.saved("dims") if op.has("dims") else op.saved("dim") if op.has("dim") else None
    dims = (dims,) if isinstance(dims, int) else dims
    return {signed(dim) % rank for dim in dims} if dims else set(range(rank))


def _along(op: Op, axis: int, out: Shape, given: Shape) -> int | None:
    rank = max(len(out), len(given))
    dims = _dims(op, rank)
    others = [k for k in range(rank) if k not in dims]
    if len(given) > len(out):
        return others[axis]
    if axis in dims:
        return None
    return others.index(axis) if len(given) < len(out) else axis


def _index(op: Op, axis: int, out: Shape, given: Shape) -> int | None:
    """x[arange(n), ...] picks from each example's own entries, and x[:, k] keeps the axis."""
    first = op.saved("indices")[0]
    if axis != 0:
        return None
    if first is None:
        used = [k for k, index in enumerate(op.saved("indices")) if index is not None]
        return 0 if used[-1] - used[0] == len(used) - 1 else None
    flat = all(index is None or index.ndim <= 1 for index in op.saved("indices"))
    counts_up = first.ndim == 1 and not first.is_floating_point() and first.dtype.itemsize > 1
    return 0 if flat and counts_up and first.tolist() == list(range(given[0])) else None


def _transposed_axis(op: Op, axis: int, rank: int) -> int:
    if op.kind == "Transpose":
        first, second = (signed(op.saved(name)) % rank for name in ("dim0", "dim1"))
        return {first: second, second: first}.get(axis, axis)
    return rank - 1 - axis if op.kind == "T" else signed(op.saved("dims")[axis]) % rank


def _batch_axes(op: Op, rank: int) -> int:
    """The number of leading axes of its first input that the op does not act on."""
    match op.record.axes:
        case "spatial":
            return rank - op.record.trailing
        case "pad":
            return rank - len(op.saved("pad")) // 2
        case "layer_norm":
            return rank - len(op.saved("normalized_shape"))
        case "batch_norm":
            return 0 if op.saved("training") else rank
    return int(op.record.axes == "first")


def _input_axis(op: Op, slot: int, axis: int, out: Shape, given: Shape) -> int | None:
    """The axis of an input that runs along ``axis`` of the output, entry for entry."""
    rank, axes = len(out), op.record.axes
    if axes == "matmul" and (factor := slot - op.record.factors[0][0]) >= 0:
        return axis if axis < rank - 2 or axis == rank - 2 + factor else None
    if axes in ("elementwise", "loss", "matmul"):
        return axis - rank + len(given)
    if axes == "transpose":
        return _transposed_axis(op, axis, rank)
    if axes in ("along", "index"):
        return (_along if axes == "along" else _index)(op, axis, out, given)
    return axis if slot == 0 and axis < _batch_axes(op, rank) else None


def _input_stride(op: Op, slot: int, out: Shape, stride: int, count: int) -> int | None:
    port = op.inputs[slot]
    assert port is not None
    given = port.shape
    if op.kind in RESHAPES or (op.kind in ELEMENTWISE and given == out):
        return stride
    rows = locate(out, stride, count)
    axis = None if rows is None else _input_axis(op, slot, rows.axis, out, given)
    if rows is None or axis is None or not 0 <= axis < len(given):
        return None
    if given[axis] != out[rows.axis]:
        return None
    return rows.run * math.prod(given[axis + 1 :])


def _batch_first(shape: Shape, count: int) -> int | None:
    return math.prod(shape) // count if shape and shape[0] % count == 0 else None


def _time_first(shape: Shape, count: int) -> int | None:
    if len(shape) > 2 and shape[1] == count:
        return math.prod(shape[2:])
    if shape and shape[0] % count == 0:
        return math.prod(shape[1:])
    return math.prod(shape[2:]) if len(shape) > 1 and shape[1] == count else None


_Guess = Callable[[Shape, int], int | None]


class ExampleLayout:
    """The strides that follow from one guess at where the loss keeps its ``count`` examples.

    Any guess is safe: where the loss is linear, its terms may be grouped at will.
    """

    def __init__(self, graph: Graph, count: int, guess: _Guess) -> None:
        self.count = count
        self.strides: dict[Port, int | None] = {}
        for op in reversed(graph.ops):
            if not op.top and op.kind != "AccumulateGrad":
                self._pass_through(op, guess)

    def _pass_through(self, op: Op, guess: _Guess) -> None:
        shapes = op.shapes
        if Graph.under_top(op):
            if op.kind in LOSSES:
                shapes = [tuple(op.saved("self").shape)]
            self.strides[Port(op, 0)] = guess(shapes[0], self.count)
            for number in range(1, len(shapes)):
                self.strides[Port(op, number)] = guess(shapes[number], self.count)
        for number, out in enumerate(shapes):
            if (op, number) not in self.strides:
                continue
            stride = self.strides[Port(op, number)] if all(out) else None
            for slot, port in enumerate(op.inputs):
                if port is not None:
                    found = stride and _input_stride(op, slot, out, stride, self.count)
                    if self.strides.setdefault(port, found) != found:
                        self.strides[port] = None

    def examples(self, port: Port) -> ExampleAxis | None:
        stride = self.strides.get(port)
        return locate(port.shape, stride, self.count) if stride else None


def candidate_layouts(graph: Graph, counts: Sequence[int]) -> Iterable[ExampleLayout]:
    """Layouts for each likely number of examples, the usual one first."""
    for count in dict.fromkeys(counts):
        if count > 1:
            yield ExampleLayout(graph, count, _batch_first)
            yield ExampleLayout(graph, count, _time_first)
