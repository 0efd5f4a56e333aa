"""Where the entries of a block's weight lie in the parameter of which it is a part."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.autograd.examples import numbers
from torch_randnla.autograd.graph import Port
from torch_randnla.autograd.op_table import SELECTIONS, TRANSPOSES
from torch_randnla.autograd.owners import selected_range
from torch_randnla.autograd.strides import transposed_axis
from torch_randnla.autograd.weight_blocks import MatrixBlock, WeightBlock

#: The size and stride of some axes, the outermost first.
Axes = tuple[tuple[int, int], ...]


class Frame(NamedTuple):
    """A matrix whose entries lie at regular strides in a flattened parameter."""

    parameter: int
    start: int
    rows: Axes
    columns: Axes

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(n for n, _ in self.rows), math.prod(n for n, _ in self.columns)

    @property
    def T(self) -> "Frame":
        return self._replace(rows=self.columns, columns=self.rows)

    def first_column(self) -> Tensor:
        """The places of the entries in the first column."""
        steps = (numbers(size) * stride for size, stride in self.rows)
        return functools.reduce(
            lambda x, y: (x[:, None] + y).flatten(), steps, numbers(1) + self.start
        )

    def view(self, flat: Tensor) -> Tensor:
        """The matrix with all its axes, in each row of a stack of flattened parameters."""
        axes = self.rows + self.columns
        sizes, strides = (n for n, _ in axes), (s * flat.stride(1) for _, s in axes)
        start = flat.storage_offset() + self.start * flat.stride(1)
        return flat.as_strided((len(flat), *sizes), (flat.stride(0), *strides), start)


def _leaf(port: Port, parameter: int) -> tuple[Port, list[Port]]:
    """The parameter's own port, and the tensors between it and ``port``."""
    chain = []
    while port.op.ports:
        chain.append(port)
        port = next(given for given in port.op.ports if given.op.depends >> parameter & 1)
    return port, chain[::-1]


def _rearranged(x: Tensor, port: Port) -> Tensor:
    op = port.op
    if op.kind in TRANSPOSES:
        return x.permute([transposed_axis(op, axis, x.ndim) for axis in range(x.ndim)])
    if op.kind in SELECTIONS:
        dim, kept = selected_range(op, port.number)
        x = x[(*[slice(None)] * dim, slice(kept.start, kept.stop, kept.step))]
    return x.view(port.shape) if x.is_meta else x.reshape(port.shape)


def places_of(block: WeightBlock, device: torch.device) -> Tensor | None:
    """The place of each entry of ``block.weight``; None if they are all, in their own order."""
    leaf, chain = _leaf(block.weight, block.parameter)
    moves = TRANSPOSES | SELECTIONS | {"Embedding"}
    if not any(port.op.kind in moves for port in chain):
        return None
    x = torch.arange(math.prod(leaf.shape), device=device).view(leaf.shape)
    for port in chain:
        x = x[port.op.saved("indices")] if port.op.kind == "Embedding" else _rearranged(x, port)
    return x


def strided_weight(block: WeightBlock) -> Tensor | None:
    """A tensor without data that has the strides of ``block.weight``, if strides describe it."""
    leaf, chain = _leaf(block.weight, block.parameter)
    if any(port.op.kind == "Embedding" for port in chain):
        return None
    try:
        return functools.reduce(_rearranged, chain, torch.empty(leaf.shape, device="meta"))
    except RuntimeError:
        return None


def _axes(x: Tensor, which: list[int]) -> Axes:
    return tuple((x.shape[axis], x.stride(axis)) for axis in which if x.shape[axis] > 1)


def vector_frame(block: WeightBlock) -> Frame | None:
    """The frame of a block's weight as one column."""
    if (x := strided_weight(block)) is None:
        return None
    return Frame(block.parameter, int(x.storage_offset()), _axes(x, list(range(x.ndim))), ())


def matrix_frame(block: MatrixBlock) -> Frame | None:
    """The frame of the matrix whose factors the block gives."""
    if (x := strided_weight(block)) is None:
        return None
    columns = block.uses[0].column_axes()
    rows = [axis for axis in range(x.ndim) if axis not in columns]
    return Frame(block.parameter, int(x.storage_offset()), _axes(x, rows), _axes(x, columns))
