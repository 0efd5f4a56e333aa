"""The examples of a batch: how many there are, and picking some of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from torch_randnla.curvature.nests import children, leaves_of, rebuilt, tensors_of


def shape_of(x: Any) -> tuple[int, ...]:
    """The shape of a tensor or array, as far as it is regular; empty for all else."""
    if isinstance(x, Tensor) and x.is_nested:
        return (x.size(0),)
    return tuple(x.shape) if isinstance(x, Tensor | np.ndarray) else ()


def _shapes(value: Any) -> list[tuple[int, ...]]:
    return [shape for x in tensors_of(value) or leaves_of(value) if (shape := shape_of(x))]


def _lists_examples(value: Any) -> bool:
    """Whether a list plainly has an item for each example: texts, records or ragged tensors."""
    if not isinstance(value, tuple | list) or hasattr(value, "_fields") or not value:
        return False
    first = value[0]
    if any(type(item) is not type(first) for item in value):
        return False
    if isinstance(first, Tensor):
        shapes = [shape_of(x) for x in value]
        alike = len({(x.ndim, x.dtype) for x in value}) == 1
        return alike and len({shape[:1] for shape in shapes}) > 1
    if isinstance(first, dict):
        return all(item.keys() == first.keys() for item in value) and len(value) > 1
    return isinstance(first, str | bytes | int | float)


def _is_list_of_examples(batch: Any) -> bool:
    """Whether a whole batch lists examples. Its tensors are fields if it could be (x, ..., y)."""
    if not _lists_examples(batch):
        return False
    ends = {shape_of(batch[0])[:1], shape_of(batch[-1])[:1]}
    return not isinstance(batch[0], Tensor) or (len(batch) > 2 and len(ends) > 1)


def _listed_count(batch: Any) -> int | None:
    """The number of examples of a batch that keeps them in lists and not along an axis."""
    fields = list((children(batch) or {}).values())
    if _is_list_of_examples(batch):
        return len(batch)
    lists = [x for x in fields if isinstance(x, tuple | list)]
    if _shapes([x for x in fields if not isinstance(x, tuple | list)]):
        return None
    if listed := [x for x in lists if _lists_examples(x)]:
        return len(listed[0]) if not _shapes(lists) or len(set(map(len, lists))) == 1 else None
    return None


def _stated_count(batch: Any) -> int | None:
    """The number of examples of a batch whose tensors cannot be seen."""
    for name in ("num_graphs", "batch_size"):
        if isinstance(count := getattr(batch, name, None), int):
            return count
    sized = hasattr(batch, "__len__") and not isinstance(batch, str | bytes | dict)
    return len(batch) if sized and not isinstance(batch, Tensor | np.ndarray) else None


def example_counts(batch: Any) -> list[int]:
    """The sizes that may be the number of examples in a batch, the likeliest first."""
    if (listed := _listed_count(batch)) is not None:
        return [listed]
    if not (shapes := _shapes(batch)):
        stated = _stated_count(batch)
        return [1 if stated is None else stated]
    # A time-first input has its examples on the second axis, and its target often on the first.
    ends = [shapes[-1], shapes[0]] if isinstance(batch, tuple | list) else [shapes[0]]
    return [shape[0] for shape in ends] + list(shapes[0][1:2])


def count_along(batch: Any, axis: int) -> int:
    """The number of examples, if they lie along this axis of the batch's inputs."""
    if axis and (wide := [shape for shape in _shapes(batch) if len(shape) > 1]):
        return wide[0][1]
    return example_counts(batch)[0]


def _axis_of(x: Any, count: int, axis: int) -> int | None:
    """The axis of a tensor that has the examples. Labels beside time-first inputs have no time."""
    shape = shape_of(x)
    return next((k for k in dict.fromkeys((axis, 0)) if shape[k : k + 1] == (count,)), None)


@torch.enable_grad()  # The curvature may be wanted in this very input.
def _select(x: Any, axis: int, examples: Tensor) -> Any:
    if isinstance(x, np.ndarray):
        return x.take(examples.tolist(), axis)
    if x.is_nested:
        rows = x.unbind()
        return torch.nested.as_nested_tensor([rows[k] for k in examples.tolist()], layout=x.layout)
    index = examples.to(x.device)
    if x.layout in (torch.strided, torch.sparse_coo):
        return x.index_select(axis, index)
    # The compressed layouts have no index_select.
    picked = x.to_sparse_coo().index_select(axis, index).coalesce()
    blocked = x.layout in (torch.sparse_bsr, torch.sparse_bsc)
    return picked if blocked else picked.to_sparse(layout=x.layout)


def _is_column(value: Any, count: int, axis: int) -> bool:
    """Whether a list has an item for each example, and not fields that each hold all examples."""
    if not isinstance(value, tuple | list) or hasattr(value, "_fields") or len(value) != count:
        return False
    if _lists_examples(value):
        return True
    return not any(_axis_of(x, count, axis) is not None for x in leaves_of(value))


def take(batch: Any, examples: Tensor, axis: int = 0) -> Any:
    """The batch of these examples, if ``axis`` holds them. Callers check what comes of it."""
    count = count_along(batch, axis)
    listed = _listed_count(batch) is not None

    def pick(value: Any, top: bool = False) -> Any:
        if isinstance(value, PackedSequence):
            return value
        if top:
            column = _is_list_of_examples(value)
        else:
            whole = listed and isinstance(value, tuple | list) and len(value) == count
            column = whole or _is_column(value, count, axis)
        if column:
            return type(value)(value[k] for k in examples.tolist())
        if (items := children(value)) is not None:
            return rebuilt(value, {key: pick(item) for key, item in items.items()})
        along = _axis_of(value, count, axis)
        return value if along is None else _select(value, along, examples)

    return pick(batch, top=True)


def can_take(batch: Any, axis: int) -> bool:
    """Whether `take` finds examples along this axis of a batch."""
    if _listed_count(batch) is not None:
        return axis == 0
    shapes, count = _shapes(batch), count_along(batch, axis)
    if not axis:
        return bool(shapes)
    fits = all(count in shape[:2] for shape in shapes)
    return fits and any(len(shape) > 1 for shape in shapes)


def left_whole(batch: Any, axis: int) -> list[Any]:
    """The tensors that `take` does not cut, but for those that broadcast over the examples."""
    if _listed_count(batch) is not None:
        return []
    count = count_along(batch, axis)
    shaped = [x for x in leaves_of(batch) if shape_of(x)[:1] not in ((), (1,))]
    return [x for x in shaped if _axis_of(x, count, axis) is None]


def split_axis(first: Any, second: Any) -> int | None:
    """The axis along which two batches are neighbouring views of one tensor, if they are."""
    for x, y in zip(tensors_of(first), tensors_of(second), strict=False):
        if any(t.layout != torch.strided or t.is_nested or t.ndim < 2 for t in (x, y)):
            continue
        if x.stride() == y.stride() and x.untyped_storage() is y.untyped_storage():
            step = y.storage_offset() - x.storage_offset()
            axes = [k for k in (0, 1) if step and step == x.shape[k] * x.stride(k)]
            return axes[0] if axes else None
    return None


def short_axis(batches: Sequence[Any]) -> int | None:
    """The one axis along which the last batch is short of the others, which are all alike."""
    ends = [next((s[:2] for s in _shapes(batch) if len(s) > 1), ()) for batch in batches]
    if len(ends) < 2 or len(set(ends[:-1])) > 1 or not all(ends):
        return None
    axes = [k for k in (0, 1) if ends[-1][k] != ends[0][k]]
    return axes[0] if len(axes) == 1 and ends[-1][axes[0]] < ends[0][axes[0]] else None
