"""The rules of linear ops that move, pick or add up entries."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_randnla.autograd.graph import Port, filled
from torch_randnla.autograd.nodes import outputs_of, signed
from torch_randnla.autograd.op_table import RESHAPES
from torch_randnla.autograd.tangents.terms import Rule, Task, Terms

#: Maps the tangent of an op's only input to that of its output, or of each of its outputs.
_Move = Callable[[Tensor], Tensor | Sequence[Tensor]]


def _reshape(task: Task) -> _Move:
    if task.op.kind == "ToCopy":
        like = outputs_of(task.op.node)[0]
        return lambda t: t.to(like.device, like.dtype)
    shape = (-1, *task.op.shapes[0])
    return lambda t: t.reshape(shape)


def _transpose(task: Task) -> _Move:
    op = task.op
    if op.kind == "Permute":
        order = [0, *map(task.axis, op.saved("dims"))]
        return lambda t: t.permute(order)
    first, second = (0, -1) if op.kind == "T" else (op.saved("dim0"), op.saved("dim1"))
    first, second = task.axis(first), task.axis(second)
    return lambda t: t.transpose(first, second)


def _slice(task: Task) -> _Move:
    op, axis = task.op, task.axis(task.op.saved("dim"))
    step, whole = op.saved("step"), task.port(0).shape[axis]
    start = slice(signed(op.saved("start") or 0), None).indices(whole)[0]
    length = (op.shapes[0][axis] - 1) * step + 1
    where: Any = (..., slice(start, start + length, step), *[slice(None)] * (-1 - axis))
    return lambda t: t[where]


def _select(task: Task) -> _Move:
    axis, index = task.axis(task.op.saved("dim")), signed(task.op.saved("index"))
    return lambda t: t.select(axis, index)


def _split(task: Task) -> _Move:
    axis = task.axis(task.op.saved("dim"))
    if task.op.kind == "Unbind":
        return lambda t: t.unbind(axis)
    sizes = [shape[axis] for shape in task.op.shapes]
    return lambda t: t.split(sizes, axis)


def _reduce(task: Task) -> _Move:
    op, given = task.op, task.port(0).shape
    dims = (op.saved("dim") if op.has("dim") else None) or range(len(given))
    axes, shape, dtype = list(map(task.axis, dims)), (-1, *op.shapes[0]), Port(op, 0).dtype
    reduce = torch.sum if op.kind == "Sum" else torch.mean
    return lambda t: reduce(t, axes, dtype=dtype).reshape(shape)


def _roll(task: Task) -> _Move | None:
    axes = list(map(task.axis, task.op.saved("dims")))
    shifts = list(map(signed, task.op.saved("shifts")))
    return (lambda t: t.roll(shifts, axes)) if axes else None


def _pad(task: Task) -> _Move:
    widths = list(map(signed, task.op.saved("pad")))
    return (lambda t: F.pad(t, widths)) if any(widths) else (lambda t: t)


def _index(task: Task) -> _Move | None:
    indices = task.op.saved("indices")
    used = [k for k, index in enumerate(indices) if index is not None]
    # Indices that are not side by side put their axes first, ahead of the probes'.
    if used[-1] - used[0] >= len(used):
        return None
    if len(used) == 1 and (index := indices[used[0]]).dtype == torch.long:
        axis, shape = used[0] + 1, (-1, *task.op.shapes[0])
        flat = index.flatten() % task.port(0).shape[used[0]]
        return lambda t: t.index_select(axis, flat.to(t.device)).reshape(shape)
    where = (slice(None), *(slice(None) if index is None else index for index in indices))
    return lambda t: t[where]


def _gather(task: Task) -> _Move:
    axis, index = task.axis(task.op.saved("dim")), task.op.saved("index")
    if task.op.kind == "IndexSelect":
        return lambda t: t.index_select(axis, index)
    return lambda t: t.gather(axis, index.expand(len(t), *index.shape))


def _embedding(task: Task) -> _Move | None:
    op = task.op
    ids, shape = op.saved("indices").flatten(), (-1, *op.shapes[0])
    if op.saved("scale_grad_by_freq"):
        return None
    if (padding := signed(op.saved("padding_idx"))) < 0:
        return lambda t: t.index_select(1, ids).view(shape)
    kept = (ids != padding)[:, None]
    return lambda t: t.index_select(1, ids).mul_(kept).view(shape)


def _max_pool(task: Task) -> _Move:
    winners, shape = task.op.saved("result1").flatten(-2), (-1, *task.op.shapes[0])
    return lambda t: t.flatten(-2).gather(-1, winners.expand(len(t), *winners.shape)).view(shape)


_MOVES: dict[str, Callable[[Task], _Move | None]] = {
    **dict.fromkeys(RESHAPES, _reshape),
    **dict.fromkeys(("T", "Transpose", "Permute"), _transpose),
    **dict.fromkeys(("Split", "SplitWithSizes", "Unbind"), _split),
    **dict.fromkeys(("UnsafeSplit", "UnsafeSplitWithSizes"), _split),
    **dict.fromkeys(("Sum", "Mean"), _reduce),
    **dict.fromkeys(("IndexSelect", "Gather"), _gather),
    "Slice": _slice,
    "Select": _select,
    "Roll": _roll,
    "ConstantPadNd": _pad,
    "Index": _index,
    "Embedding": _embedding,
    "MaxPool2DWithIndices": _max_pool,
}


def move_rule(task: Task) -> Rule | None:
    """The rule of an op with one input, if it is among those above."""
    scalar = not task.port(task.slots[0]).shape and task.op.kind not in RESHAPES
    if task.op.kind not in _MOVES or scalar or (move := _MOVES[task.op.kind](task)) is None:
        return None

    def rule(tangents: Mapping[int, Tensor], terms: Terms) -> Sequence[Tensor]:
        moved = move(tangents[0])
        return (moved,) if isinstance(moved, Tensor) else moved

    return rule


def join_rule(task: Task) -> Rule:
    """The rule of ``cat`` and ``stack``."""
    op, out = task.op, Port(task.op, 0)
    axis, join = task.axis(op.saved("dim"), len(out.shape)), getattr(torch, op.kind.lower())
    if len(task.slots) == len(op.inputs):
        return lambda tangents, terms: (join(list(tangents.values()), axis),)
    # The sizes of constant inputs are not among the saved fields, but the backward step has them.
    pieces = op.node(filled(out.edge, 0.0))
    zeros = {k: x for k, x in enumerate(pieces) if math.prod(x.shape)}

    def rule(tangents: Mapping[int, Tensor], terms: Terms) -> Sequence[Tensor]:
        probes = len(tangents[task.slots[0]])
        parts = [tangents.get(k, x.expand(probes, *x.shape)) for k, x in zeros.items()]
        return (join(parts, axis).to(out.dtype),)

    return rule


def index_add_rule(task: Task) -> Rule | None:
    op, shape = task.op, task.op.shapes[0]
    if 1 not in task.slots or not task.port(1).shape:
        return None
    axis, index, alpha = task.axis(op.saved("dim")), op.saved("index"), op.coefficient()

    def rule(tangents: Mapping[int, Tensor], terms: Terms) -> Sequence[Tensor]:
        source = tangents[1]
        base = tangents[0].clone() if 0 in tangents else source.new_zeros(len(source), *shape)
        return (base.index_add_(axis, index, source, alpha=alpha),)

    return rule
