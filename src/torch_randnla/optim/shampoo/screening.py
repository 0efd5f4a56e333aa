"""Keeping spikes, NaN and Inf out of the state, by masks and not by asking the device."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.optim.shampoo.batch import Batch, State

# A gradient is clipped to this multiple of the running norm. Ordinary training stays far below
# it, and the momentum forgets such a spike in some thirty steps.
SPIKE = 30.0
_NORM_DECAY = 0.95  # The running norm averages about twenty steps.


class Screened(NamedTuple):
    """What the gradient of each matrix is worth, in tensors of shape (matrices, 1, 1)."""

    taken: Tensor  # The gradient is present and finite.
    usable: Tensor  # And it is not zero.
    norm: Tensor
    clipped_norm: Tensor


def initial_state(matrices: int, like: Tensor) -> State:
    zeros = like.new_zeros(matrices, 1, 1)
    return {"step": 0, "running_norm": zeros, "skipped": zeros.clone()}


def screen(batch: Batch, G: Tensor) -> Screened:
    """Measure the gradients, and update their running norms and the counts of skipped steps."""
    _, rows, columns = batch.axes
    norm = torch.linalg.vector_norm(G, dim=(1, 2), keepdim=True)
    if rows.groups or columns.groups:
        norm = rows.sum(columns.sum(norm.square())).sqrt()
    finite = norm < torch.inf
    usable = torch.logical_and(finite, norm)
    before = batch["running_norm"]
    expected = torch.where(before.bool(), before, norm)
    clipped = torch.minimum(norm, SPIKE * expected)
    batch["running_norm"] = torch.where(usable, clipped.lerp(expected, _NORM_DECAY), before)
    batch["skipped"] = batch["skipped"] + ~finite
    return Screened(batch.among_present(finite), usable, norm, clipped)


def rescale_(G: Tensor, screened: Screened, norm: Tensor, maximize: bool) -> Tensor:
    """Give each usable gradient this norm, and set the others to zero."""
    # The factor of any other gradient is zero or NaN, and so are all entries of the product.
    factor = norm / screened.norm * screened.usable
    return G.mul_(-factor if maximize else factor).nan_to_num_(0.0)
