"""The metric in which a step is damped, so that the units of the parameters do not matter.

A parameter's *scale* is the root of its diagonal entry of the curvature. The *metric* is a positive
vector S, typically about 1, and a damping μ adds μ·diag(S²) to the curvature (Marquardt, 1963).
"""

import math

import torch
from torch import Tensor

from torch_randnla.core.random import Stream
from torch_randnla.optim.step.base import Memory, recall
from torch_randnla.optim.step.layout import FlatParameters, Map

#: Up to so many parameters are taken for a fitted formula, in which each has a unit of its own.
FEW = 32

_FADING = 0.5  # A scale that never falls again (Moré, 1978) can freeze its parameter.
_MOST_RESTRAINT = 1e5  # A parameter that is nearly zero must still be able to leave.
#: Scales within this factor of their median count as equal. A network's differ so much by chance.
BAND = 10.0
_ROUNDING = 16  # The error of a scale, in units of the precision of a typical one.
_PROBES = 4  # A scale is then seldom off by more than a factor of two.
_FIRST_ROUNDS, _MOST_ROUNDS = 3, 7  # Each round takes the root of the remaining imbalance.


def is_few(layout: FlatParameters) -> bool:
    return layout.size <= FEW


def largest_bound(diagonal: Tensor, shift: Tensor, metric: Tensor) -> float:
    """A bound on the eigenvalues of S⁻¹(A + diag(shift))S⁻¹, given the diagonal of A ≽ 0."""
    return float((diagonal / metric / metric).sum() + (shift / metric / metric).max())


def _filled(scales: Tensor) -> Tensor:
    """The scales, with their median in place of zeros, or ones if all are zero."""
    known = scales.where(scales > 0, math.nan)
    return scales.where(scales > 0, known.nanmedian().nan_to_num(1.0))


def _spread(scales: Tensor) -> Tensor:
    return scales.max() / _filled(scales).min()


def _pooled(scales: Tensor) -> Tensor:
    """One scale for each row or for each column of a matrix, whichever differ more.

    Units belong to inputs and outputs, and not to single weights.
    """
    if scales.ndim < 2 or not scales.numel():
        return scales.flatten()
    matrix = scales.flatten(1)
    rows, columns = matrix.mean(1, keepdim=True), matrix.mean(0, keepdim=True)
    return torch.where(_spread(rows) > _spread(columns), rows, columns).flatten()


def local_metric(scales: Tensor, layout: FlatParameters, band: float = BAND) -> Tensor:
    """The metric for these scales; the scalar 1 if it is the identity.

    A few parameters each get their own scale. Among many, those within the factor ``band`` of the
    median are damped alike, which trains networks faster. Beyond its square they get their own.
    """
    if is_few(layout):
        logs = _filled(scales).log()
        return (logs - logs.mean()).exp()
    parts = zip(scales.split(layout.sizes), layout.params, strict=True)
    scales = torch.cat([_pooled(part.view(p.shape)) for part, p in parts])
    logs = _filled(scales).log()
    logs = logs - logs.median()
    logs = logs * (logs.abs() / math.log(band) - 1).clamp(0, 1)
    return logs.exp() if bool(logs.any()) else logs.new_ones(())


def faint(scales: Tensor, weights: Tensor, precision: float) -> Tensor:
    """Which parameters have a scale, and an effect, that may be no more than rounding errors.

    Those of a redundant parameter are, such as the keys' bias in attention. Damped by that scale,
    it would be sent far away. A parameter in a tiny unit has a large value, and so a real effect.
    """
    small = [
        x <= _ROUNDING * precision * _filled(x).median() for x in (scales, scales * weights.abs())
    ]
    return small[0] & small[1]


def cautious_metric(
    scales: Tensor,
    weights: Tensor,
    layout: FlatParameters,
    band: float,
    precision: float,
    memory: Memory,
) -> Tensor:
    """The metric of an ordinary step, which also draws on the scales of earlier ones.

    By its own scale alone, a parameter with little effect would be sent far away, where it may have
    none. So a scale falls slowly, and a few parameters are damped by their relative changes.
    ``precision`` is that of the scales.
    """
    earlier = recall(memory, "scales", layout)
    held = memory["scales"] = scales if earlier is None else scales.maximum(_FADING * earlier)
    doubtful = faint(held, weights, precision)
    if is_few(layout):
        sizes = weights.abs()
        relative = ((scales * sizes).max() / sizes).where(sizes > 0, 0)
        most = (_MOST_RESTRAINT * held).clamp_max(torch.finfo(held.dtype).max)
        held = relative.clamp(held, most)
    return local_metric(held.masked_fill(doubtful, 0), layout, band)


def equilibrate(
    product: Map, start: Tensor | None, layout: FlatParameters, stream: Stream
) -> Tensor:
    """Scales s under which H/ss' has rows of about unit length, from products with H alone.

    This is stochastic binormalization (Bradley and Murray, 2011). It works for an indefinite H, and
    goes on from the scales of an earlier call.
    """
    scales = layout.zeros() + 1 if start is None else start
    metric = local_metric(scales, layout)
    for done in range(1, _MOST_ROUNDS + 1):
        scales = _filled(scales)
        probes = stream.signs((_PROBES, layout.size), layout)
        images = torch.stack([product(z / scales) / scales for z in probes])
        scales = scales * images.abs().mean(0).sqrt()
        before, metric = metric, local_metric(scales, layout)
        settled = float((metric / before).log().abs().max()) < 1
        if settled and (start is not None or done >= _FIRST_ROUNDS):
            break
    return scales
