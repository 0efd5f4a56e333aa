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
from torch_randnla.curvature.estimator.parts import GaussNewtonPart, ResidualPart, UnitSigns
from torch_randnla.curvature.estimator.sampler import Sampler
from torch_randnla.curvature.estimator.swept import Sample, SweptPart
from torch_randnla.curvature.objective import Objective
from torch_randnla.curvature.reduction import Reduction
from torch_randnla.curvature.split import HessianSplit

_DRAW = {kind: kind.draw for kind in (GaussNewtonPart, ResidualPart, SweptPart)}


def _over_signs(draw):
    """The pieces of a draw for each unit vector of its signs."""
    for place in itertools.count():
        yield from draw(rng := UnitSigns(place))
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


def each_unit_probe(blocks, entrywise=False):
    """Make the blocks draw zeros, and then in turn each unit vector of each. Yields every time."""
    bases = {block: list(_unit_probes(block, entrywise)) for block in blocks}
    for block, (zero, *_) in bases.items():
        block.draw = lambda *args, zero=zero: zero
    yield
    for block, (zero, *units) in bases.items():
        for probe in units:
            block.draw = lambda *args, probe=probe: probe
            yield
        block.draw = lambda *args, zero=zero: zero


def _over_weights(part, draw, entrywise):
    units = each_unit_probe(part.blocks, entrywise)
    next(units)
    # What a block adds exactly is in every draw, and is to be counted once.
    yield from draw(UnitSigns(-1))
    with mock.patch.object(part, "own_curvature", lambda *args: []):
        getattr(part, "_own", {}).clear()
        yield from _over_signs(draw)
        for _ in units:
            yield from draw(UnitSigns(-1))


def _mean_draw(part, rng, entrywise=False):
    def draw(rng):
        return _DRAW[type(part)](part, rng, entrywise)

    known = vars(part).setdefault("means", {})
    if entrywise not in known and isinstance(part, GaussNewtonPart):
        known[entrywise] = list(_over_signs(draw))
    elif entrywise not in known:
        known[entrywise] = list(_over_weights(part, draw, entrywise))
    return known[entrywise]


@contextlib.contextmanager
def enumerated():
    """Inside, every draw returns its own mean, so that the public calls have no sampling error."""
    with (
        mock.patch.object(GaussNewtonPart, "draw", _mean_draw),
        mock.patch.object(ResidualPart, "draw", _mean_draw),
        mock.patch.object(SweptPart, "draw", _mean_draw),
        mock.patch.object(SweptPart, "sample", lambda part, rng, n: Sample(_mean_draw(part, rng))),
    ):
        yield


@contextlib.contextmanager
def sampler_of(model, batch, criterion, curvature="hessian", **options):
    """A batch's sampler, inside the context in which it may draw."""
    objective = Objective(model, criterion, None, None, True)
    with objective.active(), seeded(0):
        reduction = Reduction(objective, Batches(batch), None)
        yield Sampler(HessianSplit(objective, reduction, 0, curvature, batch), **options)


def mean_samples(model, batch, criterion, split=True, curvature="hessian", **options):
    """For each parameter's name: its trace by example, or as one number."""
    names, means = [name for name, p in model.named_parameters() if p.requires_grad], {}
    with sampler_of(model, batch, criterion, curvature, split=split, **options) as sampler:
        pieces = [(k, x.sum()) for k, x in sampler.exact]
        for part in sampler.parts:
            pieces += part.draw(None) if part.name == "output_layer" else _mean_draw(part, None)
    for k, x in pieces:
        before = means.get(names[k], torch.zeros_like(x))
        means[names[k]] = before + x if before.shape == x.shape else before.sum() + x.sum()
    return means
