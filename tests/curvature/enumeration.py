"""The mean of the estimator's samples with no sampling error.

A sample is a quadratic form in its probe, so its mean is its sum over a basis of probes.
"""

import contextlib
import itertools
import math
from unittest import mock

import torch

from torch_randnla.autograd.model_state import seeded
from torch_randnla.autograd.weight_blocks import MatrixBlock, ScaledBlock
from torch_randnla.autograd.weight_uses import Flips
from torch_randnla.core.precision import working_dtype
from torch_randnla.curvature.batches import Batches
from torch_randnla.curvature.estimator.sampler import GaussNewtonPart, ResidualPart, Sampler
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.reduction import Reduction
from torch_randnla.curvature.split import HessianSplit

_DRAW = {kind: kind.draw for kind in (GaussNewtonPart, ResidualPart)}


class UnitSigns:
    """A stream whose signs, taken as one long vector, are the unit vector number ``place``."""

    def __init__(self, place):
        self.place, self.used = place, 0

    def signs(self, shape, like):
        size = math.prod(shape)
        flat = torch.arange(self.used, self.used + size) == self.place
        self.used += size
        return flat.to(like.dtype).view(tuple(shape))


def _over_signs(part, entrywise):
    """The pieces of a draw for each unit vector of its signs."""
    for place in itertools.count():
        for hessian in part.loss_hessians:
            # The pairing of successive draws is tested apart.
            getattr(hessian, "_agreement", {}).clear()
        yield from _DRAW[type(part)](part, rng := UnitSigns(place), entrywise)
        if place + 1 >= rng.used:
            return


def _unit_probes(block, entrywise):
    """Each entry of a block's weight, with a random sign for each example.

    If the examples did interact, those signs would spoil their samples.
    """
    matrix, dtype = isinstance(block, MatrixBlock | ScaledBlock), working_dtype(block.weight.dtype)
    isotropic = isinstance(block, MatrixBlock) and block.rank_one and not entrywise
    shape = block.shape[isotropic:] if matrix else (math.prod(block.weight.shape),)
    units = torch.eye(math.prod(shape), dtype=dtype)
    for unit in (torch.zeros_like(units[0]), *units):
        signs = torch.randint(2, (block.count, 1)).to(dtype) * 2 - 1
        if matrix and not isotropic:
            right = torch.ones(block.count, shape[1], dtype=dtype)
            yield Flips(signs.expand(-1, shape[0]), unit.view(shape), right)
        else:
            yield signs * unit


def _over_weights(part, entrywise):
    bases = {block: list(_unit_probes(block, entrywise)) for block in part.blocks}
    for block, (zero, *_) in bases.items():
        block.draw = lambda *args, zero=zero: zero
    # What a block adds exactly is in every draw, and is to be counted once.
    curved = [block for block in part.blocks if block.curved]
    yield from _DRAW[ResidualPart](part, UnitSigns(-1), entrywise)
    for block in curved:
        block.curved = False
    yield from _over_signs(part, entrywise)
    for block, (zero, *units) in bases.items():
        for probe in (*units, zero):
            block.draw = lambda *args, probe=probe: probe
            yield from _DRAW[ResidualPart](part, UnitSigns(-1), entrywise)
    for block in curved:
        block.curved = True


def _mean_draw(part, rng, entrywise=False):
    known = vars(part).setdefault("means", {})
    if entrywise not in known:
        over = _over_signs if isinstance(part, GaussNewtonPart) else _over_weights
        known[entrywise] = list(over(part, entrywise))
    return known[entrywise]


@contextlib.contextmanager
def enumerated():
    """Inside, every draw returns its own mean, so that the public calls have no sampling error."""
    with (
        mock.patch.object(GaussNewtonPart, "draw", _mean_draw),
        mock.patch.object(ResidualPart, "draw", _mean_draw),
    ):
        yield


def mean_samples(model, batch, criterion, split=True, curvature="hessian"):
    """For each parameter's name: its trace by example, or as one number."""
    objective = Objective(model, criterion, None, None, True)
    names, means = list(objective.named), {}
    with objective.active(), seeded(0):
        reduction = Reduction(objective, Batches(batch), None)
        local = HessianSplit(objective, reduction, 0, curvature, batch)
        sampler = Sampler(local, split)
        pieces = [(k, x.sum()) for k, x in sampler.exact]
        for part in sampler.parts:
            pieces += _mean_draw(part, None)
    for k, x in pieces:
        before = means.get(names[k], torch.zeros_like(x))
        means[names[k]] = before + x if before.shape == x.shape else before.sum() + x.sum()
    return means
