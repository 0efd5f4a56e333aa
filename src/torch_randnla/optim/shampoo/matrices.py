"""The preconditioned step of a batch of matrices."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.precision import working_dtype
from torch_randnla.core.random import Stream
from torch_randnla.linalg.basis import orthonormalize
from torch_randnla.operators.shards import local_part
from torch_randnla.optim.shampoo import screening
from torch_randnla.optim.shampoo.axes import Axes
from torch_randnla.optim.shampoo.batch import Batch, State
from torch_randnla.optim.shampoo.factor import Factor, refreshed
from torch_randnla.optim.shampoo.outliers import MOST_OUTLIERS, cap_outliers_
from torch_randnla.optim.shampoo.routing import Route, factor_ranks, matrix_shape

_SIDES = ("left", "right")
_FACTOR_KEYS = ("basis", "values", "trace", "ratios")
# The root mean square of a step, in units of lr. AdamW's is 0.2 to 0.4. Whitened steps can be
# longer than its own, so the upper end brings the best rates of the two closer.
STEP_SIZE = 0.4
# The factors are refreshed at each of these first steps, while they know little.
EARLY_STEPS = 10
# The first refresh is a randomized range finder with this many passes over the gradient.
_FIRST_PASSES = 3
# The step looks ahead to the momentum that this many more such gradients would leave. One is
# Nesterov's rule. Three saved transformers 4 to 10% of their steps, and more saved no more.
LOOKAHEAD = 3
POWER = 0.5  # On each side. It whitens the gradient.
_ENERGY_DECAY = 0.95  # The energies of rows and columns average about twenty steps.
# A row with less than this fraction of the mean energy is idle, and is not scaled up to the rest.
_IDLE = 1e-4
_FIRST_ENERGY = 1e-20  # Any real share replaces it, and its inverse is finite.
# Gradients enter in units of their running norm, so that no square leaves the floating-point
# range. None counts for less than this, or one huge first gradient would silence the later ones.
_LEAST_WEIGHT = 0.01


def initial_state(parameter: Tensor, route: Route, group: dict[str, Any]) -> State:
    """Factors that shrink nothing, with random bases that depend only on the seed and the shape."""
    dtype = working_dtype(parameter.dtype)
    momentum = torch.zeros_like(parameter, dtype=dtype, memory_format=torch.contiguous_format)
    like = local_part(momentum)
    count, rows, columns = matrix_shape(parameter.shape, route)
    state = screening.initial_state(count, like) | {
        "momentum": momentum,
        "gain": like.new_zeros(count, 1, 1),
        "left_energy": like.new_full((count, rows, 1), _FIRST_ENERGY),
        "right_energy": like.new_full((count, 1, columns), _FIRST_ENERGY),
    }
    stream = Stream(group["seed"])
    ranks = factor_ranks(rows, columns, group["rank"])
    for side, size, rank in zip(_SIDES, (rows, columns), ranks, strict=True):
        basis = orthonormalize(stream.normal((1, size, rank), like))
        state[f"{side}_basis"] = basis.repeat(count, 1, 1)
        state[f"{side}_values"] = like.new_zeros(count, 1, rank)
        state[f"{side}_trace"] = like.new_zeros(count, 1, 1)
        state[f"{side}_ratios"] = like.new_ones(count, 1, rank)
    state["outliers"] = state["right_basis"][:, :, : min(MOST_OUTLIERS, *ranks)].clone()
    return state


def refresh_decay(step: int, group: dict[str, Any]) -> float | None:
    """The weight that the factors keep at this step, counted from one; None if they rest."""
    if step <= EARLY_STEPS:
        return group["factor_decay"]
    return None if step % group["every"] else group["factor_decay"] ** group["every"]


def _factors(entry: Callable[[str], Tensor], axes: Axes) -> list[Factor]:
    factors = []
    for side, axis in zip(_SIDES, axes[1:], strict=True):
        basis, values, trace, ratios = (entry(f"{side}_{key}") for key in _FACTOR_KEYS)
        factors.append(Factor(basis, values, trace, ratios, axis))
    return factors


def _refresh(batch: Batch, G: Tensor, norm: Tensor, usable: Tensor, decay: float) -> None:
    """Update the factors of the usable gradients."""
    left, right = olds = _factors(batch.__getitem__, batch.axes)
    for _ in range(_FIRST_PASSES - 1 if batch.states[0]["step"] == 1 else 0):
        found = refreshed(left, right, G, norm.square(), decay)
        left, right = left._replace(basis=found[0].basis), right._replace(basis=found[1].basis)
    news = refreshed(left, right, G, norm.square(), decay)
    for side, new, old in zip(_SIDES, news, olds, strict=True):
        # A NaN anywhere in the new factor has reached the last column of its basis.
        sound = usable & new.basis[:, :, -1:].sum(1, keepdim=True).isfinite()
        for key in _FACTOR_KEYS:
            batch[f"{side}_{key}"] = torch.where(sound, getattr(new, key), getattr(old, key))


def _inverse_energy(energy: Tensor, dim: int) -> Tensor:
    return energy.add(energy.mean(dim, keepdim=True), alpha=_IDLE).reciprocal_()


def _balance(
    batch: Batch, key: str, dim: int, squares: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """The squared scales that give all rows one energy over time, and how many are not idle."""
    shares = (squares / squares.sum(dim, keepdim=True)).nan_to_num_(0.0)
    batch[key] = energy = batch[key].lerp(shares, weight)
    inverse = _inverse_energy(energy, dim)
    return inverse, (energy * inverse).sum(dim, keepdim=True)


def _scales(batch: Batch, D: Tensor, usable: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Scales for the local rows and columns of D that even them out, and one for its size.

    ``usable`` is one or zero for each matrix.
    """
    _, rows, columns = batch.axes
    squares, weight = D.square(), usable * (1 - _ENERGY_DECAY)
    by_row = rows.gather(columns.sum(squares.sum(2, keepdim=True)))
    row_scales, busy_rows = _balance(batch, "left_energy", 1, by_row, weight)
    row_scales = rows.local(row_scales)
    by_column = columns.gather(rows.sum(row_scales.mT.bmm(squares)), 2)
    column_scales, busy_columns = _balance(batch, "right_energy", 2, by_column, weight)
    total = (by_column * column_scales).sum(2, keepdim=True)
    gain = (usable * busy_rows * busy_columns / total).sqrt_().nan_to_num_(0.0, 0.0)
    return row_scales.sqrt(), columns.local(column_scales, 2).sqrt(), STEP_SIZE * gain


def step(batch: Batch, group: dict[str, Any]) -> None:
    G = batch.gradients()
    screened = screening.screen(batch, G)
    norm = (screened.clipped_norm / batch["running_norm"]).clamp_min_(_LEAST_WEIGHT)
    screening.rescale_(G, screened, norm, group["maximize"])
    if (decay := refresh_decay(batch.states[0]["step"], group)) is not None:
        _refresh(batch, G, norm, screened.usable, decay)

    beta, usable = group["betas"][0], screened.usable.to(G.dtype)
    momentum = batch["momentum"].lerp_(G, usable * (1 - beta))
    D = G.lerp_(momentum, beta**LOOKAHEAD)
    left, right = _factors(batch.__getitem__, batch.axes)
    right.shrink_columns_(left.shrink_rows_(D, POWER), POWER)
    cap_outliers_(batch, D, screened.usable)
    row_scales, column_scales, gain = _scales(batch, D, usable)
    # The monitor needs the gain for a gradient in its own units.
    batch["gain"] = torch.where(screened.usable, gain * norm / screened.clipped_norm, batch["gain"])

    rate = screened.taken.to(G.dtype) * group["lr"]
    D.mul_(row_scales * (gain * rate)).mul_(column_scales)
    batch.descend_(D, rate * group["weight_decay"])


def oscillation_gain(beta: float) -> float:
    """How much more strongly than the plain momentum a step answers an alternating gradient."""
    return 1 + 2 * sum(beta**k for k in range(1, LOOKAHEAD + 1))


def inverse_root(state: State, axes: Axes, group: dict[str, Any], x: Tensor) -> Tensor:
    """P^(-1/2) x for the local entries of one parameter, with the scales split evenly."""

    def entry(key: str) -> Tensor:
        return axes.stack.local(state[key], 0)

    row_scales = axes.rows.local(_inverse_energy(entry("left_energy"), 1))
    column_scales = axes.columns.local(_inverse_energy(entry("right_energy"), 2), 2)
    scales = row_scales.pow(1 / 8) * column_scales.pow(1 / 8)
    left, right = _factors(entry, axes)
    X = x.reshape(scales.shape) * scales
    right.shrink_columns_(left.shrink_rows_(X, POWER / 2), POWER / 2)
    gain = entry("gain") * oscillation_gain(group["betas"][0])
    return (X * scales * gain.sqrt()).reshape(x.shape)
