"""AdamW (Loshchilov and Hutter, 2019) for the parameters that are not preconditioned.

Torch's own keeps its moments in the parameter's precision, and cannot skip one parameter's step.
"""

from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.precision import working_dtype
from torch_randnla.optim.shampoo import screening
from torch_randnla.optim.shampoo.axes import local_part
from torch_randnla.optim.shampoo.batch import Batch, State


def initial_state(parameter: Tensor) -> State:
    dtype = working_dtype(parameter.dtype)
    zeros = torch.zeros_like(parameter, dtype=dtype, memory_format=torch.contiguous_format)
    moments = {"exp_avg": zeros, "exp_avg_sq": zeros.clone()}
    return screening.initial_state(1, local_part(zeros)) | moments


def _root_mean_square(second_moment: Tensor, step: int, group: dict[str, Any]) -> Tensor:
    correction = (1 - group["betas"][1] ** step) ** 0.5
    return second_moment.sqrt().div_(correction).add_(group["eps"])


def _averaged(buffers: list[Tensor], value: Tensor, weight: Tensor) -> Tensor:
    """Move each buffer toward its value, and return them all as one tensor."""
    if len(buffers) == 1:
        return buffers[0].lerp_(value, weight)
    averages = torch.cat(buffers).lerp_(value, weight)
    for buffer, average in zip(buffers, averages.split(1), strict=True):
        buffer.copy_(average)
    return averages


def step(batch: Batch, group: dict[str, Any]) -> None:
    """One step of parameters that have all taken the same number of steps."""
    (beta1, beta2), count = group["betas"], batch.states[0]["step"]
    G = batch.gradients()
    screened = screening.screen(batch, G)
    screening.rescale_(G, screened, -screened.clip if group["maximize"] else screened.clip)
    taken = screened.finite.to(G.dtype)[:, None, None]
    mean = _averaged(batch.buffers("exp_avg"), G, taken * (1 - beta1))
    second_moment = _averaged(batch.buffers("exp_avg_sq"), G.square_(), taken * (1 - beta2))
    steps = torch.div(mean, _root_mean_square(second_moment, count, group), out=G)
    rate = taken * group["lr"]
    batch.descend(steps.mul_(rate / (1 - beta1**count)), 1 - rate * group["weight_decay"])


def inverse_root(state: State, group: dict[str, Any], x: Tensor) -> Tensor:
    """P^(-1/2) x for the local entries of one parameter."""
    denominator = _root_mean_square(local_part(state["exp_avg_sq"]), state["step"], group)
    return x * (denominator * (1 - group["betas"][0] ** state["step"])).rsqrt()
