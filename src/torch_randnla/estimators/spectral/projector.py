"""The projector on the eigenvectors in an interval, as a contour integral of the resolvent."""

import math

import torch
from torch import Tensor

from torch_randnla.core.checks import check_int
from torch_randnla.core.convergence import warn_unconverged
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import HOST, full_precision
from torch_randnla.estimators.spectral.density import check_interval
from torch_randnla.krylov.chebyshev import enclose_spectrum
from torch_randnla.krylov.expansion import checkpoints
from torch_randnla.krylov.functions import relative_tolerance
from torch_randnla.krylov.gauss import LanczosExpansion
from torch_randnla.krylov.products import CountedOperator, as_block
from torch_randnla.krylov.radau import Ritz
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike, as_square

_POINTS = [2**power for power in range(4, 15)]


class SpectralProjector(LinearOperator):
    """-∮ (A - zI)⁻¹ dz / 2πi on a circle, by the trapezoidal rule (Sakurai and Sugiura, 2003)."""

    def __init__(
        self,
        A: CountedOperator,
        low: float,
        high: float,
        points: int | None,
        rtol: float,
        max_steps: int,
    ) -> None:
        super().__init__(A.shape, A.dtype, A.device, hermitian=True)
        self.A, self.points, self.rtol, self.max_steps = A, points, rtol, max_steps
        self.centre, self.radius = (low + high) / 2, (high - low) / 2

    def _filter(self, x: Tensor, points: int) -> Tensor:
        """What the rule makes of an eigenvalue x: the sum over its points, in closed form."""
        return 1 / (1 + ((x - self.centre) / self.radius) ** points)

    def _choose_points(self, ritz: Ritz) -> tuple[int, float]:
        """The fewest points whose rule separates the Ritz values, and the error that is left."""
        if self.points is not None:
            return self.points, 0.0
        inside = ((ritz.nodes - self.centre).abs() < self.radius).double()
        for points in _POINTS:
            blur = ritz.first * (self._filter(ritz.nodes, points) - inside)
            if (error := float(torch.linalg.vector_norm(blur, dim=1).max())) <= self.rtol / 2:
                break
        return points, error

    def _solve_error(self, ritz: Ritz, points: int) -> float:
        """A bound on the error of the solves, from their residuals and |(A - zI)⁻¹| ≤ 1/|Im z|."""
        angles = (torch.arange(points // 2).to(ritz.nodes) + 0.5) * (2 * math.pi / points)
        z = self.centre + self.radius * torch.exp(1j * angles)
        rows = zip(ritz.nodes, ritz.first * ritz.last * ritz.beta[:, None], strict=True)
        residuals = torch.stack([(c / (nodes - z[:, None])).sum(dim=1).abs() for nodes, c in rows])
        return float((residuals / angles.sin()).mean(dim=1).max())

    def _matmat(self, X: Tensor) -> Tensor:
        # One Krylov space solves the systems at all the points.
        run = LanczosExpansion(self.A, as_block(self.A, "The projected block", X), keep=True)
        for steps in checkpoints(None, self.max_steps):
            run.advance(steps)
            points, error = self._choose_points(ritz := run.ritz(run.steps))
            if error <= self.rtol:
                error += self._solve_error(ritz, points)
            if error <= self.rtol or bool(run.exact.all()):
                break
        if error > self.rtol:
            warn_unconverged(
                f"spectral_projector may be off by {error:.2g} after {run.steps} steps. Put the "
                "ends of the interval in gaps of the spectrum, or raise max_steps or rtol."
            )
        return run.apply(lambda x: self._filter(x, points))


@full_precision
def spectral_projector(
    A: MatrixLike,
    low: float,
    high: float,
    *,
    points: int | None = None,
    rtol: float | None = None,
    max_steps: int = 1000,
) -> LinearOperator:
    """The orthogonal projector on the eigenvectors whose eigenvalues lie between two numbers.

    Each product runs Lanczos once, for more steps the nearer an eigenvalue is to an end.

    It is a contour integral of the resolvent, by the rule of Sakurai and Sugiura (2003).

    Args:
        A: A Hermitian matrix.
        low: The lower end, which may be ``-inf``. Both ends should lie in gaps of the spectrum.
        high: The upper end, which may be ``inf``.
        points: An even number N of points on the circle through both ends. An eigenvalue at t radii
            from its centre gets the weight 1 / (1 + tᴺ). By default N meets ``rtol``.
        rtol: The error in a product, relative to the length of the vector. Default: 1e-4 in single
            precision and 1e-8 in double.
        max_steps: The steps after which a product gives up with a `ConvergenceWarning`. Default:
            1000.

    Returns:
        A Hermitian `LinearOperator`, not differentiable. Its trace counts the eigenvalues.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> (rla.spectral_projector(A, 2, 4) @ torch.tensor([2.0, 0.0])).round(decimals=3)
        tensor([1., 1.])
    """
    operator = CountedOperator(as_square(A, "spectral_projector"), "spectral_projector")
    low, high = check_interval(low, high)
    if low == high:
        raise ValueError(f"low must be below high, but both are {low:g}.")
    if points is not None and check_int("points", points, 2) % 2:
        raise ValueError(f"points must be even, but got {points}.")
    check_fits("The contour", (points or 1, 8), torch.complex128, HOST, "Lower points.")
    rtol, max_steps = relative_tolerance(rtol, operator.dtype), check_int("max_steps", max_steps)
    operator.require_hermitian()
    if math.isinf(high - low):
        least, most = enclose_spectrum(operator)
        margin = (most - least) / 2
        low = min(least, high) - margin if math.isinf(low) else low
        high = max(most, low) + margin if math.isinf(high) else high
    return SpectralProjector(operator, low, high, points, rtol, max_steps)
