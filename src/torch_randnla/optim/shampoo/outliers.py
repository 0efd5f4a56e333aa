"""Capping the largest singular values of a step, which the averaged factors could not foresee."""

import torch
from torch import Tensor

from torch_randnla.linalg.batched_qr import batched_basis
from torch_randnla.optim.shampoo.batch import Batch

# The number of singular values that are tracked. Few stand out once the factors have whitened.
MOST_OUTLIERS = 16
# The cap, in units of the root mean square of all singular values.
CAP = 1.5


def cap_outliers_(batch: Batch, D: Tensor, usable: Tensor) -> None:
    """Find the leading singular triplets of D, and lower those that exceed the cap.

    The range finder takes one pass. It starts from the right vectors of the last step, most of
    which the momentum has kept.
    """
    _, rows, columns = batch.axes
    last = batch["outliers"]
    Y = rows.gather(columns.sum(D.bmm(columns.local(last))))
    # These columns are nearly orthogonal already, and one that comes out short is capped less.
    Q = rows.local(batched_basis(Y, passes=1).nan_to_num_(0.0))
    B = rows.sum(Q.mT.bmm(D))
    whole = columns.gather(B, 2)
    values = torch.linalg.vector_norm(whole, dim=2, keepdim=True)
    batch["outliers"] = torch.where(usable & (values.mT > 0), (whole / values).mT, last)

    squared_norm = torch.linalg.vector_norm(D, dim=(1, 2), keepdim=True).square_()
    cap = rows.sum(columns.sum(squared_norm)).sqrt_() * (CAP / min(rows.size, columns.size) ** 0.5)
    D.baddbmm_(Q, B * (cap / values).nan_to_num_(1.0).clamp_max_(1).sub_(1))
