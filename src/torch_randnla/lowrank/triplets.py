"""The derivative of a matrix's leading singular triplets, which needs none of the others."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torch_randnla.core.precision import eps, full_precision, in_double
from torch_randnla.krylov.cg import conjugate_gradients
from torch_randnla.linalg.basis import project_out

Triplets = tuple[Tensor, Tensor, Tensor]

_MOST_ITERATIONS = 2000  # Reached only if the gap after the last value is tiny.


def _no_derivative(cause: str) -> RuntimeError:
    return RuntimeError(
        f"The singular vectors have no derivative here, because {cause}. Choose another rank, or "
        "let the loss depend on the singular values alone."
    )


def _within(U: Tensor, S: Tensor, V: Tensor, gU: Tensor, gV: Tensor) -> Tensor:
    """The part of the gradient that rotates the k vectors among themselves, as U*·gradient·V."""
    J, K = (X - X.mH for X in (U.mH @ gU, V.mH @ gV))
    gaps, sums = S - S[:, None], S + S[:, None]
    used = gU.any(dim=0) | gV.any(dim=0)
    noise = 8 * eps(S.dtype) * S[0]
    tied = (gaps.abs() <= noise).fill_diagonal_(False)
    if bool((used & (tied.any(dim=0) | (noise >= S))).any()):
        raise _no_derivative("a singular value is repeated or zero")
    # A complex number over infinity is NaN on an older torch, and so they multiply by zero.
    gaps, sums = (torch.where(x.abs() > noise, 0.5 / x, 0) for x in (gaps, sums))
    return (J + K) * gaps + (J - K) * sums


def _beyond(A: Tensor, U: Tensor, S: Tensor, V: Tensor, gU: Tensor, gV: Tensor) -> Tensor:
    """The part that turns them toward the others: XV* + UY*.

    With B = A - USV*, the blocks X ⟂ U and Y ⟂ V solve XS - BY = gU and YS - B*X = gV. Removing X
    leaves one system (σ² - B*B)y for each triplet, positive definite because σ exceeds ‖B‖.
    """
    scale = S[0]
    S, gU, gV = S / scale, project_out(U, gU), project_out(V, gV)

    def forward(Y: Tensor) -> Tensor:
        return project_out(U, A @ Y / scale)

    def adjoint(X: Tensor) -> Tensor:
        return project_out(V, (X.mH @ A).mH / scale)

    solved = conjugate_gradients(
        lambda Y: -adjoint(forward(Y)),
        gV * S + adjoint(gU),
        shift=S.square(),
        rtol=eps(A.dtype) ** 0.7,
        max_iterations=_MOST_ITERATIONS,
    )
    Y = solved.solution
    moved = forward(Y)
    # ‖By‖ comes within rounding of σ‖y‖ only if B shares the singular value σ.
    sizes = torch.linalg.vector_norm(in_double(Y), dim=0) * in_double(S)
    shared = torch.linalg.vector_norm(in_double(moved), dim=0) > (1 - 8 * eps(A.dtype)) * sizes
    if not bool((solved.converged.to(shared.device) & ~shared).all()):
        raise _no_derivative("the last singular value that is kept ties with the next")
    X = (gU + moved) / torch.where(S > 0, S, 1)
    return (X / scale) @ V.mH + U @ (Y / scale).mH


class _LeadingTriplets(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, A: Tensor, U: Tensor, S: Tensor, Vh: Tensor) -> Triplets:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(A, U, S, Vh)
        return U.clone(), S.clone(), Vh.clone()

    @staticmethod
    @once_differentiable
    @full_precision
    def backward(ctx: Any, gU: Tensor | None, gS: Tensor | None, gVh: Tensor | None) -> Any:
        A, U, S, Vh = ctx.saved_tensors
        gradient = (U * (0 if gS is None else gS)) @ Vh
        gU = torch.zeros_like(U) if gU is None else gU
        gV = torch.zeros_like(Vh.mH) if gVh is None else gVh.mH
        if gU.any() or gV.any():
            gradient.addmm_(U @ _within(U, S, Vh.mH, gU, gV), Vh)
            gradient += _beyond(A, U, S, Vh.mH, gU, gV)
        return gradient, None, None, None


def is_tracked(A: Tensor | None) -> bool:
    return A is not None and A.requires_grad and torch.is_grad_enabled()


def attach(A: Tensor, U: Tensor, S: Tensor, Vh: Tensor) -> Triplets:
    """The leading triplets of A, however they were found, as differentiable functions of A."""
    return _LeadingTriplets.apply(A.to(U.dtype), U, S, Vh) if is_tracked(A) else (U, S, Vh)


def fix_phases(U: Tensor, S: Tensor, Vh: Tensor) -> Triplets:
    """Make the largest entry of each right singular vector positive."""
    phases = Vh.gather(-1, Vh.detach().abs().argmax(dim=-1, keepdim=True)).sgn()
    return U * phases.mT, S, Vh * phases.conj()
