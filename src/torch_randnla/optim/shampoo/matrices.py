"""The preconditioned step of a batch of matrices."""

from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.precision import working_dtype
from torch_randnla.core.random import Stream
from torch_randnla.linalg.basis import orthonormalize
from torch_randnla.optim.shampoo import screening
from torch_randnla.optim.shampoo.axes import Axis, local_part
from torch_randnla.optim.shampoo.batch import Batch, State
from torch_randnla.optim.shampoo.factor import Factor, refreshed
from torch_randnla.optim.shampoo.routing import Route, factor_ranks, matrix_shape

SIDES = ("left", "right")
# The root mean square of a step, in units of lr. AdamW's is about the same.
STEP_SIZE = 0.3
# The factors are refreshed at each of these first steps, while they know little.
EARLY_STEPS = 10
# The first refresh is a randomized range finder with this many passes over the gradient.
_FIRST_PASSES = 3
_POWER = 0.5  # On each side. It whitens the gradient.
_ENERGY_DECAY = 0.95  # The energies of rows and columns average about twenty steps.
# A row with less than this fraction of the mean energy is idle, and is not scaled up to the rest.
_IDLE = 1e-4
# Gradients enter in units of their running norm, so that no square leaves the floating-point
# range. None counts for less than this, or one huge first gradient would silence the later ones.
_LEAST_WEIGHT = 0.01


def initial_state(parameter: Tensor, route: Route, group: dict[str, Any]) -> State:
    """Zeros, and random bases that depend only on the seed and the shape."""
    dtype = working_dtype(parameter.dtype)
    momentum = torch.zeros_like(parameter, dtype=dtype, memory_format=torch.contiguous_format)
    like = local_part(momentum)
    count, *sizes = matrix_shape(parameter.shape, route)
    state = screening.initial_state(count, like)
    state |= {"momentum": momentum, "gain": like.new_zeros(count)}
    stream = Stream(group["seed"])
    ranks = factor_ranks(sizes[0], sizes[1], group["rank"])
    for side, size, rank in zip(SIDES, sizes, ranks, strict=True):
        basis = orthonormalize(stream.normal((1, size, rank), like))
        state[f"{side}_basis"] = basis.repeat(count, 1, 1)
        state[f"{side}_values"] = like.new_zeros(count, rank)
        state[f"{side}_trace"] = like.new_zeros(count)
        state[f"{side}_energy"] = like.new_zeros(count, size)
    return state


def refresh_decay(step: int, group: dict[str, Any]) -> float | None:
    """The weight that the factors keep at this step, counted from one; None if they rest."""
    if step <= EARLY_STEPS:
        return group["factor_decay"]
    return None if step % group["every"] else group["factor_decay"] ** group["every"]


def _factors(batch: Batch) -> tuple[Factor, Factor]:
    def load(side: str, axis: Axis) -> Factor:
        basis, values, trace = (batch.load(f"{side}_{key}") for key in ("basis", "values", "trace"))
        return Factor(basis, values, trace, axis)

    return load("left", batch.axes.rows), load("right", batch.axes.columns)


def _store_where(batch: Batch, key: str, usable: Tensor, new: Tensor, old: Tensor) -> Tensor:
    value = torch.where(usable.view([-1] + [1] * (new.ndim - 1)), new, old)
    batch.store(key, value)
    return value


def _refresh(
    batch: Batch, G: Tensor, norm: Tensor, usable: Tensor, decay: float
) -> tuple[Factor, Factor]:
    """Update the stored factors of the usable gradients, and return all."""

    def store(side: str, new: Factor, old: Factor) -> Factor:
        basis, values, trace = (
            _store_where(batch, f"{side}_{key}", usable, getattr(new, key), getattr(old, key))
            for key in ("basis", "values", "trace")
        )
        return Factor(basis, values, trace, old.axis)

    old = new = _factors(batch)
    for _ in range(_FIRST_PASSES if batch.states[0]["step"] == 1 else 1):
        # Until the last pass only the bases improve, and the other side whitens nothing.
        left, right = (start._replace(basis=f.basis) for start, f in zip(old, new, strict=True))
        new = refreshed(left, right, G, norm.square(), decay)
    return store("left", new[0], old[0]), store("right", new[1], old[1])


def _nesterov_(batch: Batch, G: Tensor, usable: Tensor, beta: float) -> Tensor:
    """Add G to the momentum, and overwrite it with the momentum one step ahead."""
    weights = batch.by_parameter(usable.to(G.dtype)[:, None, None] * (1 - beta))
    parts = batch.buffers("momentum"), batch.by_parameter(G), weights
    for momentum, gradient, weight in zip(*parts, strict=True):
        gradient.lerp_(momentum.lerp_(gradient, weight), beta)
    return G


def _inverse_energy(energy: Tensor) -> Tensor:
    floor = _IDLE * energy.mean(1, keepdim=True)
    return (energy + floor).clamp_min(torch.finfo(energy.dtype).eps ** 2).reciprocal()


def _balance(batch: Batch, side: str, squares: Tensor, usable: Tensor) -> tuple[Tensor, Tensor]:
    """The squared scales that give all rows one energy over time, and how many are not idle."""
    key = f"{side}_energy"
    old = batch.load(key)
    shares = squares / squares.sum(1, keepdim=True).clamp_min(torch.finfo(squares.dtype).tiny)
    energy = _store_where(batch, key, usable, shares.lerp(old, _ENERGY_DECAY), old)
    inverse = _inverse_energy(energy)
    return inverse, (energy * inverse).sum(1)


def _scales(batch: Batch, D: Tensor, usable: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Scales for the local rows and columns of D that even them out, and one for its size."""
    _, rows, columns = batch.axes
    squares = D.square()
    by_row = rows.gather(columns.sum(squares.sum(2)))
    row_scales, busy_rows = _balance(batch, "left", by_row, usable)
    by_column = columns.gather(rows.sum(rows.local(row_scales)[:, None, :] @ squares)[:, 0])
    column_scales, busy_columns = _balance(batch, "right", by_column, usable)
    total = (by_column * column_scales).sum(1)
    gain = torch.where(usable & (total > 0), (busy_rows * busy_columns / total).sqrt(), 0)
    return rows.local(row_scales).sqrt(), columns.local(column_scales).sqrt(), STEP_SIZE * gain


def step(batch: Batch, group: dict[str, Any]) -> None:
    """One step of matrices that are all due for the same refresh, or for none."""
    G = batch.gradients()
    screened = screening.screen(batch, G)
    usable = screened.usable
    unit = torch.minimum(screened.running_norm, screened.norm / _LEAST_WEIGHT)
    screening.rescale_(G, screened, screened.clip / (-unit if group["maximize"] else unit))

    decay = refresh_decay(batch.states[0]["step"], group)
    if decay is None:
        left, right = _factors(batch)
    else:
        left, right = _refresh(
            batch, G, torch.where(usable, screened.norm / unit, 0), usable, decay
        )

    D = _nesterov_(batch, G, usable, group["betas"][0])
    right.shrink_columns_(left.shrink_rows_(D, _POWER), _POWER)
    row_scales, column_scales, gain = _scales(batch, D, usable)
    _store_where(batch, "gain", usable, gain / unit, batch.load("gain"))

    rate = screened.finite.to(D.dtype) * group["lr"]
    D.mul_((row_scales * (gain * rate)[:, None])[:, :, None]).mul_(column_scales[:, None, :])
    batch.descend(D, 1 - rate * group["weight_decay"])


def inverse_root(batch: Batch, group: dict[str, Any], x: Tensor) -> Tensor:
    """P^(-1/2) x for the local entries of one parameter, with the scales split evenly."""
    _, rows, columns = batch.axes
    row_scales = rows.local(_inverse_energy(batch.load("left_energy")))
    column_scales = columns.local(_inverse_energy(batch.load("right_energy")))
    scales = row_scales.pow(1 / 8)[:, :, None] * column_scales.pow(1 / 8)[:, None, :]
    left, right = _factors(batch)
    X = x.reshape(scales.shape) * scales
    right.shrink_columns_(left.shrink_rows_(X, _POWER / 2), _POWER / 2)
    # Nesterov's momentum answers an oscillation 1 + 2β times as strongly as the plain one does.
    gain = batch.load("gain") * (1 + 2 * group["betas"][0])
    return (X * scales * gain.sqrt()[:, None, None]).view(x.shape)
