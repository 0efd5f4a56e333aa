"""Refusing a second derivative that would be wrong."""

from typing import Any, NoReturn

import torch
from torch import Tensor


class RefuseDerivative(torch.autograd.Function):
    """A copy of ``value`` that depends on ``sources``, and raises when it is differentiated.

    `once_differentiable` would stay silent whenever the incoming gradient is a constant.
    """

    @staticmethod
    def forward(message: str, value: Tensor, *sources: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> NoReturn:
        raise RuntimeError(ctx.message)

    jvp = backward
