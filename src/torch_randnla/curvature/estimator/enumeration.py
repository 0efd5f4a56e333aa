"""Exact traces, from unit vectors in place of random probes."""

import math

import torch

from torch_randnla.curvature.estimator.parts import GaussNewtonPart, Pieces, UnitSigns
from torch_randnla.curvature.estimator.swept import SweptPart


def by_unit_outputs(part: GaussNewtonPart) -> Pieces:
    """Each example's tr G, from a backward pass for each of its outputs."""
    sums: dict[int, torch.Tensor] = {}
    for place in range(part.outputs):
        for k, x in part.draw(UnitSigns(place, part.strata)):
            sums[k] = sums[k] + x if k in sums else x
    return list(sums.items())


def by_unit_weights(part: SweptPart) -> Pieces:
    """Each parameter's trace, from forward sweeps alone: a unit vector has only one parameter."""
    part, pieces = part.without_blocks(), []
    for k, leaf, parameter in zip(part.whole, part.leaves, part.whole_params, strict=True):
        size, step = math.prod(leaf.shape), part.wave_size
        for first in range(0, size, step) if leaf in part.sweep.sources else ():
            units = parameter.new_zeros(min(step, size - first), size)
            units.diagonal(first).fill_(1)
            moves = {leaf: [(units.view(-1, *leaf.shape), None)]}
            totals, _ = part.run(len(units), lambda port: moves.get(port, ()), totals=True)  # noqa: B023
            if totals is not None:
                pieces.append((k, totals.sum()))
    return pieces
