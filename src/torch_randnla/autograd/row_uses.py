"""The places in an autograd graph where each parameter meets the data, row by row.

A layer that maps a row a to a row z gives its weight the gradient Σ g ⊗ a over the rows, where g
is the gradient at z. So one backward pass to z yields the gradient of every row. `weight_uses` does
that for examples that are laid out regularly. Here a row may belong to any
residual, and a residual that contains a derivative of the network also uses each weight in the
products that autograd made for it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_randnla.autograd.examples import ExampleAxis
from torch_randnla.autograd.graph import Graph, Op, Port
from torch_randnla.autograd.op_table import (
    MATMULS,
    PRODUCTS,
)
from torch_randnla.autograd.use_search import consumers_behind_views, find_use
from torch_randnla.autograd.weight_uses import ElementwiseUse, MatrixUse, outer_products


@dataclass(frozen=True, eq=False)
class RowUse:
    """One use of a parameter, which acts on each row of some data separately.

    Attributes:
        edge: The output of the operation.
        as_rows: Turns the gradient at ``edge`` into a matrix with one row per row of the data.
        gradients: From that matrix and some indices, those rows' flat parameter gradients.
        factors: If such a gradient is an outer product: from that matrix, both factors of all.
    """

    edge: GradientEdge
    as_rows: Callable[[Tensor], Tensor]
    gradients: Callable[[Tensor, Tensor], Tensor]
    factors: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None


def _product(op: Op, on_left: bool, transposed: bool) -> RowUse | None:
    data, scale = op.factor(int(on_left)).detach(), op.coefficient()
    if data.is_complex():
        return None
    sparse = data.layout != torch.strided
    if sparse:
        data = data.to_sparse_coo()
    if on_left:
        data = data.t() if data.ndim == 2 else data[None]

    def as_rows(G: Tensor) -> Tensor:
        G = G[:, None] if G.ndim == 1 else G
        G = G.T if on_left else G
        return G if scale == 1 else G * scale

    def ordered(G: Tensor, A: Tensor) -> tuple[Tensor, Tensor]:
        return (G, A.to(G.dtype)) if on_left != transposed else (A.to(G.dtype), G)

    def gradients(G: Tensor, index: Tensor) -> Tensor:
        left, right = ordered(G[index], data.index_select(0, index).to_dense())
        return (left[:, :, None] * right[:, None, :]).flatten(1)

    factors = None if sparse else lambda G: ordered(G, data)
    return RowUse(Port(op, 0).edge, as_rows, gradients, factors)


def _elementwise(use: ElementwiseUse) -> RowUse:
    size = math.prod(use.weight.shape)

    def as_rows(G: Tensor) -> Tensor:
        if use.shape[-1] != size or G.shape[-1] != size:
            return use.gradients(G).to(G.dtype)
        # Each position is a row, since the first axis may be time and not the batch.
        factor = use.multiplier()
        return (G if isinstance(factor, float) and factor == 1 else G * factor).reshape(-1, size)

    edge = Port(use.op, 0).edge
    return RowUse(edge, as_rows, lambda G, i: G[i], lambda G: (G, G.new_ones(len(G), 1)))


def _matrix(use: MatrixUse) -> RowUse:
    """A convolution or an embedding, with one row per entry of the first axis."""

    def gradients(G: Tensor, index: Any) -> Tensor:
        left, right = use.factors(G.view(use.op.shapes[0]), index)
        left = left.to(G.dtype) if left.is_floating_point() else left
        matrices = outer_products(left, right.to(G.dtype), use.shape)
        return use.as_weight(matrices).reshape(len(index), -1)

    return RowUse(Port(use.op, 0).edge, lambda G: G.contiguous().flatten(1), gradients)


def _row_use(op: Op, slot: int, transposed: bool) -> RowUse | None:
    batched = op.kind in MATMULS and len(op.shapes[0]) == 3
    if op.kind in PRODUCTS and not batched and slot >= (first := op.record.factors[0][0]):
        return _product(op, slot == first, transposed)
    if transposed or batched or not (op.shapes[0] and all(op.shapes[0])):
        return None
    # Every entry of the first axis is taken for a row. Whether that holds is tested later.
    use = find_use(op, slot, ExampleAxis(0, 1, op.shapes[0][0]))
    if isinstance(use, ElementwiseUse):
        return _elementwise(use)
    return _matrix(use) if isinstance(use, MatrixUse) else None


def find_row_uses(graph: Graph) -> list[list[RowUse] | None]:
    """For each parameter all its uses in the graph; None if any is not understood."""

    def uses_of(leaf: Op) -> list[RowUse] | None:
        found = [c and _row_use(*c) for c in consumers_behind_views(Port(leaf, 0), lambda _: False)]
        return None if None in found else [use for use in found if use]

    return [[] if leaf is None else uses_of(leaf) for leaf in graph.leaves]
