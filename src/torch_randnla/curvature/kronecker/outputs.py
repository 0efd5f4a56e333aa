"""Cotangents u at a model's outputs, for which the sum of ±uu' is the loss's Hessian there."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_randnla.autograd.examples import ExampleAxis, Examples, Rows
from torch_randnla.autograd.graph import filled
from torch_randnla.autograd.loss_hessian import LossHessian
from torch_randnla.core.precision import eps, wide
from torch_randnla.core.random import Stream

#: With up to this many outputs for each example, each gets a backward pass of its own.
FEW_OUTPUTS = 32


def _columns(hessian: LossHessian, rows: Rows, rng: Stream) -> Iterator[tuple[Tensor, int]]:
    """The scaled eigenvectors of each example's Hessian, one for all the examples at a time."""
    like = wide(filled(hessian.edge, 0.0))
    shape = rows.split(like).shape
    units = torch.eye(math.prod(shape[1:]), dtype=like.dtype, device=like.device)
    products = (hessian.multiply(rows.join(unit.view(shape[1:]).expand(shape))) for unit in units)
    matrices = torch.stack([rows.split(wide(x)).reshape(rows.count, -1) for x in products], 2)
    # Rows that are far below the others would underflow inside the decomposition.
    sizes = matrices.abs().amax((1, 2), keepdim=True).clamp_min(torch.finfo(like.dtype).tiny)
    values, vectors = torch.linalg.eigh((matrices / sizes).nan_to_num())
    values = values * sizes[:, 0]
    noise = len(units) * eps(like.dtype) * values.abs().max()
    for sign in (1, -1):
        # The examples' own signs keep the square of a gradient unbiased if it is summed over them.
        lengths = (sign * values).clamp_min(0).sqrt() * rng.signs((rows.count, 1), like)
        for column in (~((sign * values).amax(0) <= noise)).nonzero()[:, 0].tolist():
            u = (vectors[:, :, column] * lengths[:, column, None]).view(shape)
            yield rows.join(u), sign


def cotangents(
    hessian: LossHessian, examples: Examples | None, probes: int, exact: bool, rng: Stream
) -> Iterator[tuple[Tensor, float]]:
    """Each u with its coefficient. If ``exact`` and the outputs are few, no noise is left."""
    shape = hessian.port.shape
    if exact and examples is not None and shape:
        rows = examples if isinstance(examples, ExampleAxis) else examples.along(0, shape)
        if rows and rows.share(shape) * math.prod(shape) <= FEW_OUTPUTS * shape[rows.axis]:
            yield from _columns(hessian, rows, rng)
            return
    for _ in range(probes):
        for sign in (1, -1) if hessian.indefinite else (1,):
            yield hessian.probe(rng, sign), sign / probes
