"""The Khatri-Rao matrix, whose row t is ``kron(G_0[t], G_1[t], ...) / sqrt(rows)``.

Entry (t, j) of factor m is number ``j * rows + t`` of the normal sequence of stream m, after which
each row is scaled to the length ``sqrt(sizes[m])``.
"""

import torch
from torch import Tensor

from torch_randnla.backends.reference.dense import product_in_blocks
from torch_randnla.backends.window import Window, widened_in_parts
from torch_randnla.core import counter
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import HOST, cast_like


def _transposed_factor(window: Window, mode: int, size: int, like: Tensor) -> Tensor:
    def make() -> Tensor:
        check_fits("A factor", (size, window.rows), torch.float64, HOST, "Use smaller factors.")
        entries = counter.normals(window.key(mode), 0, size * window.rows, torch.float64, HOST)
        factor = entries.view(size, -1)
        return cast_like(factor * factor.square().mean(0).rsqrt(), like)

    return window.keep(("khatri_rao", mode, size, like.dtype, like.device), make)


@widened_in_parts
def product(x: Tensor, window: Window, sizes: list[int], first_mode: int) -> Tensor:
    """The product with the factors from ``first_mode`` on, which have these sizes."""
    factors = [_transposed_factor(window, first_mode + m, n, x) for m, n in enumerate(sizes)]

    def transposed_columns(start: int, stop: int) -> Tensor:
        index = torch.arange(start, stop, device=x.device)
        block = x.new_full((stop - start, window.rows), window.rows**-0.5)
        for factor in reversed(factors):
            block *= factor[index % len(factor)]
            index //= len(factor)
        return block

    return product_in_blocks(x, window, transposed_columns)
