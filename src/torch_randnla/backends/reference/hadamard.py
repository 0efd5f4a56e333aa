"""The Walsh-Hadamard transform, and the SRHT.

Entry (t, j) of the SRHT is ``(-1)**popcount(row[t] & j) * sign[j] / sqrt(rows)``, with the sign
sequence of stream 0 and the `sampled_rows` of stream 1.
"""

import numpy as np
import torch
from torch import Tensor

from torch_randnla.backends.window import Window, widened
from torch_randnla.core import counter
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import cast_like, working_dtype

# An accelerator multiplies by a Hadamard matrix of up to 2**7 rows in about the time of one pass.
_FACTOR_BITS = 7


def sampled_rows(key: int, count: int, padded: int, device: torch.device) -> Tensor:
    """``count`` distinct rows, each uniform, spread evenly over the residues of each power of two.

    The first 2**w columns of a Hadamard matrix have only 2**w different rows, so a plain uniform
    sample often misses some and loses rank on data that sit in a few neighbouring coordinates.
    This is the van der Corput sequence with Owen's (1995) scrambling: row ``2**w + s`` shares its
    low w bits with row ``s``, differs in the next, and takes the rest from its own word.
    """
    rows = counter.words(key, torch.arange(count, device=device))
    for level in range((count - 1).bit_length()):
        half = 1 << level
        fresh = rows[half : 2 * half]
        shared = (rows[: len(fresh)] ^ half) & (2 * half - 1)
        fresh.bitwise_and_(-2 * half).bitwise_or_(shared)
    return rows.bitwise_and_(padded - 1)


def _by_factors(x: Tensor) -> Tensor:
    """The transform as a Kronecker product of small ones, which takes few launches."""
    outer, length, inner = x.shape
    x, bits = x.mT, length.bit_length() - 1
    for done in range(0, bits, _FACTOR_BITS):
        index = np.arange(1 << min(_FACTOR_BITS, bits - done))
        factor = torch.from_numpy(1.0 - 2.0 * (np.bitwise_count(index[:, None] & index) & 1))
        # Each product transforms the lowest bits of the position, and makes them the highest.
        x = (x.reshape(outer * inner, -1, len(index)) @ cast_like(factor, x)).mT
    return x.reshape(outer, inner, length).mT.contiguous()


def _butterflies(x: Tensor) -> Tensor:
    """The transform with entries ±1, which may overwrite a contiguous ``x``."""
    if not x.is_cpu:
        return _by_factors(x)
    outer, length, inner = x.shape
    for level in range(length.bit_length() - 1):
        top, bottom = x.view(outer, -1, 2, inner << level).unbind(2)
        difference = top - bottom
        top += bottom
        bottom.copy_(difference)
    return x


def transform(x: Tensor, in_place: bool) -> Tensor:
    work = x.to(working_dtype(x.dtype), memory_format=torch.contiguous_format, copy=True)
    work = _butterflies(work.mul_(x.shape[1] ** -0.5))
    return x.copy_(work) if in_place else work.to(x.dtype)


def padded_zeros(x: Tensor, padded: int) -> Tensor:
    shape = (x.shape[0], padded, x.shape[2])
    check_fits("The padded input", shape, x.dtype, x.device, "Use SparseSign, which needs no copy.")
    return x.new_zeros(shape)


@widened
def srht(x: Tensor, window: Window, padded: int) -> Tensor:
    rows = sampled_rows(window.key(1), window.rows, padded, x.device)
    work = padded_zeros(x, padded)
    signs = counter.signs(window.key(0), window.start, window.stop, x.dtype, x.device)[:, None]
    signs = signs * window.rows**-0.5
    if window.transposed:
        work[:, rows] = x
        return _butterflies(work)[:, window.start : window.stop].mul(signs).contiguous()
    work[:, window.start : window.stop] = x * signs
    return _butterflies(work).index_select(1, rows)
