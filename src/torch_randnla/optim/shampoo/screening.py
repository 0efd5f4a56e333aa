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
    """For each matrix of a batch, what its gradient is worth."""

    finite: Tensor
    usable: Tensor  # Finite and not zero.
    norm: Tensor  # After clipping, like the running norm.
    running_norm: Tensor
    clip: Tensor  # The factor that clips it.


def initial_state(matrices: int, like: Tensor) -> State:
    return {
        "step": 0,
        "running_norm": like.new_zeros(matrices),
        "skipped": like.new_zeros(matrices),
    }


def screen(batch: Batch, G: Tensor) -> Screened:
    """Measure the gradients, and update their running norms and the counts of skipped steps."""
    squares = torch.linalg.vector_norm(G, dim=(1, 2)).square()
    norm = batch.axes.rows.sum(batch.axes.columns.sum(squares)).sqrt()
    finite = norm < torch.inf
    usable = finite & (norm > 0)
    before = batch.load("running_norm")
    expected = torch.where(before > 0, before, norm)
    clipped = torch.minimum(norm, SPIKE * expected)
    running_norm = torch.where(usable, clipped.lerp(expected, _NORM_DECAY), before)
    batch.store("running_norm", running_norm)
    batch.store("skipped", batch.load("skipped") + ~finite)
    return Screened(finite, usable, clipped, running_norm, clipped / norm)


def rescale_(G: Tensor, screened: Screened, factor: Tensor) -> Tensor:
    """Multiply each usable gradient by its factor, and set the others to zero."""
    return G.mul_(torch.where(screened.usable, factor, 0)[:, None, None]).nan_to_num_(0.0)
