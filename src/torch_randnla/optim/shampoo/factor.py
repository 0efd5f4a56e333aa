"""One Kronecker factor for each matrix of a batch: a few spikes over a flat tail."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.linalg.basis import orthonormalize
from torch_randnla.optim.shampoo.axes import Axis

# The tail is at least this fraction of the largest spike. Both factors together then shrink no
# direction by more than it, so a gradient of low rank stays far above its own rounding errors.
LEAST_TAIL = 1e-4
# This much of the old basis fills the columns for which a factor of low rank has no use.
_INERTIA = 1e-6


class Factor(NamedTuple):
    """The matrices U diag(values) U' + tail·(I − UU'), where the tail makes up the trace.

    Every rank holds the whole basis U. ``axis`` is the range of its rows that meets the local part
    of a gradient.
    """

    basis: Tensor
    values: Tensor
    trace: Tensor
    axis: Axis

    def shrinkage(self, power: float) -> Tensor:
        """The eigenvalues of (factor / tail)^(−power) along the basis, which are at most one."""
        size, rank = self.basis.shape[1:]
        tail = (self.trace - self.values.sum(1)) / (size - rank)
        tail = torch.maximum(tail, LEAST_TAIL * self.values.amax(1))
        ratio = self.values / tail.clamp_min(torch.finfo(tail.dtype).tiny)[:, None]
        return ratio.clamp_min(1).pow(-power)

    def shrink_rows_(self, X: Tensor, power: float) -> Tensor:
        """X ← (factor / tail)^(−power) X, for the local rows of X."""
        U = self.axis.local(self.basis)
        change = self.axis.sum(U.mT @ X).mul_((self.shrinkage(power) - 1)[:, :, None])
        return X.baddbmm_(U, change)

    def shrink_columns_(self, X: Tensor, power: float) -> Tensor:
        """X ← X (factor / tail)^(−power), for the local columns of X."""
        U = self.axis.local(self.basis)
        change = self.axis.sum(X @ U).mul_((self.shrinkage(power) - 1)[:, None, :])
        return X.baddbmm_(change, U.mT)


def _column_squares(X: Tensor) -> Tensor:
    return X.square().sum(1)


def refreshed(
    left: Factor, right: Factor, G: Tensor, squared_norm: Tensor, decay: float
) -> tuple[Factor, Factor]:
    """Both factors after they have seen the gradient G, by one step of subspace iteration.

    Each averages the Gram matrix of the gradient whitened on the other side, as in KL-Shampoo:
    L ← decay·L + (1 − decay)·S / tr S with S = G R⁻¹ G'. The whitened gradient is never formed.
    Without the division, a gradient that the other side had not yet learnt to whiten would
    outweigh hundreds of later ones.
    """
    GtU = left.axis.sum(left.axis.local(left.basis).mT @ G).mT
    GV = right.axis.sum(G @ right.axis.local(right.basis))
    return (
        _tracked(left, right, G, GtU, GV, squared_norm, decay),
        _tracked(right, left, G.mT, GV, GtU, squared_norm, decay),
    )


def _tracked(
    own: Factor,
    other: Factor,
    G: Tensor,
    GtU: Tensor,
    GV: Tensor,
    squared_norm: Tensor,
    decay: float,
) -> Factor:
    """The factor on the rows of G, whose basis is U. That of the ``other`` factor is V."""
    whitened = other.shrink_rows_(GtU.clone(), 1.0)
    seen_values = other.axis.sum((whitened * GtU).sum(1))
    along_other = own.axis.sum(_column_squares(GV))
    outside = (squared_norm - along_other.sum(1)).clamp_min(0)
    seen_trace = outside + (along_other * other.shrinkage(1.0)).sum(1)
    weight = (1 - decay) / seen_trace.clamp_min(torch.finfo(G.dtype).eps ** 2)
    values = decay * own.values + weight[:, None] * seen_values
    trace = decay * own.trace + (1 - decay)

    kept = decay * own.values + _INERTIA * trace[:, None]
    Y = own.axis.gather(other.axis.sum(G @ whitened)).mul_(weight[:, None, None])
    Y.addcmul_(own.basis, kept[:, None, :])
    # QR favours its first columns, so the strongest directions must come first.
    values, order = values.sort(dim=1, descending=True, stable=True)
    basis = orthonormalize(Y.gather(2, order[:, None, :].expand_as(Y)))
    return Factor(basis, values, trace, own.axis)
