"""`KernelRidge`: kernel ridge regression, in full or restricted to landmarks."""

from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_finite, check_int, check_real
from torch_randnla.core.precision import cast_like, eps, full_precision, in_double
from torch_randnla.core.random import Seed, Stream, resolve_seed
from torch_randnla.kernels.dense import add_rows, kernel_cholesky, new_gram, rounding_level
from torch_randnla.kernels.fitted import KernelModule
from torch_randnla.kernels.functions import Bandwidth, KernelLike, make_kernel
from torch_randnla.kernels.landmarks import (
    SAMPLINGS,
    Landmarks,
    check_count,
    choose_landmarks,
    trace,
    trace_error,
)
from torch_randnla.kernels.matrix import KernelMatrix
from torch_randnla.kernels.points import ArrayLike, as_real
from torch_randnla.kernels.tiles import Tiling
from torch_randnla.linalg.cholesky import cholesky_solve
from torch_randnla.operators.convert import as_operator
from torch_randnla.solvers.nystrom_preconditioner import NystromPreconditioner
from torch_randnla.solvers.solve import solve

# Up to this many points, factoring the whole matrix is cheaper than the iterations that it saves.
_FACTORED_UP_TO = 6144
_PRECONDITIONER_BYTES = 1 << 29  # Half of what the cache of K takes by default.
# The relative residual that rounding may leave before single precision gives way to double.
_SINGLE_RESIDUAL = 3e-3


class KernelRidge(KernelModule):
    """The function f = Σ_i a_i k(·, x_i) that minimizes |f(X) - y|² + ridge·|f|².

    Without ``landmarks`` it solves (K + ridge·I) a = y by preconditioned conjugate gradients, with
    a pass over K in each iteration. With them, the sum runs over that many of the points, and a
    single pass is enough. The preconditioner follows Díaz, Epperly, Frangella, Tropp and Webber
    (2023).

    There is no intercept. A fit that float32 would spoil is made in float64. Predictions are
    differentiable in the input; the fit is a constant.

    Args:
        kernel: A name or a function of two blocks of points: "gaussian", "laplace", "laplace_l1",
            "matern", "linear", "polynomial", "dot_product" or "angular", whose formulas
            `KernelMatrix` gives. With "precomputed", `fit` takes the kernel matrix, and a point is
            its row of kernel values at all the training points. Default: ``"gaussian"``.
        bandwidth: A positive number, or one for each feature. Default: the median distance between
            the points for the kernels of a distance, and otherwise 1.
        ridge: The regularization, which is not scaled by the number of points. Default: 1.0.
        landmarks: The number of landmarks. Default: none, for the full solution.
        sampling: How to choose the landmarks: by randomly pivoted Cholesky ("rpcholesky"), which is
            the most accurate and stores a number for each point and landmark, by ridge "leverage"
            scores, or at random ("uniform"). Default: ``"rpcholesky"``.
        rtol: The relative residual of the full solution. Default: 4e-11 in double and 2e-5 in
            single precision.
        max_iterations: The most iterations. Default: 10n, but between 100 and 10,000.
        preconditioner_rank: The number of randomly pivoted columns in the preconditioner. By
            default it is 10√n, within half a GiB. Up to 6,144 points all of K is factored instead,
            if ``cache_bytes`` has room for it and its factor.
        cache_bytes: How many bytes of the kernel matrix the iterations may keep, to save computing
            it again. Default: 1 GiB.
        seed: An int, a ``torch.Generator``, or None for the global generator. Default: drawn from
            torch's global generator.
        **options: The kernel's options: ``nu=1.5`` for "matern", ``degree=3`` and ``offset=1`` for
            "polynomial", and ``coefficients`` for "dot_product".

    Attributes:
        centres: The points x_i of the sum; for a precomputed kernel, their indices.
        coefficients: The a_i, each shaped like one target.
        error: The largest relative residual of the full solution, or the relative trace error of
            the landmarks' Nyström approximation.
        iterations: The number of iterations; zero with landmarks.
        converged: False, after a warning, if ``rtol`` was missed.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> X = torch.linspace(0, 3, 200)[:, None]
        >>> model = rla.kernels.KernelRidge(ridge=1e-3, seed=0).fit(X, X[:, 0].sin())
        >>> round(model(torch.tensor([[1.0]])).item(), 2)
        0.84
    """

    _VALUES = (
        *("ridge", "landmarks", "sampling", "rtol", "max_iterations", "preconditioner_rank"),
        *("cache_bytes", "seed", "error", "iterations", "converged"),
    )
    _TENSORS = ("centres", "coefficients")
    _AXES: ClassVar = {"centres": ("points", "in_features"), "coefficients": ("points",)}

    centres: Tensor
    coefficients: Tensor

    def __init__(
        self,
        kernel: KernelLike = "gaussian",
        bandwidth: Bandwidth = None,
        ridge: float = 1.0,
        *,
        landmarks: int | None = None,
        sampling: Literal["rpcholesky", "leverage", "uniform"] = "rpcholesky",
        rtol: float | None = None,
        max_iterations: int | None = None,
        preconditioner_rank: int | None = None,
        cache_bytes: int = 1 << 30,
        seed: Seed = None,
        **options: Any,
    ) -> None:
        super().__init__(make_kernel(kernel, bandwidth, options))

        def optional(name: str, value: int | None) -> int | None:
            return None if value is None else check_int(name, value)

        check_choice("sampling", sampling, SAMPLINGS)
        self.ridge, self.sampling = check_real("ridge", ridge), sampling
        self.landmarks = optional("landmarks", landmarks)
        self.rtol = None if rtol is None else check_real("rtol", rtol, 0, 1)
        self.max_iterations = optional("max_iterations", max_iterations)
        self.preconditioner_rank = optional("preconditioner_rank", preconditioner_rank)
        self.cache_bytes = check_int("cache_bytes", cache_bytes, 0)
        self.seed = resolve_seed(seed)
        self.error: float | None = None
        self.iterations: int | None = None
        self.converged: bool | None = None

    @full_precision
    @torch.no_grad()
    def fit(self, X: ArrayLike, y: ArrayLike, *, progress: bool | None = None) -> Self:
        """Fit the targets ``y`` at the points that are the rows of ``X``.

        ``y`` has shape (points,) or (points, ...), and its columns share all the work. To classify,
        pass one-hot targets and take the largest prediction.
        ``progress`` shows a bar; by default on a terminal, after two seconds.
        """
        K, y = self._training_matrix(X), as_real("y", y)
        if y.shape[:1] != K.shape[:1] or y.numel() == 0:
            raise ValueError(
                f"y must have a target for each of the {K.shape[0]} points on its first axis, but "
                f"has shape {tuple(y.shape)}."
            )
        Y = y.reshape(len(y), -1)
        if self.landmarks is None:
            fitted = self._full(K, Y, progress)
        else:
            fitted = self._restricted(K, Y, self.landmarks, progress)
        check_finite("The solution", fitted["coefficients"], "Raise ridge, or use float64.")
        fitted["coefficients"] = fitted["coefficients"].reshape(-1, *y.shape[1:])
        return self._commit(K.kernel, K.X, **fitted)

    def _full(self, K: KernelMatrix, Y: Tensor, progress: bool | None) -> dict[str, Any]:
        n, rank = K.shape[0], self.preconditioner_rank
        # Rounding errors in K of this norm leave a residual of noise/ridge.
        noise = rounding_level(torch.float32, n) / 2 * trace(K) / n
        allowed = _SINGLE_RESIDUAL if self.rtol is None else min(self.rtol, _SINGLE_RESIDUAL)
        precise = noise >= (allowed - 10 * eps(torch.float32)) * self.ridge
        X = K.kernel.widened(K.X) if precise else K.X
        K = KernelMatrix(X, K.kernel, cache_bytes=self.cache_bytes)
        room = 2 * n * n * K.dtype.itemsize <= self.cache_bytes
        if rank is None and n <= _FACTORED_UP_TO and room:
            A = as_operator(dense := K.to_dense(), hermitian=True)
            # Single precision is enough for a preconditioner, and twice as fast.
            single = 10 * noise < self.ridge and 1e-20 < self.ridge < 1e20
            dtype = torch.float32 if single else K.dtype
            L = kernel_cholesky(dense.to(dtype, copy=True), eps(dtype), self.ridge)
            inverse: Any = lambda V: cholesky_solve(L, V)  # noqa: E731
        else:
            rank = rank or min(int(10 * n**0.5), _PRECONDITIONER_BYTES // (n * K.dtype.itemsize))
            A, inverse = K, _preconditioner(K, max(1, min(rank, n)), Stream(self.seed), progress)
        result = solve(
            A,
            cast_like(Y, K),
            self.ridge,
            self.rtol,
            inverse,
            max_iterations=self.max_iterations,
            progress=progress,
        )
        return {
            "centres": K.kernel.centres(X, torch.arange(n, device=K.device)),
            "coefficients": result.solution,
            "error": float(result.residual.max()),
            "iterations": result.iterations,
            "converged": result.converged,
        }

    def _restricted(
        self, K: KernelMatrix, Y: Tensor, count: int, progress: bool | None
    ) -> dict[str, Any]:
        """Ridge regression on the Nyström features F: (F'F + ridge·I) w = F'y."""
        check_count("landmarks", count, K)
        found = choose_landmarks(K, count, self.sampling, Stream(self.seed), progress)
        gram, moments = _normal_equations(found, Y, progress)
        found, error = replace(found, features=None), trace_error(K, float(gram.trace()))
        # Then rounding, not the number of landmarks, has limited the approximation.
        exhausted = error < 30 * rounding_level(K.dtype, count)
        if exhausted and (wide := K.kernel.widened(K.X)).dtype != K.dtype:
            return self._restricted(KernelMatrix(wide, K.kernel), Y, count, progress)
        weights = cholesky_solve(kernel_cholesky(gram, eps(gram.dtype), self.ridge), moments)
        return {
            "centres": found.centres,
            "coefficients": found.unwhitened(weights),
            "error": error,
            "iterations": 0,
            "converged": True,
        }

    def forward(self, x: ArrayLike) -> Tensor:
        """The predictions, each shaped like one target, for ``x`` of shape (..., in_features)."""
        x = self._new_points(x)
        coefficients = self.coefficients.reshape(len(self.centres), -1)

        def predict(block: Tensor) -> Tensor:
            return Tiling(self._kernel, block, self.centres) @ coefficients

        return self._map(predict, x, self.coefficients.shape[1:], x.shape[-1])

    def predict(self, x: ArrayLike) -> Tensor:
        """The same as calling the module on ``x``."""
        return self(x)

    def extra_repr(self) -> str:
        restricted = "" if self.landmarks is None else f", landmarks={self.landmarks}"
        return f"{self._kernel.describe()}, ridge={self.ridge:g}{restricted}"


def _normal_equations(found: Landmarks, Y: Tensor, progress: bool | None) -> tuple[Tensor, Tensor]:
    """The lower triangle of F'F, and F'Y."""
    gram = new_gram(len(found.indices), found.K.device)
    moments = gram.new_zeros(len(gram), Y.shape[1])
    for rows, F in found.blocks(progress):
        add_rows(gram, F)
        moments += in_double(F.T @ cast_like(Y[rows], F))
    return gram, moments


def _preconditioner(
    K: KernelMatrix, rank: int, rng: Stream, progress: bool | None
) -> NystromPreconditioner:
    """From K ≈ FF', which costs ``rank`` columns where a Gaussian sketch costs all of them."""
    found = choose_landmarks(K, rank, "rpcholesky", rng, progress)
    values, vectors = torch.linalg.eigh(found.gram())
    kept = (values > eps(K.dtype) * values[-1]).nonzero()[:, 0].flip(0)
    rotation = cast_like(vectors[:, kept] / values[kept].sqrt(), K)
    U = rotation.new_empty(K.shape[0], len(kept))
    for rows, F in found.blocks():
        torch.mm(F, rotation, out=U[rows])
    return NystromPreconditioner.from_factors(U, cast_like(values[kept], K))
