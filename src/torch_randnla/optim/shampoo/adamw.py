"""AdamW (Loshchilov and Hutter, 2019) for the parameters that are not preconditioned.

Torch's own keeps its moments in the parameter's precision, and cannot skip one parameter's step.
"""

from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.precision import working_dtype
from torch_randnla.operators.shards import local_part
from torch_randnla.optim.shampoo import screening
from torch_randnla.optim.shampoo.batch import Batch, State


def initial_state(parameter: Tensor) -> State:
    """Zeros. "updates" counts the steps taken, which only the device knows."""
    dtype = working_dtype(parameter.dtype)
    zeros = torch.zeros_like(parameter, dtype=dtype, memory_format=torch.contiguous_format)
    like = local_part(zeros)
    own = {"exp_avg": zeros, "exp_avg_sq": zeros.clone(), "updates": like.new_zeros(1, 1, 1)}
    return screening.initial_state(1, like) | own


def _preconditioner(second_moment: Tensor, updates: Tensor, group: dict[str, Any]) -> Tensor:
    """The diagonal by which the momentum is divided, with both corrections of its bias."""
    count = updates.clamp_min(1)
    first, second = (1 - beta**count for beta in group["betas"])
    return (second_moment / second).sqrt_().add_(group["eps"]).mul_(first)


def step(batch: Batch, group: dict[str, Any]) -> None:
    beta1, beta2 = group["betas"]
    G = batch.gradients()
    screened = screening.screen(batch, G)
    screening.rescale_(G, screened, screened.clipped_norm, group["maximize"])
    taken = screened.taken.to(G.dtype)
    batch["updates"] = batch["updates"] + taken
    momentum = batch["exp_avg"].lerp_(G, taken * (1 - beta1))
    second_moment = batch["exp_avg_sq"].lerp_(G.square_(), taken * (1 - beta2))
    rate = taken * group["lr"]
    steps = torch.mul(momentum, rate, out=G)
    steps /= _preconditioner(second_moment, batch["updates"], group)
    batch.descend_(steps, rate * group["weight_decay"])


def inverse_root(state: State, group: dict[str, Any], x: Tensor) -> Tensor:
    """P^(-1/2) x for the local entries of one parameter."""
    updates = state["updates"].view(())
    diagonal = _preconditioner(local_part(state["exp_avg_sq"]), updates, group)
    return x * diagonal.rsqrt() * (updates > 0)
