"""The top eigenvalue of the curvature, as it is and under an optimizer's preconditioner."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.precision import cast_like, full_precision
from torch_randnla.core.random import Stream
from torch_randnla.curvature.monitor.measurement import flatten, unflatten
from torch_randnla.curvature.monitor.preconditioners import StepScaling
from torch_randnla.estimators.spectral.eigsh import find_eigenpairs
from torch_randnla.krylov.arnoldi import arnoldi
from torch_randnla.krylov.products import CountedOperator
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import as_operator

_RTOL = 0.02  # Of the residual, which bounds the error. That is finer than a plot shows.
_BASIS = 8  # Each vector is as large as the model, and more of them hardly save a product.
_MAX_PRODUCTS = 160  # Several times what a cold start takes.
_ARNOLDI_STEPS = 16  # Between restarts. It holds as many vectors as the symmetric iteration.
_CALLER = "The monitor's sharpness"


def _usable(start: Tensor | None, A: LinearOperator) -> Tensor | None:
    if start is None or len(start) != A.shape[0]:
        return None
    return start.to(A.device, A.dtype).reshape(-1, 1)


def _warn_short() -> None:
    warn_unconverged(f"{_CALLER} had not settled after its last product, and may be too low.")


@full_precision
def top_eigenpair(A: LinearOperator, start: Tensor | None, seed: int) -> tuple[float, Tensor]:
    """The largest eigenvalue of a symmetric matrix, and its vector, from a guess at that."""
    found = find_eigenpairs(
        CountedOperator(A, _CALLER),
        1,
        "largest",
        Stream(seed),
        rtol=_RTOL,
        start=_usable(start, A),
        max_iterations=_MAX_PRODUCTS,
        block_size=1,
        basis_size=_BASIS,
        progress=False,
    )
    if not found.converged:
        _warn_short()
    return float(found.eigenvalues[0]), found.eigenvectors


@full_precision
def _rightmost_eigenpair(
    A: LinearOperator, start: Tensor | None, seed: int
) -> tuple[float, Tensor]:
    """The eigenvalue with the largest real part, by Arnoldi's method with restarts."""
    v = Stream(seed).normal((A.shape[0],), A)
    if (guess := _usable(start, A)) is not None:
        # The random half finds an eigenvalue that has overtaken the last one.
        v = v / v.norm() + guess[:, 0] / guess.norm()
    for _ in range(_MAX_PRODUCTS // _ARNOLDI_STEPS):
        Q, H = arnoldi(A, v, _ARNOLDI_STEPS, progress=False)
        H = H.cpu().double()
        values, vectors = torch.linalg.eig(H[:-1])
        best = values.real.argmax()
        value, y = values[best], vectors[:, best]
        v = Q[:, :-1] @ cast_like(y.real + y.imag, Q)
        # Without symmetry the residual is no bound on the error, so it has to be smaller.
        if (H[-1, -1] * y[-1]).abs() <= _RTOL / 4 * value.abs():
            break
    else:
        _warn_short()
    return float(value.real), v[:, None]


def preconditioned_eigenpair(
    H: LinearOperator, scaling: StepScaling, start: Tensor | None, seed: int
) -> tuple[float, Tensor]:
    """The largest eigenvalue of P^(-1/2) H P^(-1/2), and its vector."""
    params = scaling.params

    def on_columns(function: Callable[..., list], X: Tensor) -> Tensor:
        with torch.no_grad():
            rows = [flatten(function(unflatten(x, params)), params, X) for x in X.T]
        return torch.stack(rows).T

    def multiply(X: Tensor) -> Tensor:
        Y = H @ on_columns(scaling.root, X)
        return on_columns(scaling.root, on_columns(scaling.transformed, Y) if scaling.outer else Y)

    # Two preconditioners in a row make no symmetric matrix.
    A = as_operator(multiply, H.shape, None, not scaling.outer, H.dtype, H.device)
    return (_rightmost_eigenpair if scaling.outer else top_eigenpair)(A, start, seed)
