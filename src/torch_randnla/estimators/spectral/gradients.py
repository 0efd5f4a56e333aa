"""The gradient of tr f(A), which is tr f'(A) dA, without differentiating an iteration."""

from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.first_order import RefuseDerivative
from torch_randnla.core.memory import suppress_unless_out_of_memory
from torch_randnla.core.precision import in_double
from torch_randnla.krylov.expansion import Elementwise, Expansion, ScalarFunction
from torch_randnla.linalg.norms import column_dots

_ONLY_ONCE = "This estimate can be differentiated only once. Use the dense matrix for more."


class _FirstOrder(torch.autograd.Function):
    """``value``, with the gradient of ``value + surrogate`` and no second derivative."""

    @staticmethod
    def forward(value: Tensor, surrogate: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        grad = RefuseDerivative.apply(_ONLY_ONCE, grads[0], ctx.saved_tensors[0])
        return grad, grad


def with_gradient(value: Tensor, surrogate: Tensor) -> Tensor:
    return _FirstOrder.apply(value, surrogate.to(value.device, value.dtype))


def derivatives(f: ScalarFunction, nodes: Tensor) -> list[Elementwise]:
    """The derivatives of the real part of f and of any imaginary part; none if autograd fails."""

    def of_part(part: Elementwise) -> Elementwise:
        def derivative(x: Tensor) -> Tensor:
            with torch.enable_grad():
                x = x.detach().requires_grad_()
                return torch.autograd.grad(part(f(x)).sum(), x)[0]

        return derivative

    parts = (torch.real, torch.imag) if f(nodes).is_complex() else (torch.real,)
    with suppress_unless_out_of_memory(RuntimeError):
        of_part(torch.real)(nodes)
        return [of_part(part) for part in parts]
    return []


def surrogate(run: Expansion, slopes: list[Elementwise]) -> Tensor:
    """Σ (f'(A)v)* A v over the columns v, in which only the second A is differentiated."""
    A, V = run.A, run.start
    if not slopes:
        anchor = in_double(A.attached(V[:, :1]).real.sum())
        message = (
            f"{A.caller} cannot differentiate f. Write it with differentiable torch functions."
        )
        return RefuseDerivative.apply(message, anchor.detach(), anchor)
    parts = []
    for slope in slopes:
        X = run.apply(slope)
        # Both orders, so that the gradient of a stored matrix is Hermitian like the matrix.
        products = A.attached(torch.cat((V, X), dim=1))
        parts.append(in_double(column_dots(torch.cat((X, V), dim=1), products).real).sum() / 2)
    return parts[0] if len(parts) == 1 else torch.complex(*parts)
