"""How examples that take regular turns pass from an op's output to its inputs.

A tensor has *stride* s if the entry at row-major position k reaches the loss only through example
(k // s) % n. That covers batch-first and time-first layouts, and examples folded into one axis
with tokens or attention heads, and it takes no tensor arithmetic.
"""

import math

from torch_randnla.autograd.examples import Shape, locate
from torch_randnla.autograd.graph import Op
from torch_randnla.autograd.nodes import signed
from torch_randnla.autograd.op_table import ELEMENTWISE, RESHAPES


def acted_axes(op: Op, rank: int) -> set[int]:
    """The axes along which an op acts; all of them if it names none."""
    dims = op.saved("dims") if op.has("dims") else op.saved("dim") if op.has("dim") else None
    dims = (dims,) if isinstance(dims, int) else dims
    return {signed(dim) % rank for dim in dims} if dims else set(range(rank))


def _along(op: Op, axis: int, out: Shape, given: Shape) -> int | None:
    rank = max(len(out), len(given))
    dims = acted_axes(op, rank)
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


def transposed_axis(op: Op, axis: int, rank: int) -> int:
    if op.kind == "Transpose":
        first, second = (signed(op.saved(name)) % rank for name in ("dim0", "dim1"))
        return {first: second, second: first}.get(axis, axis)
    return rank - 1 - axis if op.kind == "T" else signed(op.saved("dims")[axis]) % rank


def batch_axes(op: Op, rank: int) -> int:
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
        return transposed_axis(op, axis, rank)
    if axes in ("along", "index"):
        return (_along if axes == "along" else _index)(op, axis, out, given)
    return axis if slot == 0 and axis < batch_axes(op, rank) else None


def input_stride(op: Op, slot: int, out: Shape, stride: int, count: int) -> int | None:
    """The stride of an input for that of an output; None if no stride is proved."""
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
