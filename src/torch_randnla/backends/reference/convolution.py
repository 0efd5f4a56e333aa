"""Circular convolutions of CountSketches, by torch's Fourier transforms."""

import torch
from torch import Tensor


def _transformed(x: Tensor, buckets: Tensor, signs: Tensor, size: int) -> Tensor:
    """The Fourier transform of the CountSketch of each row."""
    counts = x.new_zeros(*x.shape[:-1], size)
    return torch.fft.rfft(counts.scatter_add_(-1, buckets.expand(x.shape), x * signs))


def add_convolved(
    sums: Tensor,
    left: Tensor,
    right: Tensor,
    row_buckets: Tensor,
    row_signs: Tensor,
    column_buckets: Tensor,
    column_signs: Tensor,
) -> None:
    size, by_group = sums.shape[1], (left.shape[1], 1, -1)
    terms = _transformed(left, row_buckets.view(by_group), row_signs.view(by_group), size)
    terms *= _transformed(right, column_buckets, column_signs, size)
    # A sum of real numbers is several times faster than one of complex numbers.
    spectrum = torch.view_as_complex(torch.view_as_real(terms).sum((1, 2)))
    sums += torch.fft.irfft(spectrum, size).to(sums.device)
