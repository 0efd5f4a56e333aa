"""One Kronecker factor for each matrix of a batch: a few spikes over a flat tail."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.linalg.batched_qr import batched_basis
from torch_randnla.optim.shampoo.axes import Axis

# The tail is at least this fraction of the largest spike. Both factors together then shrink no
# direction by more than it, so a gradient of low rank stays far above its own rounding errors.
LEAST_TAIL = 1e-4
# This much of the old basis fills the columns for which a factor of low rank has no use.
_INERTIA = 1e-5


class Factor(NamedTuple):
    """The matrices U diag(values) U' + tail·(I − UU'), where the tail makes up the trace.

    Every rank holds the whole basis U. ``axis`` is the range of its rows that meets the local part
    of a gradient. ``ratios`` are tail / values, and at most one. Like the values they are rows, of
    shape (matrices, 1, rank).
    """

    basis: Tensor
    values: Tensor
    trace: Tensor
    ratios: Tensor
    axis: Axis

    def project(self, X: Tensor) -> Tensor:
        """X U, for the local columns of X."""
        return self.axis.sum(X.bmm(self.axis.local(self.basis)))

    def shrink_rows_(self, X: Tensor, power: float) -> Tensor:
        """X ← (factor / tail)^(−power) X, for the local rows of X."""
        U = self.axis.local(self.basis)
        change = self.axis.sum(U.mT.bmm(X)).mul_((self.ratios**power - 1).mT)
        return X.baddbmm_(U, change)

    def shrink_columns_(self, X: Tensor, power: float) -> Tensor:
        """X ← X (factor / tail)^(−power), for the local columns of X."""
        change = self.project(X).mul_(self.ratios**power - 1)
        return X.baddbmm_(change, self.axis.local(self.basis).mT)


def tail_ratios(values: Tensor, trace: Tensor, size: int) -> Tensor:
    """The ``ratios`` of a factor with this many rows."""
    tail = (trace - values.sum(2, keepdim=True)) / (size - values.shape[2])
    tail = torch.maximum(tail, LEAST_TAIL * values.amax(2, keepdim=True))
    return tail / torch.maximum(values, tail)


def refreshed(
    left: Factor, right: Factor, G: Tensor, squared_norm: Tensor, decay: float
) -> tuple[Factor, Factor]:
    """Both factors after they have seen the gradient G, by one step of subspace iteration.

    Each averages the Gram matrix of the gradient whitened on the other side, as in KL-Shampoo:
    L ← decay·L + (1 − decay)·S / tr S with S = G R⁻¹ G'. The whitened gradient is never formed.
    Without the division, a gradient that the other side had not yet learnt to whiten would
    outweigh hundreds of later ones.

    The right factor is updated against the new left one. If both met a new spike at once, each
    would remove it in full, and together they would shrink it far below the tail.
    """
    GV = right.project(G)
    left = _tracked(left, right, G, left.project(G.mT), GV, squared_norm, decay)
    return left, _tracked(right, left, G.mT, GV, left.project(G.mT), squared_norm, decay)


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
    seen_values = other.axis.sum((whitened * GtU).sum(1, keepdim=True))
    along_other = own.axis.sum(GV.square().sum(1, keepdim=True))
    outside = (squared_norm - along_other.sum(2, keepdim=True)).clamp_min_(0)
    seen_trace = outside.baddbmm_(along_other, other.ratios.mT)
    weight = (1 - decay) / seen_trace
    kept = decay * own.values
    values = kept.addcmul(weight, seen_values)
    trace = decay * own.trace + (1 - decay)

    Y = own.axis.gather(other.axis.sum(G.bmm(whitened))).mul_(weight)
    Y.addcmul_(own.basis, kept.add_(trace, alpha=_INERTIA))
    # QR favours its first columns, so the strongest directions must come first.
    values, order = values.sort(dim=2, descending=True, stable=True)
    basis = batched_basis(Y.gather(2, order.expand_as(Y)))
    return Factor(basis, values, trace, tail_ratios(values, trace, own.axis.size), own.axis)
