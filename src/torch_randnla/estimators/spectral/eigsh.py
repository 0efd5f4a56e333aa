"""A few extreme eigenpairs of a Hermitian matrix."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_int, check_real
from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import cast_like, eps, full_precision, in_double, to_device
from torch_randnla.core.random import Seed, Stream
from torch_randnla.core.unpacking import Unpacks
from torch_randnla.estimators.spectral.eigen_iterations import (
    RitzPairs,
    WantedPairs,
    power,
    restarted_lanczos,
    until_confirmed,
)
from torch_randnla.krylov.functions import relative_tolerance
from torch_randnla.krylov.products import CountedOperator, as_block
from torch_randnla.linalg.norms import column_norms
from torch_randnla.operators.convert import MatrixLike, as_square


@dataclass(frozen=True, eq=False)
class Eigenpairs(Unpacks):
    """Some eigenpairs of a Hermitian matrix. It unpacks as ``eigenvalues, eigenvectors``.

    Attributes:
        eigenvalues: The k values, most extreme first.
        eigenvectors: Their vectors, as orthonormal columns.
        residuals: |Av - λv| for each pair. An eigenvalue of A lies at most that far from λ.
        iterations: The number of block products, each one pass over the data of a Hessian.
        matvecs: The number of vectors in those blocks.
        converged: Whether every residual met the tolerance.
    """

    _unpacks_to = ("eigenvalues", "eigenvectors")

    eigenvalues: Tensor
    eigenvectors: Tensor
    residuals: Tensor
    iterations: int
    matvecs: int
    converged: bool


def _dense(A: CountedOperator, goal: WantedPairs) -> RitzPairs:
    M = A.to_dense()
    values, vectors = torch.linalg.eigh(in_double(M + M.mH) / 2)
    chosen = goal.order(values)[: goal.k]
    values, vectors = values[chosen], cast_like(vectors[:, chosen], M)
    residuals = column_norms(M @ vectors - vectors * cast_like(values, M))
    return RitzPairs(values, vectors, residuals, 1, True)


@full_precision
def eigsh(
    A: MatrixLike,
    k: int,
    which: Literal["largest", "smallest", "magnitude"] = "largest",
    seed: Seed = None,
    *,
    method: Literal["lanczos", "power"] = "lanczos",
    rtol: float | None = None,
    atol: float = 0.0,
    start: Any = None,
    max_iterations: int = 1000,
    block_size: int | None = None,
    basis_size: int | None = None,
    progress: bool | None = None,
) -> Eigenpairs:
    """The k extreme eigenvalues of a Hermitian matrix, with their multiplicities and vectors.

    The Lanczos iteration restarts as GD+k does (Stathopoulos and Saad, 1998).

    Args:
        A: A Hermitian matrix.
        k: The number of eigenpairs.
        which: ``"largest"`` (most positive), ``"smallest"`` (most negative) or ``"magnitude"``.
            Default: ``"largest"``.
        seed: The seed of the start vectors. Default: drawn from torch's global generator.
        method: ``"lanczos"`` is a restarted block iteration. ``"power"`` is the randomized block
            power method, which holds fewer vectors and takes many more iterations. Default:
            ``"lanczos"``.
        rtol: Stop once each |Av - λv| ≤ ``atol + rtol * |λ|``, or is at the level of rounding. The
            default is 1e-4 in single precision and 1e-8 in double. An eigenvalue's own error is
            about the square of its residual over its distance from the rest.
        atol: The absolute part of that tolerance. Set it for eigenvalues near zero. Default: 0.0.
        start: A guess at some of the eigenvectors, such as the last result for a matrix that
            changes slowly. A wrong guess costs time only. Default: random vectors.
        max_iterations: The most block products to make. Default: 1000.
        block_size: The most vectors that ``"lanczos"`` multiplies at once, after the k + 1 that
            start a run. By default all that have not converged, which makes the fewest passes over
            a Hessian's data. A small block can make fewer products in all; its result is confirmed
            by further runs from a fresh vector, which find the copies of a repeated eigenvalue.
        basis_size: The most vectors in the basis of ``"lanczos"``, which also holds their products.
            Default: 8(k + 1), or at least 32, within 4 GiB.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Returns:
        `Eigenpairs`, not differentiable. For the gradient of a simple eigenvalue, differentiate
        ``v.conj() @ (A @ v)``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.diag(torch.tensor([5.0, 5.0, 3.0] + [1.0] * 97))
        >>> rla.eigsh(A, 3, seed=0).eigenvalues.round(decimals=3)
        tensor([5., 5., 3.])
    """
    found = find_eigenpairs(
        CountedOperator(as_square(A, "eigsh"), "eigsh"),
        k,
        which,
        Stream(seed),
        method=method,
        rtol=rtol,
        atol=atol,
        start=start,
        max_iterations=max_iterations,
        block_size=block_size,
        basis_size=basis_size,
        progress=progress,
    )
    if not found.converged:
        warn_unconverged(
            f"eigsh stopped after {found.iterations} iterations with residuals of up to "
            f"{float(found.residuals.max()):.2g}, before it was sure of the eigenvalues. Allow "
            "more iterations, or raise rtol or atol."
        )
    return found


def find_eigenpairs(
    A: CountedOperator,
    k: int,
    which: str,
    rng: Stream,
    *,
    method: str = "lanczos",
    rtol: float | None = None,
    atol: float = 0.0,
    start: Any = None,
    max_iterations: int = 1000,
    block_size: int | None = None,
    basis_size: int | None = None,
    progress: bool | None = None,
) -> Eigenpairs:
    """`eigsh`, on behalf of ``A.caller``, which warns of a missed tolerance itself."""
    n, real = A.shape[0], A.dtype.to_real()
    check_choice("which", which, ("largest", "smallest", "magnitude"))
    check_choice("method", method, ("lanczos", "power"))
    goal = WantedPairs(
        check_int("k", k, 1, n),
        which,
        relative_tolerance(rtol, real),
        check_real("atol", atol),
        eps(real),
        check_int("max_iterations", max_iterations),
    )
    guess = None if start is None else as_block(A, "start", start)[:, :k]
    if guess is not None and guess.dtype != A.dtype:
        raise TypeError("start is complex, but A is real. Pass real vectors.")
    width = goal.tracked
    block = width if block_size is None else min(check_int("block_size", block_size), width)
    if basis_size is None:
        basis_size = max(width + 2 * block, min(max(8 * width, 32), A.workspace // 2))
    capacity = check_int("basis_size", basis_size, width + block)
    held = 2 * (capacity + block) if method == "lanczos" else 4 * width
    remedy = "Lower k or basis_size."
    check_fits(f"The basis of {A.caller}", (min(held, 3 * n), n), A.dtype, A.device, remedy)
    A.require_hermitian()

    def iterate(goal: WantedPairs, guess: Tensor | None) -> RitzPairs:
        if method == "power":
            return power(A, goal, guess, rng)
        return restarted_lanczos(A, goal, guess, block, capacity, rng)

    narrow = method == "lanczos" and block < width
    with A.showing(progress):
        small = n <= (capacity if method == "lanczos" else width + 2)
        found = _dense(A, goal) if small else until_confirmed(iterate, goal, guess, narrow)
    values, residuals = (to_device(x.to(real), A.device) for x in (found.values, found.residuals))
    return Eigenpairs(
        values, found.vectors, residuals, found.iterations, A.matvecs, found.converged
    )
