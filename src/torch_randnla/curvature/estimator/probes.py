"""The probes of one draw, as the moves that they make in a forward sweep.

A probe costs a product with each weight. Further probes are had for almost nothing by flipping the
signs of a layer's output features, which is the same as flipping rows of its probe. They share only
the terms within one row, a small part of the variance. Their mean is one sample, so that the error
bar has that part too.
"""

import contextlib
import functools
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_randnla.autograd.graph import Op, Port
from torch_randnla.autograd.op_table import MATMULS
from torch_randnla.autograd.tangents.sweep import Move
from torch_randnla.autograd.weight_blocks import ElementwiseBlock, MatrixBlock, WeightBlock
from torch_randnla.autograd.weight_uses import ConvolutionUse, ElementwiseUse, WeightUse


def broadcast_shape(use: ElementwiseUse) -> tuple[int, ...]:
    """The shape of the weight against the op's output."""
    axis = use.examples.axis
    return (*use.shape[1 : axis + 1], *use.shape[axis + 2 :])


def _feature_axis(use: WeightUse) -> int | None:
    """An axis of the output, counted from the end, along which no entry of the weight is shared."""
    op, rank = use.op, len(use.op.shapes[0])
    if isinstance(use, ElementwiseUse):
        sizes = broadcast_shape(use)
        return next((k - rank for k in reversed(range(rank)) if sizes[k] > 1), None)
    if isinstance(use, ConvolutionUse):
        return 1 - rank
    on_right = op.kind in MATMULS and use.slot == op.record.factors[1][0]
    return -1 if on_right or getattr(use, "one_hot", False) else None


class Features(NamedTuple):
    """The features whose signs are flipped, at the same ops. Blocks that agree share the flips."""

    ops: frozenset[Op]
    axis: int
    size: int


def flipped_features(block: WeightBlock, uses: Sequence[WeightUse]) -> Features | None:
    """The features of a block, if flipping one means the same at each of these uses."""
    if isinstance(block, MatrixBlock):
        alike = len({use in block.transposed for use in uses}) == 1
    else:
        shapes = {broadcast_shape(u) if isinstance(u, ElementwiseUse) else None for u in uses}
        alike = isinstance(block, ElementwiseBlock) and len(shapes) == 1
    axes = set(map(_feature_axis, uses))
    if not alike or len(axes) != 1 or (axis := axes.pop()) is None:
        return None
    sizes = {use.op.shapes[0][axis] for use in uses}
    ops = frozenset(use.op for use in uses)
    return Features(ops, axis, sizes.pop()) if len(sizes) == 1 else None


class BlockProbe:
    """One probe of a block, with the tangents of its uses, which are found when first needed."""

    def __init__(self, block: WeightBlock, probe: Any, with_graph: Collection[WeightUse]) -> None:
        self.block, self.probe, self._with_graph = block, probe, with_graph
        self.tangents: dict[WeightUse, Tensor] = {}

    def tangent(self, use: WeightUse) -> Tensor:
        if use in self.tangents:
            return self.tangents[use]
        with torch.enable_grad() if use in self._with_graph else contextlib.nullcontext():
            tangent = self.block.tangent(use, self.probe)
        if self.block.needs_tangents or use in self._with_graph:
            self.tangents[use] = tangent
        return tangent


class Wave:
    """The probes that one sweep carries.

    Attributes:
        size: Their number.
        of_block: For each block one probe, which the others flip, or a probe of its own for each.
        flips: The signs for each set of features, of shape (size, features).
        signs: For the leaf of each parameter without blocks, its probes.
    """

    def __init__(
        self,
        size: int,
        of_block: Mapping[WeightBlock, Sequence[BlockProbe]],
        features: Mapping[WeightBlock, Features | None],
        flips: Mapping[Features, Tensor],
        signs: Mapping[Port, Tensor],
    ) -> None:
        self.size, self.of_block, self.features = size, of_block, features
        self.flips, self.signs = flips, signs

    def flips_of(self, block: WeightBlock, rank: int) -> Tensor | None:
        """A block's flips, to broadcast against the tangent of an output of this rank."""
        features = self.features[block]
        if features is None or features not in self.flips:
            return None
        axis = features.axis
        return self.flips[features].view(
            -1, *[1] * (rank + axis), features.size, *[1] * (-1 - axis)
        )

    def move(self, block: WeightBlock, use: WeightUse) -> Move:
        probes, shape = self.of_block[block], use.op.shapes[0]
        if len(probes) > 1:
            return torch.stack([probe.tangent(use).expand(shape) for probe in probes]), None
        return probes[0].tangent(use), self.flips_of(block, len(shape))

    def moves(
        self, uses: Sequence[tuple[WeightBlock, WeightUse]], kept: dict[Hashable, Tensor] | None
    ) -> list[Move]:
        """The moves at one op. ``kept`` holds their sums from one wave of a draw to the next."""
        block, use = uses[0]
        flips = self.flips_of(block, len(use.op.shapes[0]))
        shared = all(self.features[other] == self.features[block] for other, _ in uses)
        if kept is None or flips is None or not shared:
            return [self.move(*pair) for pair in uses]
        if use.op not in kept:
            kept[use.op] = functools.reduce(torch.add, (self.move(*pair)[0] for pair in uses))
        return [(kept[use.op], flips)]
