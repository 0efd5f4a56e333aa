"""The eigenbasis of one Kronecker factor, and the sum from which it is found.

Every tensor has an axis of groups, which are the independent parts of a grouped convolution or a
stack of experts. The axis that a basis acts on is the last.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import Typed, cast_like, in_double
from torch_randnla.core.random import Stream
from torch_randnla.linalg.gram import add_gram
from torch_randnla.lowrank.linear_sketch import sketch_size
from torch_randnla.lowrank.nystrom import nystrom_from_sketch

#: The remainder of a few rows is replaced by their triangular factor, if they are this much wider.
_WIDE_ROWS = 4


class Basis:
    """Orthonormal ``vectors`` of shape (groups, size, rank); None stands for the identity.

    If they do not span the space, all that is left is one *tail*, whose directions share an
    eigenvalue. A vector's *coordinates* are then its coefficients followed by its whole remainder.
    A *spectrum* has an entry for each coefficient and one for the tail.
    """

    def __init__(self, size: int, vectors: Tensor | None) -> None:
        self.size, self.vectors = size, vectors
        self.rank = size if vectors is None else vectors.shape[-1]
        self.has_tail = self.rank < size

    def rotate(self, x: Tensor) -> Tensor:
        """The coordinates of the rows of ``x``, which is (..., groups, rows, size)."""
        if self.vectors is None:
            return x
        coefficients = _times(x, self.vectors)
        if not self.has_tail:
            return coefficients
        return torch.cat((coefficients, x - _times(coefficients, self.vectors.mT)), -1)

    def unrotate(self, x: Tensor) -> Tensor:
        """The inverse of `rotate`, and its adjoint."""
        if self.vectors is None:
            return x
        back = _times(x[..., : self.rank], self.vectors.mT)
        return back + x[..., self.rank :] if self.has_tail else back

    def rotate_briefly(self, x: Tensor) -> Tensor:
        """`rotate`, with the remainders in a shorter basis that keeps their inner products."""
        x, rows = self.rotate(x), x.shape[-2]
        if not self.has_tail or _WIDE_ROWS * rows > self.size:
            return x
        rest = x[..., self.rank :]
        if rows == 1:
            rest = torch.linalg.vector_norm(rest, dim=-1, keepdim=True)
        else:
            rest = torch.linalg.qr(rest.mT, mode="r").R.mT
        return torch.cat((x[..., : self.rank], rest), -1)

    def pooled(self, squares: Tensor) -> Tensor:
        """From squared coordinates to the spectrum of their sums."""
        if not self.has_tail:
            return squares
        return torch.cat((squares[..., : self.rank], squares[..., self.rank :].sum(-1, True)), -1)

    def spread(self, spectrum: Tensor) -> Tensor:
        """From a spectrum to a number for each coordinate."""
        if not self.has_tail:
            return spectrum
        tail = spectrum[..., -1:].expand(*spectrum.shape[:-1], self.size)
        return torch.cat((spectrum[..., :-1], tail), -1)

    def multiplicities(self, like: Tensor) -> Tensor:
        """The number of directions that each entry of a spectrum stands for."""
        return F.pad(like.new_ones(self.rank), (0, int(self.has_tail)), value=self.size - self.rank)

    def diagonal(self, spectrum: Tensor) -> Tensor:
        """The diagonal of the matrix that has this basis and spectrum."""
        if self.vectors is None:
            return spectrum
        tail = spectrum[..., -1:] if self.has_tail else 0
        return _times(spectrum[..., : self.rank] - tail, self.vectors.square().mT) + tail


def _times(x: Tensor, matrices: Tensor) -> Tensor:
    """Each group's rows times its matrix, which is not copied for the leading axes."""
    if len(matrices) == 1:
        return x @ matrices[0]
    return torch.einsum("...grs,gst->...grt", x, matrices)


class FactorSum:
    """The sum of xx' over rows x, whole or as its product with a test matrix."""

    def __init__(self, groups: int, size: int, rank: int | None, seed: int, like: Typed) -> None:
        self.size, self.rank, self._test = size, rank, None
        if rank is not None and (width := sketch_size(min(rank, size), None, size)) < size:
            self._test = Stream(seed).normal((size, width), like) / width**0.5
        shape = (groups, size, size if self._test is None else self._test.shape[1])
        remedy = "Pass rank=, such as 256, or leave the layer out of params=."
        what = f"A Kronecker factor of size {size}"
        # The decomposition holds about four such matrices.
        check_fits(what, (4, *shape), like.dtype, like.device, remedy)
        self.total = torch.zeros(shape, dtype=like.dtype, device=like.device)

    def add(self, x: Tensor, weight: float = 1.0) -> None:
        """Add rows of shape (examples, groups, positions, size), or the places of one-hot ones."""
        if not x.is_floating_point():
            counts = self.total.new_zeros(self.size).index_add_(
                0, x.flatten(), self.total.new_ones(x.numel()), alpha=weight
            )
            if self._test is None:
                self.total[0].diagonal().add_(counts)
            else:
                self.total[0].addcmul_(counts[:, None], self._test)
            return
        rows = x.to(self.total).transpose(0, 1).flatten(1, 2)
        if self._test is not None:
            self.total.baddbmm_(rows.mT, rows @ self._test, alpha=weight)
        elif len(rows) > 1:
            self.total.baddbmm_(rows.mT, rows, alpha=weight)
        else:
            add_gram(self.total[0], rows[0] if weight == 1 else rows[0] * weight**0.5)

    def basis(self) -> Basis:
        """Its leading eigenvectors, from a Nyström approximation if it was sketched."""
        rank = self.size if self.rank is None else min(self.rank, self.size)
        total = self.total / self.total.abs().amax((1, 2), keepdim=True).clamp_min(1e-30)
        if self._test is not None:
            found = (nystrom_from_sketch(self._test, Y, caller="KroneckerFactored") for Y in total)
            return Basis(self.size, torch.stack([U[:, :rank] for U, _ in found]))
        try:
            vectors = torch.linalg.eigh(total, UPLO="U").eigenvectors
        except torch.linalg.LinAlgError:
            # Many exact zeros, as from dead units, can defeat the routine in single precision.
            vectors = cast_like(torch.linalg.eigh(in_double(total), UPLO="U").eigenvectors, total)
        return Basis(self.size, vectors[..., self.size - rank :].contiguous())
