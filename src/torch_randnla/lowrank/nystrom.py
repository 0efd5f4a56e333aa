"""The Nyström approximation of a positive semidefinite matrix, from one product with it."""

import torch
from torch import Tensor

from torch_randnla.core.checks import check_finite, check_int, check_real
from torch_randnla.core.long_sums import inner
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import cast_like, eps, full_precision, in_double, sum_in_double
from torch_randnla.core.random import Seed, Stream
from torch_randnla.linalg.basis import orthonormalize, thin_qr
from torch_randnla.linalg.norms import column_dots
from torch_randnla.lowrank.budget import Budget, tail_sums
from torch_randnla.lowrank.results import NystromResult
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike, as_square
from torch_randnla.operators.entries import entries_of
from torch_randnla.operators.stored import DenseOperator
from torch_randnla.sketch.base import Sketch
from torch_randnla.sketch.families import SketchName, as_sketch

# Products computed in bfloat16 leave Ω*AΩ asymmetric by a few parts in a thousand.
_MOST_ASYMMETRY = 0.03
TRACE_PROBES = 16  # The residual's spectrum is flat, so a few suffice.
_FIRST_SIZE = 32  # A narrower block saves no time. It doubles as needed.


def entry_eps(A: LinearOperator) -> float:
    """The relative precision of the entries, which is coarser than A's dtype if stored in half."""
    if isinstance(A, DenseOperator) and A.tensor.is_floating_point():
        return eps(A.tensor.dtype)
    return eps(A.dtype)


def not_semidefinite(caller: str, evidence: str) -> ValueError:
    return ValueError(
        f"{caller} needs a positive semidefinite matrix, but {evidence}. Use rla.eigsh for an "
        "indefinite matrix such as a Hessian, and rla.svd for a general one."
    )


def checked_diagonal(caller: str, diagonal: Tensor, precision: float) -> Tensor:
    """The diagonal of a positive semidefinite matrix, as real nonnegative numbers."""
    check_finite("A", diagonal)
    slack = precision**0.5 * diagonal.abs().max()
    flaws = (diagonal - diagonal.real.clamp_min(0)).abs()
    if flaws.max() > slack:
        j = int(flaws.argmax())
        raise not_semidefinite(caller, f"A[{j}, {j}] = {diagonal[j].item():.3g}")
    return diagonal.real.clamp_min(0)


@full_precision
@torch.no_grad()
def nystrom_from_sketch(
    Omega: Tensor,
    Y: Tensor,
    *,
    ridge: float = 0.0,
    precision: float | None = None,
    caller: str = "The Nyström approximation",
) -> tuple[Tensor, Tensor]:
    """Y (Ω*Y + ridge·I)⁺ Y* for Y = AΩ, as ``(U, eigenvalues)`` with the eigenvalues descending.

    U has min(Ω.shape) orthonormal columns whatever the rank of A. Ω need not be orthonormal, but
    should be well conditioned. ``precision`` is the relative accuracy of A's entries.

    The pseudoinverse drops what lies below the noise in Ω*Y, which its asymmetry and its negative
    eigenvalues measure. The usual remedy, a shift of √n·ε·‖Y‖, is as large as Ω*Y itself in single
    precision once n reaches ten million.
    """
    check_finite("A, or its product with the test matrix,", Y)
    Omega = Omega.to(Y.dtype)
    Q, R = thin_qr(Y)
    core = in_double(inner(Omega, Y))
    values, vectors = torch.linalg.eigh((core + core.mH) / 2)
    size = float(values.abs().max())
    asymmetry = float(torch.linalg.matrix_norm(core - core.mH)) / len(core) ** 0.5
    if asymmetry > _MOST_ASYMMETRY * size:
        raise not_semidefinite(caller, "A differs from its conjugate transpose")
    lowest = float(values[0])
    if -lowest > max((precision or eps(Y.dtype)) ** 0.5 * size, 4 * asymmetry):
        length = torch.linalg.vector_norm(Omega @ cast_like(vectors[:, 0], Y)).item()
        raise not_semidefinite(caller, f"found x'Ax = {lowest / length**2:.3g} for a unit vector x")

    noise = max(eps(Y.dtype) * size, asymmetry, -2 * lowest)
    weights = torch.where(values > noise, (values + ridge).rsqrt(), 0)
    rotation, roots, _ = torch.linalg.svd(in_double(R) @ (vectors * weights), full_matrices=False)
    return Q @ cast_like(rotation, Q), cast_like(roots.square(), Y.real)


def trace_errors(eigenvalues: Tensor, missed: float) -> Tensor:
    """The relative trace error at each rank, if all the eigenvalues leave a trace of ``missed``."""
    values = in_double(eigenvalues)
    trace = float(values.sum()) + max(missed, 0.0)
    return cast_like(tail_sums(values, missed) / (trace or 1.0), eigenvalues)


def truncate(budget: Budget, U: Tensor, eigenvalues: Tensor, missed: float) -> NystromResult:
    errors = trace_errors(eigenvalues, missed)
    k = budget.cut(errors)
    converged = budget.verdict(errors[k - 1], k)
    return NystromResult(
        eigenvalues[:k].clone(), U[:, :k].clone(), error=errors[k - 1], converged=converged
    )


def check_dominated(caller: str, trace: float, eigenvalues: Tensor, precision: float) -> float:
    """tr(A - Â), which cannot be negative if A is positive semidefinite."""
    missed = trace - float(sum_in_double(eigenvalues))
    if missed < -10 * precision**0.5 * abs(trace):
        raise not_semidefinite(caller, "its trace is below that of its own approximation")
    return missed


def probed_trace(probes: Tensor, probed: Tensor, U: Tensor, eigenvalues: Tensor) -> float:
    """An unbiased estimate of tr(A - Â) from ``probed`` = A·probes."""
    residuals = probed - U @ (eigenvalues[:, None] * inner(U, probes))
    return float(in_double(column_dots(probes, residuals).real).mean())


def _test_matrix(
    A: LinearOperator, size: int, sketch: str | Sketch, ridge: float, rng: Stream
) -> Tensor:
    n = A.shape[0]
    check_fits("The Nyström sketch", (3, n, size), A.dtype, A.device, "Lower rank, or raise tol.")
    S = as_sketch(sketch, n, size, rng.next_seed())
    if size >= n and not isinstance(sketch, Sketch):
        return torch.eye(n, dtype=A.dtype, device=A.device)
    Omega = S.to_dense(A.dtype, device=A.device).mH
    # A nearly square Ω is ill conditioned. Without a ridge, only its range matters.
    return orthonormalize(Omega) if 4 * size > n and not ridge else Omega


@full_precision
@torch.no_grad()
def nystrom(
    A: MatrixLike,
    rank: int | None = None,
    *,
    tol: float | None = None,
    oversample: int | None = None,
    ridge: float = 0.0,
    sketch: SketchName | Sketch = "gaussian",
    seed: Seed = None,
) -> NystromResult:
    """Approximate a positive semidefinite matrix from a single block product with it.

    The approximation AΩ (Ω*AΩ)⁺ Ω*A is cut to its leading eigenpairs (Tropp, Yurtsever, Udell and
    Cevher, 2017). It never exceeds A, so the eigenvalues are lower bounds. Not differentiable.

    Args:
        A: A positive semidefinite matrix. Evidence to the contrary raises a ValueError.
        rank: The number of eigenpairs. With ``tol`` it is the most that are allowed, and by default
            there is no limit.
        tol: The relative trace error to reach. The sketch doubles, one product at a time, until it
            does. By default there is none, and ``rank`` is needed.
        oversample: How many columns Ω has beyond the rank; max(rank, 10) by default.
        ridge: Gives the regularized approximation AΩ (Ω*AΩ + ridge·I)⁻¹ Ω*A, where E ΩΩ* = I; 0 by
            default.
        sketch: The family of Ω*, "gaussian" by default, or an instance, which then sets the number
            of columns.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Returns:
        ``(eigenvalues, eigenvectors)``, descending. ``.error`` is tr(A - Â) / tr A: exact if the
        diagonal of A can be read, and otherwise estimated from 16 more columns in the product.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.diag(0.5 ** torch.arange(100.0))
        >>> rla.nystrom(A, 3, seed=0).eigenvalues.round(decimals=2)
        tensor([1.0000, 0.5000, 0.2500])
    """
    A = as_square(A, "nystrom")
    n, rng, precision = A.shape[0], Stream(seed), entry_eps(A)
    budget = Budget.of("nystrom", A.shape, rank, tol)
    ridge = check_real("ridge", ridge)
    extra = max(budget.rank, 10) if oversample is None else check_int("oversample", oversample, 0)
    largest = min(n, budget.rank + extra)
    size = largest if tol is None else min(largest, _FIRST_SIZE)
    if isinstance(sketch, Sketch):
        size = largest = sketch.out_features
        if rank is not None and size < rank:
            raise ValueError(f"sketch has {size} rows, fewer than rank={rank}. Enlarge it.")

    entries = entries_of(A)
    probes = rng.probes(n, TRACE_PROBES if entries is None else 0, A)
    if entries is not None:
        trace = float(sum_in_double(checked_diagonal("nystrom", entries.diagonal(), precision)))
    Omega = _test_matrix(A, size, sketch, ridge, rng)
    both = A @ (Omega if entries is not None else torch.cat((Omega, probes), dim=1))
    Y, probed = both.split((Omega.shape[1], probes.shape[1]), dim=1)
    while True:
        U, values = nystrom_from_sketch(
            Omega, Y, ridge=ridge, precision=precision, caller="nystrom"
        )
        if entries is not None:
            missed = check_dominated("nystrom", trace, values, precision)
        else:
            missed = probed_trace(probes, probed, U, values)
        if size == largest or budget.met(trace_errors(values, missed)[: budget.rank][-1]):
            return truncate(budget, U, values, missed)
        old, size = size, min(largest, 2 * size)
        if 4 * size > n:
            Omega = _test_matrix(A, size, sketch, ridge, rng)
            Y = A @ Omega
        else:
            # These weights keep E ΩΩ* = I.
            kept, added = (old / size) ** 0.5, (1 - old / size) ** 0.5
            fresh = added * _test_matrix(A, size - old, sketch, ridge, rng)
            Omega, Y = torch.cat((kept * Omega, fresh), 1), torch.cat((kept * Y, A @ fresh), 1)
