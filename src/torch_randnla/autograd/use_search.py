"""Finding the ops that take a weight, and which kind of use each makes of it."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.autograd.examples import ExampleAxis, Examples, Rows, Shape
from torch_randnla.autograd.graph import Op, Port, backward, filled
from torch_randnla.autograd.nodes import outputs_of
from torch_randnla.autograd.op_table import (
    BATCH_NORMS,
    COPIES,
    MATMULS,
    RESHAPES,
    SELECTIONS,
    TRANSPOSES,
)
from torch_randnla.autograd.weight_uses import (
    SLOPED,
    ConvolutionUse,
    ElementwiseUse,
    EmbeddingUse,
    LinearUse,
    ProductUse,
    ScatteredUse,
    SparseUse,
    WeightUse,
)


def copied_entries(out: Port, slot: int) -> Tensor | None:
    """For an op in COPIES: which entry of an input each entry of ``out`` is, or -1 for none."""
    op, given = out.op, out.op.inputs[slot]
    assert given is not None
    size = math.prod(given.shape)
    if given.dtype.is_complex or size * torch.finfo(given.dtype).eps > 1:
        return None
    with torch.enable_grad():
        grads = [filled(Port(op, number).edge, 0.0) for number in range(len(op.shapes))]
        u = grads[out.number].requires_grad_()
        pulled = op.vjp(grads)[slot]
    if pulled is None or not pulled.requires_grad or pulled.layout != torch.strided:
        return None
    labels = torch.arange(1, size + 1, dtype=pulled.dtype, device=pulled.device)
    with torch.no_grad():
        (copies,) = backward([pulled], [labels.view(given.shape)], [u])
    return None if copies is None else copies.long() - 1


def is_reshape(op: Op) -> bool:
    """Whether the op's output holds the entries of its input in the same order."""
    if op.kind == "Expand":
        return math.prod(op.shapes[0]) == math.prod(op.ports[0].shape)
    return op.kind in RESHAPES


def _swaps_axes(op: Op) -> bool:
    if op.kind == "Permute":
        return op.saved("dims")[0] % 2 == 1
    return op.kind == "T" or (op.saved("dim0") + op.saved("dim1")) % 2 == 1


class Consumer(NamedTuple):
    """An op that takes a weight in ``slot``, perhaps reshaped, or as a ``transposed`` matrix."""

    op: Op
    slot: int
    transposed: bool


def consumers_behind_views(
    port: Port, skip: Callable[[Op], bool], transposed: tuple[int, ...] | None = None
) -> Iterator[Consumer | None]:
    """The ops that take a weight, found through reshapes and the transposes of a matrix.

    None stands for one that takes the entries in another order, or for the end of the graph.
    ``transposed`` is the shape into which an earlier op has transposed the weight.
    """
    if not port.op.consumers:
        yield None
    for op, slot in port.op.consumers:
        if op.inputs[slot] != port or skip(op):
            continue
        out, of_matrix = Port(op, 0), op.kind in TRANSPOSES and len(port.shape) == 2
        if is_reshape(op) or (of_matrix and not _swaps_axes(op)):
            yield from consumers_behind_views(out, skip, transposed)
        elif transposed not in (None, port.shape[-2:]):
            yield None
        elif of_matrix:
            yield from consumers_behind_views(out, skip, None if transposed else out.shape)
        else:
            yield Consumer(op, slot, transposed is not None)


def _broadcast_shape(op: Op, slot: int, weight: Port) -> tuple[int, ...] | None:
    """The weight's shape against the output, if it enters elementwise."""
    rank = len(op.shapes[0])
    by_channel = op.kind in BATCH_NORMS or op.kind == "NativeGroupNorm"
    if (by_channel and slot > 0) or (op.kind == "Convolution" and slot == 2):
        return (1, *weight.shape, *[1] * (rank - 2))
    if (
        op.kind in ("Add", "Sub", "Mul", "Expand", *SLOPED)
        or (op.kind == "NativeLayerNorm" and slot > 0)
        or (op.kind in ("Addmm", "Baddbmm", "SparseAddmm") and slot == 0 and op.saved("beta") == 1)
    ):
        return (*[1] * (rank - len(weight.shape)), *weight.shape)
    return None


def _product_use(op: Op, slot: int, examples: Examples) -> WeightUse | None:
    out, on_left = op.shapes[0], slot == op.record.factors[0][0]
    if op.coefficient() != 1 or op.inputs[slot] in op.inputs[:slot] + op.inputs[slot + 1 :]:
        return None
    data = op.factor(int(on_left))
    dense = data.layout == torch.strided
    plain = dense and not on_left and math.prod(out[:-2]) == 1
    if plain and isinstance(examples, ExampleAxis) and examples.axis == len(out) - 2:
        return LinearUse(op, slot, examples)
    owners = examples.owners(out)
    if op.kind == "Mv":
        return (
            None if on_left or not dense else ProductUse(op, slot, examples, owners.expand(1, *out))
        )
    owners, rows = (owners.mT, out[-1]) if on_left else (owners, out[-2])
    if owners.shape[-1] > 1:
        return None
    owners = owners[..., 0].expand(*out[:-2], rows).reshape(-1, rows)
    if dense:
        return ProductUse(op, slot, examples, owners)
    return None if on_left or data.requires_grad else SparseUse(op, slot, examples, owners[0])


def _looked_up(op: Op) -> Tensor | None:
    """The ids, if the op takes rows of a table."""
    if op.kind == "Embedding":
        plain = not (op.saved("sparse") or op.saved("scale_grad_by_freq"))
        return op.saved("indices") if plain else None
    if op.kind == "IndexSelect" and op.saved("dim") == 0:
        return op.saved("index").flatten()
    if op.kind == "Index" and len(indices := op.saved("indices")) == 1:
        return indices[0] if indices[0].dtype.itemsize > 1 else None
    return None


def _rows(examples: Examples, axes: Iterable[int], shape: Shape) -> Rows | None:
    return next(filter(None, (examples.along(axis, shape) for axis in axes)), None)


def _entrywise_use(op: Op, slot: int, examples: Examples, weight: Port) -> WeightUse | None:
    out = op.shapes[0]
    if op.kind in COPIES and op.kind not in TRANSPOSES | SELECTIONS:
        index = copied_entries(Port(op, 0), slot)
        return None if index is None else ScatteredUse(op, slot, examples, index)
    if (shape := _broadcast_shape(op, slot, weight)) is None:
        return None
    if rows := _rows(examples, (axis for axis, size in enumerate(shape) if size == 1), out):
        return ElementwiseUse(op, slot, rows, shape)
    if op.kind == "Expand" and is_reshape(op):
        return None
    index = torch.arange(math.prod(shape), device=outputs_of(op.node)[0].device)
    return ScatteredUse(op, slot, examples, index.view(shape))


def find_use(op: Op, slot: int, examples: Examples | None) -> WeightUse | None:
    """How ``op``, whose output has these examples, uses the weight in ``slot``, if known."""
    weight = op.inputs[slot]
    if examples is None or weight is None or Port(op, 0).dtype.is_complex:
        return None
    out = op.shapes[0]
    if op.kind in (*MATMULS, "SparseAddmm", "Mv") and slot >= op.record.factors[0][0]:
        return _product_use(op, slot, examples)
    if op.kind == "Convolution" and slot == 1:
        rows = examples.along(0, out)
        return None if rows is None else ConvolutionUse(op, slot, rows)
    ids = _looked_up(op) if len(weight.shape) > 1 else None
    if ids is not None and (rows := _rows(examples, range(ids.ndim), out)):
        return EmbeddingUse(op, slot, rows, ids)
    if op.kind == "Div" and op.has("rounding_mode"):
        return None
    return _entrywise_use(op, slot, examples, weight)
