"""Derivatives and batching for ops that multiply one axis of a tensor by a constant matrix.

Such an op is its own forward derivative and its transpose is its backward, so it differentiates to
any order and saves no activations.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_randnla.backends.registry import LIBRARY
from torch_randnla.compat import (
    SingleLevelFunction,
    below_autograd,
    is_followed,
    set_forward_grad,
    single_level_functions,
)


def register_linear(op: Any, adjoint: Callable[..., Tensor]) -> None:
    """Give ``op(x, dim, *args)`` its rules. ``adjoint`` takes the same arguments."""
    _register_derivatives(op, adjoint)
    _register_batching(op)


def _register_derivatives(op: Any, adjoint: Callable[..., Tensor]) -> None:
    # torch.library.register_autograd has no forward mode, and torch.compile refuses an
    # autograd.Function that has one. A single-level function behind the dispatcher's Autograd key
    # is what a built-in op has, and composes with everything as one does.
    class Product(SingleLevelFunction):
        @staticmethod
        def forward(ctx: Any, x: Tensor, args: tuple[Any, ...]) -> Tensor:
            ctx.args = args
            # Outer levels of torch.func still have to record this call.
            with torch.enable_grad(), set_forward_grad(True), below_autograd():
                return op(x, *args)

        @staticmethod
        def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
            return adjoint(gradients[0], *ctx.args), None

        @staticmethod
        def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
            with set_forward_grad(True):
                return op(tangents[0], *ctx.args)

    def differentiable(x: Tensor, *args: Any) -> Tensor:
        if is_followed(x):
            with single_level_functions():
                return Product.apply(x, args)
        with below_autograd():
            return op(x, *args)

    LIBRARY.impl(op, differentiable, "Autograd")


def _register_batching(op: Any) -> None:
    def batched(info: Any, axes: tuple[Any, ...], x: Tensor, dim: int, *args: Any) -> Any:
        if not any(isinstance(axis, int) for axis in axes[1:]):
            return op(x.movedim(axes[0], 0), dim + 1, *args), 0

        # Each sample has its own seed, as under vmap(randomness="different").
        def sample(i: int) -> list[Any]:
            pairs: Any = zip((x, dim, *args), axes, strict=True)
            return [a.select(axis, i) if isinstance(axis, int) else a for a, axis in pairs]

        return torch.stack([op(*sample(i)) for i in range(info.batch_size)]), 0

    torch.library.register_vmap(op, batched, lib=LIBRARY)
