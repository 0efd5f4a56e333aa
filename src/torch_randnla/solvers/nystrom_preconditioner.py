"""The randomized Nyström preconditioner (Frangella, Tropp and Udell, 2023)."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor

from torch_randnla.core.blocks import MOST_KEPT
from torch_randnla.core.checks import check_finite, check_int, check_real
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import eps, full_precision
from torch_randnla.core.progress import progress_bar
from torch_randnla.core.random import Seed, Stream
from torch_randnla.core.state import check_format
from torch_randnla.linalg.basis import orthogonal_part, orthonormalize
from torch_randnla.linalg.norms import column_dots, column_norms
from torch_randnla.lowrank.nystrom import nystrom_from_sketch
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike, as_square
from torch_randnla.solvers.whitening import Whitening

FORMAT = 1
_FIRST_RANK = 10  # Cheap beside any solve. It doubles as needed.
_POWER_STEPS = 10  # The norm is needed only to within a factor.


def default_max_rank(n: int) -> int:
    """A rank whose factorization stays small beside the matrix, in time and in memory."""
    return min(n, max(n // 4, 256), 1024, max(MOST_KEPT // max(n, 1), _FIRST_RANK))


def _noise_floor(eigenvalues: Tensor) -> float:
    return 4 * eps(eigenvalues.dtype) * float(eigenvalues[0])


def inverse_weights(values: Tensor, floor: Tensor | float) -> Tensor:
    """λ_r/λ, for the least λ_r above the floor. Inverting those below it would amplify noise."""
    resolved = values > floor
    return torch.where(resolved, torch.where(resolved, values, math.inf).amin(dim=0) / values, 1)


def _error_exceeds(
    limit: float, A: LinearOperator, U: Tensor, values: Tensor, stream: Stream
) -> bool:
    """Whether the power method finds ‖A - U diag(values) U*‖ above the limit."""
    v, error = stream.normal((len(U), 1), A), 0.0
    for _ in range(_POWER_STEPS):
        v = v / column_norms(v)
        v = A @ v - U @ (values[:, None] * (U.mH @ v))
        previous, error = error, float(column_norms(v))
        if error > limit or error <= 1.05 * previous:
            break
    return error > limit


def _remaining_rank(Omega: Tensor, Y: Tensor, U: Tensor, values: Tensor) -> float:
    """(tr E)²/‖E‖_F²: over how many eigenvalues the error E is spread, from fresh Y = AΩ."""
    E = Y - U @ (values[:, None] * (U.mH @ Omega))
    E = E / E.abs().max().clamp_min(torch.finfo(values.dtype).tiny)
    trace, square = column_dots(Omega, E).real.mean(), column_dots(E, E).real.mean()
    return (len(U) - len(values)) * float(trace**2 / square) if square > 0 else 0.0


def _sketch(A: LinearOperator, Omega: Tensor) -> Tensor:
    Y = (A @ Omega).detach()
    check_finite("The product with A", Y, "Check A for such entries.")
    return Y


@torch.no_grad()
def adaptive_nystrom(
    A: LinearOperator,
    shift: float,
    condition: Callable[[int], float],
    max_rank: int,
    stream: Stream,
    progress: bool | None = None,
    first_rank: int = _FIRST_RANK,
) -> tuple[Tensor, Tensor]:
    """Double the rank until (λ_r + shift + ‖A - Â‖)/shift is at most ``condition(rank)``.

    That ratio bounds the preconditioned condition number. Doubling also ends once A is
    exhausted, and on a spectrum that stays flat beyond ``max_rank``, where it gains nothing.
    """
    n = A.shape[0]
    check_fits("The preconditioner", (4, n, max_rank), A.dtype, A.device, "Lower its rank.")
    with progress_bar(progress, "preconditioner", max_rank, "products") as advance:
        Omega = orthonormalize(stream.normal((n, min(first_rank, max_rank)), A))
        Y, spread = _sketch(A, Omega), 0.0
        advance(Omega.shape[1])
        while True:
            U, values = nystrom_from_sketch(Omega, Y)
            rank, last = Omega.shape[1], float(values[-1])
            flat = spread > max_rank / 2 and float(values[len(values) // 2]) < 1.25 * last
            if rank == max_rank or flat or last <= _noise_floor(values):
                return U, values
            # The power method costs passes over A, so it runs only once the free test is passed.
            room = (condition(rank) - 1) * shift - last
            if room > last and not _error_exceeds(room, A, U, values, stream):
                return U, values
            fresh = stream.normal((n, min(rank, max_rank - rank)), A)
            fresh = orthogonal_part(Omega, fresh)
            product = _sketch(A, fresh)
            advance(fresh.shape[1])
            spread = _remaining_rank(fresh, product, U, values)
            Omega, Y = torch.cat((Omega, fresh), dim=1), torch.cat((Y, product), dim=1)


class NystromPreconditioner(LinearOperator):
    """An approximate inverse of A + shift·I, up to a factor, for positive semidefinite A.

    With the Nyström approximation A ≈ U diag(λ) U* and its least eigenvalue λ_r,

        P @ v = v + U ((λ_r + shift)/(λ + shift) - 1) U* v,

    which lowers the leading eigenvalues of A + shift·I to λ_r + shift (Frangella, Tropp and
    Udell, 2023). It pays where the spectrum decays, as for kernel and Gauss-Newton matrices, and
    gains nothing on a flat one. The factors serve every shift and right-hand side. They carry no
    gradient.

    Args:
        A: A positive semidefinite matrix or operator.
        rank: The number of products with A. If left out, it doubles from 10 until the
            preconditioned condition number is estimated to be at most ``condition``. Default:
            adaptive.
        shift: The multiple of the identity that is added to A. Default: 0.0.
        condition: The aim of the adaptive rank. Default: 30.0.
        max_rank: Where the adaptive rank stops; by default at most 1024, and less for a small or a
            huge matrix.
        seed: The seed of the test vectors. Default: drawn from torch's global generator.
        progress: Whether to show a progress bar. Default: on a terminal, after two seconds.

    Attributes:
        U: The n×rank orthonormal factor.
        eigenvalues: λ, in descending order.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> F, b = torch.randn(300, 5, dtype=torch.float64), torch.ones(300, dtype=torch.float64)
        >>> P = rla.NystromPreconditioner(F @ F.T, rank=10, shift=0.1, seed=0)
        >>> rla.solve(F @ F.T, b, 0.1, preconditioner=P).iterations <= 2
        True
    """

    @full_precision
    def __init__(
        self,
        A: MatrixLike,
        rank: int | None = None,
        shift: float = 0.0,
        *,
        condition: float = 30.0,
        max_rank: int | None = None,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> None:
        operator = as_square(A, "NystromPreconditioner")
        n = check_int("The size of A", operator.shape[0])
        shift, aim = check_real("shift", shift), check_real("condition", condition, 1)
        if rank is not None:
            first = cap = check_int("rank", rank, 1, n)
        else:
            first = _FIRST_RANK
            cap = default_max_rank(n) if max_rank is None else check_int("max_rank", max_rank)
        stream = Stream(seed)
        factors = adaptive_nystrom(
            operator, shift, lambda _: aim, min(cap, n), stream, progress, first
        )
        self._assign(*factors, shift)

    def _assign(self, U: Tensor, eigenvalues: Tensor, shift: float) -> None:
        super().__init__((len(U), len(U)), U.dtype, U.device, hermitian=True)
        self.U, self.eigenvalues, self.shift = U, eigenvalues, shift

    @classmethod
    def from_factors(cls, U: Tensor, eigenvalues: Tensor, shift: float = 0.0) -> Self:
        """The preconditioner of A + shift·I, for A ≈ U diag(eigenvalues) U* with orthonormal U."""
        if U.ndim != 2 or eigenvalues.shape != U.shape[1:] or eigenvalues.is_complex():
            raise ValueError(
                "U must be n×r and eigenvalues must hold r real numbers, but they have shapes "
                f"{tuple(U.shape)} and {tuple(eigenvalues.shape)}."
            )
        U, values = U.detach(), eigenvalues.detach().to(U.device, U.dtype.to_real())
        check_finite("U", U)
        check_finite("eigenvalues", values)
        if bool((values < 0).any()):
            raise ValueError(
                f"eigenvalues must be nonnegative, but the least is {float(values.min()):.3g}. "
                "For an indefinite matrix pass their absolute values."
            )
        if bool((values[1:] > values[:-1]).any()):
            values, order = values.sort(descending=True)
            U = U[:, order]
        self = cls.__new__(cls)
        self._assign(U, values, check_real("shift", shift))
        return self

    @property
    def rank(self) -> int:
        return self.U.shape[1]

    def with_shift(self, shift: float) -> Self:
        """The preconditioner of A + shift·I for another shift, on the same factors."""
        other = type(self).__new__(type(self))
        other._assign(self.U, self.eigenvalues, check_real("shift", shift))
        return other

    def at_shifts(self, shifts: Tensor) -> Callable[[Tensor], Tensor]:
        """The product with a block, whose columns have one of the ``shifts`` each or share one."""
        U = self.U
        if self.rank == 0:
            return lambda V: V
        values = self.eigenvalues[:, None] + shifts.to(self.eigenvalues)
        weights = inverse_weights(values, _noise_floor(self.eigenvalues))
        delicate = float(weights.min()) < eps(U.dtype) ** 0.5

        def apply(V: Tensor) -> Tensor:
            if V.dtype != U.dtype:
                if V.is_complex() and not U.is_complex():
                    return torch.complex(apply(V.real), apply(V.imag))
                return apply(V.to(U.dtype)).to(V.dtype)
            C = U.mH @ V
            if not delicate:
                return torch.addmm(V, U, (weights - 1) * C)
            # Twice: what one projection leaves along U would swamp the smallest weights.
            rest = torch.addmm(V, U, C, alpha=-1)
            return torch.addmm(rest, U, weights * C - U.mH @ rest)

        return apply

    def at_diagonal(self, shift: Tensor) -> Callable[[Tensor], Tensor]:
        """The product with an approximate inverse of A + diag(shift), on the same factors."""
        shift = shift.to(self.eigenvalues)
        noise = _noise_floor(self.eigenvalues) if self.rank else 0.0
        floor = noise or eps(shift.dtype) * float(shift.max()) or 1.0
        return Whitening.of_nystrom(self.U, self.eigenvalues, shift, floor).solve

    def _matmat(self, X: Tensor) -> Tensor:
        return self.at_shifts(self.eigenvalues.new_tensor([self.shift]))(X)

    def state_dict(self) -> dict[str, Any]:
        """The factors and the shift, for `from_state_dict`."""
        return {"format": FORMAT, "U": self.U, "eigenvalues": self.eigenvalues, "shift": self.shift}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Any]) -> Self:
        """The preconditioner whose `state_dict` was ``state``."""
        check_format("NystromPreconditioner", state, FORMAT)
        if missing := {"U", "eigenvalues", "shift"} - set(state):
            raise ValueError(f"This saved NystromPreconditioner lacks {sorted(missing)}.")
        return cls.from_factors(state["U"], state["eigenvalues"], state["shift"])

    def __repr__(self) -> str:
        return f"NystromPreconditioner(shape={self.shape}, rank={self.rank}, shift={self.shift:g})"
