"""Derivatives of a solution by the implicit function theorem.

If x solves F(x, θ) = 0, then dx = M dF, where M is the inverse of -∂F/∂x and dF is taken at fixed
x. A solver therefore finds x without a graph, evaluates F once with one, and adds
`implicit_term` to x. Gradients reach whatever the products with A depend on, and the iteration
is never unrolled.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_randnla.core.first_order import RefuseDerivative

Response: TypeAlias = Callable[[Tensor], Tensor]

_ONLY_ONCE = (
    "The solution of an iterative solver can be differentiated only once. For higher "
    "derivatives use torch.linalg.solve or torch.linalg.lstsq on a dense matrix."
)


def _respond(response: Response, change: Tensor, defect: Tensor) -> Tensor:
    with torch.no_grad():
        value = response(change.detach().resolve_conj()).detach()
    return RefuseDerivative.apply(_ONLY_ONCE, value, change, defect)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(defect: Tensor, response: Response, adjoint: Response, rows: int) -> Tensor:
        return defect.new_zeros(rows, defect.shape[1])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        defect, ctx.response, ctx.adjoint, _ = inputs
        ctx.save_for_backward(defect)
        ctx.save_for_forward(defect)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _respond(ctx.response, tangent, *ctx.saved_tensors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return _respond(ctx.adjoint, gradient, *ctx.saved_tensors), None, None, None


def is_tracked(x: Tensor) -> bool:
    """Whether autograd is following ``x``, in reverse or in forward mode."""
    reverse = x.requires_grad and torch.is_grad_enabled()
    return reverse or forward_ad.unpack_dual(x).tangent is not None


def implicit_term(defect: Tensor, response: Response, adjoint: Response, rows: int) -> Tensor:
    """Zeros with this many rows, whose derivative is the linear map ``response(d defect)``."""
    return _Implicit.apply(defect, response, adjoint, rows)
