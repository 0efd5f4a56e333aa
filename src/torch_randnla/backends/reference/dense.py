"""Gaussian and Rademacher matrices.

Entry (i, j) is number ``j * rows + i`` of the normal or the sign sequence, over ``sqrt(rows)``.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_randnla.backends.registry import ByDevice
from torch_randnla.backends.window import Window, widened_in_parts
from torch_randnla.core import counter
from torch_randnla.core.blocks import LARGE_TEMPORARY, SHARED_CACHE
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import full_precision

# A matrix up to this size is kept, and a larger one is made again for each product.
KEPT_BYTES = 1 << 27


def entries(like: Tensor, key: int, start: int, stop: int, gaussian: bool, rows: int) -> Tensor:
    """Numbers ``start:stop`` of the sequence, over ``sqrt(rows)``."""
    draw = counter.normals if gaussian else counter.signs
    return draw(key, start, stop, like.dtype, like.device).mul_(rows**-0.5)


_entries = ByDevice(entries, cpu="dense:entries", cuda="dense:entries")


def transposed_columns(
    window: Window, gaussian: bool, start: int, stop: int, like: Tensor
) -> Tensor:
    """Columns ``start:stop``, as the rows of a new tensor."""
    rows = window.rows
    check_fits("A column", (stop - start, rows), like.dtype, like.device, "Use fewer out_features.")
    flat = _entries(like, window.key(), start * rows, stop * rows, gaussian, rows)
    return flat.view(stop - start, rows)


def _multiply(matrix: Tensor, x: Tensor) -> Tensor:
    """``matrix`` times the middle axis of ``x``, as one product where that needs no copy."""
    outer, _, inner = x.shape
    if inner == 1:
        return torch.nn.functional.linear(x.squeeze(2), matrix).unsqueeze(2)
    return torch.bmm(matrix.expand(outer, -1, -1), x)


def product_in_blocks(x: Tensor, window: Window, make: Callable[[int, int], Tensor]) -> Tensor:
    """The product with a matrix whose transposed columns ``make(start, stop)`` returns."""
    start, stop = window.start, window.stop
    out = x.new_zeros(x.shape[0], window.out_length, x.shape[2])
    step = max(16, (SHARED_CACHE if x.is_cpu else LARGE_TEMPORARY) // window.rows)
    for begin in range(start, stop, step):
        end = min(begin + step, stop)
        if window.transposed:
            out[:, begin - start : end - start] = _multiply(make(begin, end), x)
        else:
            out += _multiply(make(begin, end).T, x[:, begin - start : end - start])
    return out


def _kept_matrix(x: Tensor, window: Window, gaussian: bool, columns: int) -> Tensor:
    """The window, or its transpose, as a view of the whole matrix."""

    def make() -> tuple[Tensor, Tensor]:
        whole = transposed_columns(window, gaussian, 0, columns, x)
        return whole.T, whole

    matrices = window.keep(("dense", gaussian, columns, x.dtype, x.device), make)
    if window.width == columns:
        return matrices[window.transposed]
    return matrices[window.transposed].narrow(1 - window.transposed, window.start, window.width)


@full_precision
def product_through_memory(x: Tensor, window: Window, gaussian: bool) -> Tensor:
    return product_in_blocks(x, window, lambda a, b: transposed_columns(window, gaussian, a, b, x))


_streamed_product = ByDevice(product_through_memory, cuda="dense:streamed_product")


@widened_in_parts
def product(x: Tensor, window: Window, gaussian: bool, columns: int) -> Tensor:
    if columns * window.rows * x.itemsize <= KEPT_BYTES:
        return _multiply(_kept_matrix(x, window, gaussian, columns), x)
    return _streamed_product(x, window, gaussian)


def prepare(
    x: Tensor, dim: int, window: Window, gaussian: bool, columns: int
) -> Callable[[Tensor, Tensor], Tensor] | None:
    if columns * window.rows * x.itemsize > KEPT_BYTES or x.ndim > 2 or not (x.is_cpu or x.is_cuda):
        return None
    last_axis, sizes = dim == x.ndim - 1, window[1:]

    @full_precision
    def multiply(x: Tensor, seed: Tensor) -> Tensor:
        matrix = _kept_matrix(x, Window(seed, *sizes), gaussian, columns)
        product: Callable[..., Tensor] = torch.nn.functional.linear if last_axis else torch.matmul
        return product(x, matrix) if last_axis else product(matrix, x)

    return multiply
