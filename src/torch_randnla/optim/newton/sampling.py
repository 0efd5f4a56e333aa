"""Sketches that choose the rows of a Jacobian by their importance."""

import torch
from torch import Tensor

from torch_randnla.core.precision import eps
from torch_randnla.core.random import Stream
from torch_randnla.optim.jacobian.matrix import Jacobian
from torch_randnla.optim.newton.systems import GramSystem
from torch_randnla.optim.step.derivatives import Linearization
from torch_randnla.optim.step.shards import Shards
from torch_randnla.sketch.families import SparseSign
from torch_randnla.sketch.sampling import LESS, RowSampling

SAMPLING = ("row_sampling", "less")

_PROBES = 8  # Sampling needs its scores only to within a factor.
_UNIFORM_SHARE = 0.1  # Keeps every weight within about ten times the uniform one.


def _importance(J: Jacobian, V: Tensor, shards: Shards) -> Tensor:
    """Probabilities for the rows of all ranks, mostly in proportion to the rows' ‖JV‖²."""
    linear = Linearization([J.residuals], J.layout)
    tangents = shards.stack(lambda: torch.stack([linear.jvp(v.contiguous())[0] for v in V.T], 1))
    scores = (tangents / tangents.abs().max().clamp_min(1e-30)).square().sum(1).cpu().double()
    # The scores are estimates, and a row whose score came out too low would get a huge weight.
    scores += _UNIFORM_SHARE * float(scores.mean()) or 1.0
    return scores / scores.sum()


def _leverage_probes(
    J: Jacobian, size: int, shift: Tensor, shards: Shards, stream: Stream
) -> Tensor:
    """Columns with covariance about (J'J + D)⁻¹, from a pilot sketch Y."""
    offset, rows = shards.place(J.size)
    S = SparseSign(rows, size, seed=stream.next_seed())
    pilot = GramSystem(shards.product(lambda: J.sketch(S, offset)))
    shift = shift + (30 * eps(shift.dtype) * pilot.trace or 1.0)
    Z, W = stream.normal((size, _PROBES), shift), stream.normal((J.layout.size, _PROBES), shift)
    return pilot.inverse(shift)(pilot.Y.T @ Z + shift.sqrt().reshape(-1, 1) * W)


def sampled_rows(
    family: str, J: Jacobian, size: int, shift: Tensor, shards: Shards, stream: Stream
) -> Tensor:
    """SJ, where S samples rows by their norms or is a LESS embedding of their ridge leverage."""
    offset, rows = shards.place(J.size)
    if family == "less":
        scores = _importance(J, _leverage_probes(J, size, shift, shards, stream), shards)
        S = LESS(rows, size, scores, seed=stream.next_seed())
        return shards.product(lambda: J.sketch(S, offset))

    chances = _importance(J, stream.normal((J.layout.size, _PROBES), shift), shards)
    sample = RowSampling(rows, size, chances, seed=stream.next_seed())
    index = sample.indices.to(J.layout.device)

    def mine() -> Tensor:
        out, held = J.layout.zeros(size), (index >= offset) & (index < offset + J.size)
        out[held] = J.take(index[held] - offset)
        return out * sample.scales[:, None].to(out)

    return shards.product(mine)
