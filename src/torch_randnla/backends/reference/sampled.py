"""Matrices in which each row is a sum of ``nnz`` terms at sampled columns.

Term u of row t has position ``t * nnz + u``. Its column i is found from the uniform number of
stream 2 at that position, and its value is ``g / sqrt(rows * nnz * p[i])``, where g is 1, or the
sign or the normal of stream 3. Probabilities are ratios of integer weights, given by their running
sum, so that no rounding can change a sample.
"""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_randnla.backends.window import Window, widened
from torch_randnla.core import counter
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import cast_like, to_device

ONES, SIGNS, NORMALS = range(3)
_CPU = torch.device("cpu")


def terms(
    window: Window, columns: int, nnz: int, factors: int, cumulative: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, columns and float64 values of the terms in the window, by row, on the CPU."""
    count = window.rows * nnz
    check_fits("The sample", (8, count), torch.int64, _CPU, "Lower nnz or out_features.")
    total = columns if cumulative is None else int(cumulative[-1])
    index = counter.uniforms(window.key(2), 0, count, _CPU).mul_(total).long()
    weights = torch.ones_like(index)
    if cumulative is not None:
        index = torch.searchsorted(cumulative, index, right=True)
        weights = cumulative[index] - cumulative[index - 1] * (index > 0)
    values = (total / count / weights.double()).sqrt_()
    if factors != ONES:
        draw = counter.signs if factors == SIGNS else counter.normals
        values *= draw(window.key(3), 0, count, torch.float64, _CPU)
    inside = ((index >= window.start) & (index < window.stop)).nonzero()[:, 0]
    return inside // nnz, index[inside] - window.start, values[inside]


def grouped(keys: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The order that sorts ``keys``, and where each of ``range(count + 1)`` starts in it."""
    ordered, order = keys.sort(stable=True)
    return order, torch.searchsorted(ordered, torch.arange(count + 1, device=keys.device))


@widened
def product(
    x: Tensor, window: Window, columns: int, nnz: int, factors: int, cumulative: Tensor | None
) -> Tensor:
    def bags() -> tuple[Tensor, Tensor, Tensor]:
        targets, sources, values = terms(window, columns, nnz, factors, cumulative)
        if window.transposed:
            targets, sources = sources, targets
        order, starts = grouped(targets, window.out_length)
        sources, starts = to_device(sources[order], x.device), to_device(starts[:-1], x.device)
        return sources, starts, cast_like(values[order], x)

    if window.width == columns:
        table = None if cumulative is None else cumulative.data_ptr()
        label = ("sampled", window.transposed, columns, nnz, factors, table, x.dtype, x.device)
        sources, starts, values = window.keep(label, bags)
    else:
        sources, starts, values = bags()
    outer, length, inner = x.shape
    matrix = x.detach().movedim(1, 0).reshape(length, -1)
    out = embedding_bag(sources, matrix, starts, mode="sum", per_sample_weights=values)
    return out.view(-1, outer, inner).movedim(0, 1).contiguous()
