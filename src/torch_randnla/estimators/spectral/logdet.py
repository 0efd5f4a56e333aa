"""The log-determinant of a positive definite matrix."""

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_int, check_real
from torch_randnla.core.estimate import Estimate
from torch_randnla.core.precision import eps, full_precision, in_double
from torch_randnla.core.random import Seed, Stream
from torch_randnla.estimators.sampling import Tolerance
from torch_randnla.estimators.spectral.quadrature import StochasticQuadrature
from torch_randnla.estimators.spectral.trace_control import TraceControl
from torch_randnla.estimators.spectral.trace_function import is_small, make_plan
from torch_randnla.krylov.expansion import Expansion, ScalarFunction
from torch_randnla.krylov.gauss import DenseExpansion, LanczosExpansion
from torch_randnla.krylov.products import CountedOperator
from torch_randnla.linalg.gram import gram
from torch_randnla.linalg.norms import column_dots
from torch_randnla.lowrank.cholesky import pivoted_cholesky
from torch_randnla.lowrank.nystrom import nystrom
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike, as_square
from torch_randnla.operators.entries import entries_of


class _Whitened(LinearOperator):
    """W*AW, where W*(FF* + D)W = I for a diagonal D, so that it is near I if A is near FF* + D.

    log det A = log det W*AW + ``offset`` whatever F and D are, so they need no gradient.
    """

    def __init__(self, A: LinearOperator, F: Tensor, diagonal: Tensor) -> None:
        super().__init__(A.shape, A.dtype, A.device, hermitian=True)
        self.A, self.scale = A, diagonal.rsqrt()[:, None]
        # W = D^(-1/2) (I + GG*)^(-1/2) with G = D^(-1/2) F, and the root is I - G C G*.
        self.G = F * self.scale
        squares, V = torch.linalg.eigh(gram(self.G, self.G, exact=True))
        roots = (1 + squares.clamp_min(0)).sqrt()
        self.C, self.roots = (V, 1 / (roots * (1 + roots))), roots
        self.offset = 2 * float(roots.log().sum() - self.scale.double().log().sum())

    def _root(self, X: Tensor) -> Tensor:
        V, weights = self.C
        # In double: C is as ill conditioned as the matrix.
        inner = V @ (weights[:, None] * (V.mH @ gram(self.G, X)))
        return torch.addmm(X, self.G, inner.to(X.dtype), alpha=-1)

    def _matmat(self, X: Tensor) -> Tensor:
        return self._root(self.scale * (self.A @ (self.scale * self._root(X))))

    def control(self, diagonal: Tensor, counted: CountedOperator, probes: int) -> TraceControl:
        """From the diagonal of A: tr W*AW = tr D⁻¹A - tr X*AX, for WW* = D⁻¹ - XX*."""
        whole = float((in_double(diagonal.detach()).real * self.scale[:, 0].double() ** 2).sum())

        def trace() -> float:
            total = whole
            for block in (self.C[0] / self.roots).split(counted.block_width, dim=1):
                X = self.scale * (self.G @ block.to(self.dtype))
                total -= float(
                    column_dots(in_double(X), in_double((self.A @ X).detach())).real.sum()
                )
                counted.matvecs += X.shape[1]
            return total

        return TraceControl(trace, self.G.shape[1], whole, probes)


def _approximate(
    A: LinearOperator, counted: CountedOperator, shift: float, rank: int, method: str, seed: int
) -> tuple[Tensor, Tensor]:
    """F and a positive diagonal D with FF* + D ≈ A + shift·I."""
    if method == "cholesky":
        result = pivoted_cholesky(A, rank, seed=seed, progress=False)
        F, rest = result.factor, result.residual_diagonal
        largest = rest.max() + F.abs().square().sum(dim=1).max()
        # The residual vanishes on the pivots, where a tenth of its usual size stands in.
        diagonal = (rest + shift).clamp_min(rest.mean() / 10)
    else:
        values, vectors = nystrom(counted, rank, oversample=0, seed=seed)
        F, largest = vectors * (values - values[-1]).sqrt(), values[0]
        diagonal = (values[-1] + shift).expand(len(F))
    if not diagonal.min() > eps(A.dtype) * largest:
        raise ValueError(
            f"logdet found that A + shift·I is singular in {A.dtype}. Raise shift, or use a wider "
            "dtype."
        )
    return F, diagonal


@full_precision
def logdet(
    A: MatrixLike,
    probes: int | None = None,
    steps: int | None = None,
    seed: Seed = None,
    *,
    shift: float | Tensor = 0.0,
    rank: int = 0,
    preconditioner: str = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    confidence: float | None = None,
    max_steps: int = 1000,
    progress: bool | None = None,
) -> Estimate:
    """Estimate log det(A + shift·I) of a positive definite matrix, by Lanczos quadrature.

    Args:
        A: A Hermitian matrix; positive semidefinite if ``rank`` is set.
        probes: The number of probes, as in `trace_function`.
        steps: The products per probe; by default enough to make the bias negligible.
        seed: The seed of the probes and the preconditioner.
        shift: A number or a tensor, such as a Gaussian process's noise variance. The
            preconditioner is better when this is passed here than when it is added to ``A``.
        rank: The rank of a preconditioner, whose determinant is known, so that only the rest is
            estimated. On a kernel matrix a few hundred cut both the steps and the variance.
            Where the diagonal can be read, ``rank`` more products give the preconditioned
            matrix's trace, which serves as a control variate if that pays.
        preconditioner: ``"cholesky"`` reads columns of ``A`` and is the cheaper; ``"nystrom"``
            only multiplies. ``"auto"`` takes the first where entries can be read.
        rtol: Add probes until the standard error is at most ``atol + rtol * |value|``.
        atol: See ``rtol``.
        confidence: Apply the tolerance to half the width of ``interval(confidence)`` instead.
        max_steps: The steps after which to give up with a `ConvergenceWarning`.
        progress: Whether to show a progress bar.

    Returns:
        An `Estimate`, differentiable once in ``shift`` and the tensors that define ``A``.
    """
    matrix = as_square(A, "logdet")
    amount, n = check_real("shift", shift, -float("inf")), matrix.shape[0]
    check_choice("preconditioner", preconditioner, ("auto", "cholesky", "nystrom"))
    entries = entries_of(matrix) if rank else None
    if preconditioner == "auto":
        preconditioner = "nystrom" if entries is None else "cholesky"
    if (rank := min(check_int("rank", rank, 0), n)) and amount < 0:
        raise ValueError(f"rank needs a shift of at least 0, but got {amount:g}. Leave rank out.")
    plan = make_plan(probes, steps, max_steps, Tolerance.parse(rtol, atol, confidence))
    rng, counted = Stream(seed), CountedOperator(matrix, "logdet")
    counted.require_hermitian()
    shifted = matrix.shifted(shift) if isinstance(shift, Tensor) or amount else matrix
    small, offset, control = is_small(counted, probes, steps), 0.0, None
    if rank and not small:
        F, D = _approximate(matrix, counted, amount, rank, preconditioner, rng.next_seed())
        shifted = whitened = _Whitened(shifted, F, D)
        offset = whitened.offset
    operator = CountedOperator(shifted, "logdet")
    operator.matvecs = counted.matvecs
    if isinstance(shifted, _Whitened) and entries is not None:
        control = shifted.control(in_double(entries.diagonal()) + amount, operator, plan.probes)

    def lanczos(count: int) -> Expansion:
        return LanczosExpansion(operator, rng.probes(n, count, operator))

    log = ScalarFunction(torch.log, operator)
    estimator = StochasticQuadrature(operator, [log], plan, offset, control)
    with operator.showing(progress):
        if small:
            return estimator.estimate(None, DenseExpansion(operator))[0]
        return estimator.estimate(lanczos)[0]
