"""The SRFT: ``sqrt(columns / rows)`` times sampled rows of a unitary transform, times signs.

The transform is the DCT-II for real input and the DFT for complex input. The signs are the sign
sequence of stream 0, and the rows are the `sampled_rows` of stream 1.
"""

import math

import torch
from torch import Tensor

from torch_randnla.backends.window import Window, widened
from torch_randnla.core import counter
from torch_randnla.core.blocks import TEMPORARY
from torch_randnla.core.memory import check_fits


def sampled_rows(key: int, count: int, columns: int, device: torch.device) -> Tensor:
    """One row from each of ``count`` consecutive ranges, all moved by one cyclic shift.

    Neighbouring columns of the transform vary slowly along the rows, so gaps in the sample would
    lose them. The shift gives every row the same chance although the ranges differ in size.
    """
    draws = counter.shift_right(counter.words(key, torch.arange(count + 1, device=device)), 1)
    t = torch.arange(count + 1, device=device)
    edges = t * (columns // count) + t * (columns % count) // count
    return (draws[0] % columns + edges[:-1] + draws[1:] % edges.diff()) % columns


def _cosine_phases(rows: Tensor, n: int, like: Tensor) -> Tensor:
    """The DCT is the real part of these times the DFT of the folded input (Makhoul, 1980)."""
    angles = rows.to(like.dtype) * (-math.pi / (2 * n))
    return torch.polar((1 + (rows > 0).to(like.dtype)).sqrt(), angles)


def _sample(x: Tensor, rows: Tensor) -> Tensor:
    """Some rows of ``sqrt(n)`` times the transform of the last axis."""
    if x.is_complex():
        return torch.fft.fft(x)[..., rows]
    n = x.shape[-1]
    spectrum = torch.fft.rfft(torch.cat((x[..., ::2], x[..., 1::2].flip(-1)), -1))
    spectrum = spectrum[..., torch.minimum(rows, n - rows)]
    # A lazy conjugate is ignored in an op that runs under a dispatch mode.
    spectrum = torch.where(2 * rows > n, spectrum.conj_physical(), spectrum)
    return (spectrum * _cosine_phases(rows, n, x)).real


def _spread(y: Tensor, rows: Tensor, n: int) -> Tensor:
    """The transpose of `_sample`."""
    values = y if y.is_complex() else y * _cosine_phases(rows, n, y)
    folded = torch.fft.fft(values.new_zeros(*y.shape[:-1], n).index_copy_(-1, rows, values))
    if y.is_complex():
        return folded
    x, evens = y.new_empty(folded.shape), (n + 1) // 2
    x[..., ::2], x[..., 1::2] = folded.real[..., :evens], folded.real[..., evens:].flip(-1)
    return x


@widened
def srft(x: Tensor, window: Window, columns: int) -> Tensor:
    check_fits("The transform", (4, columns), x.dtype, x.device, "Use SparseSign.")
    rows = sampled_rows(window.key(1), window.rows, columns, x.device)
    signs = counter.signs(window.key(0), window.start, window.stop, x.real.dtype, x.device)
    signs = signs * window.rows**-0.5

    def product(block: Tensor) -> Tensor:
        if window.transposed:
            return _spread(block, rows, columns)[..., window.start : window.stop] * signs
        padded = block.new_zeros(*block.shape[:-1], columns)
        torch.mul(block, signs, out=padded[..., window.start : window.stop])
        return _sample(padded, rows)

    out = x.new_empty(x.shape[0], window.out_length, x.shape[2])
    vectors = max(1, TEMPORARY // columns)
    outer_step = max(1, vectors // x.shape[2])
    for i in range(0, x.shape[0], outer_step):
        for j in range(0, x.shape[2], vectors):
            part = (slice(i, i + outer_step), slice(None), slice(j, j + vectors))
            out[part] = product(x[part].mT).mT
    return out
