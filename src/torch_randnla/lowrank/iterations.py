"""Iterations that turn a sample AΩ of the range into a better basis U, with U*A = core·V*."""

import torch
from torch import Tensor

from torch_randnla.core.long_sums import inner
from torch_randnla.core.precision import cast_like, eps, in_double
from torch_randnla.linalg.norms import column_norms, length
from torch_randnla.lowrank.access import MatrixAccess
from torch_randnla.lowrank.growing_basis import GrowingBasis, TrackedBasis

# Room that is set aside at once for a Krylov basis, which saves copying it as it grows.
_RESERVED_ENTRIES = 1 << 26


class Iteration:
    """The projection UU*A = U·core·V*, where U and V are orthonormal."""

    left: GrowingBasis
    right: GrowingBasis
    core: Tensor

    def __init__(
        self, target: MatrixAccess, sample: Tensor, width: int, tracked: bool = False
    ) -> None:
        self.target, self.width, self.steps = target, width, 0
        self._basis = TrackedBasis if tracked else GrowingBasis
        self._start(sample)

    def _capacity(self) -> int:
        return self.width

    def _start(self, sample: Tensor) -> None:
        self.left = self._basis(self.target, True, self._capacity())
        self.right = self._basis(self.target, False, self._capacity())
        self.core = sample.new_zeros(0, 0)
        self._absorb(self.left.extend(sample, count=max(self.width, sample.shape[1])), 0)

    def _absorb(self, block: Tensor, recent: int) -> None:
        """Give the core its rows for a block that has just joined U."""
        product = self.target.adjoint_times(block)
        self._newest = self.right.extend(product, recent)
        padded = torch.nn.functional.pad(self.core, (0, self._newest.shape[1]))
        self.core = torch.cat((padded, inner(product, self.right.vectors)))

    @property
    def exact(self) -> bool:
        """Whether the projection is A itself, because a basis has filled its space."""
        raise NotImplementedError

    def step(self) -> None:
        """One more product with A and one with A*."""
        raise NotImplementedError

    @property
    def jitter(self) -> float:
        """How far rounding alone moves a singular value in a step, relative to the largest."""
        return 4 * self.target.precision

    def _split(self) -> tuple[Tensor, Tensor]:
        """The core on the vectors that A was last applied to, and the rest of it."""
        raise NotImplementedError

    def residuals(self) -> tuple[Tensor, Tensor]:
        """The singular values of half a step ago, and ‖A*u - σv‖ for each, in float64.

        Those triplets have Av = σu, and their residuals cost no product.
        """
        inside, outside = self._split()
        P, values, _ = torch.linalg.svd(inside, full_matrices=False)
        return values, column_norms(outside.mH @ P)

    def singular_values(self) -> Tensor:
        """Those of the core, in float64. They never exceed those of A, and rise with each step."""
        core = in_double(self.core)
        if core.dtype == self.core.dtype:
            return torch.linalg.svdvals(core)
        # Squaring in double precision still resolves more than single precision holds.
        scale = length(core) or 1.0
        core = core / scale
        gram = core @ core.mH if core.shape[0] <= core.shape[1] else core.mH @ core
        return torch.linalg.eigvalsh(gram).flip(0).clamp_min(0).sqrt() * scale


class SubspaceIteration(Iteration):
    """U spans (AA*)^q AΩ (Halko, Martinsson and Tropp, 2011)."""

    @property
    def exact(self) -> bool:
        m, n = self.target.shape
        return self.left.size == m or (self.left.size >= n and self.steps > 0)

    def step(self) -> None:
        self.steps, self._previous = self.steps + 1, self._newest
        self._start(self.target.times(self._previous))

    def _split(self) -> tuple[Tensor, Tensor]:
        previous = in_double(self._previous)
        projected = in_double(self.core) @ in_double(self._newest).mH
        inside = projected @ previous
        return inside, projected - inside @ previous.mH


class BlockKrylov(Iteration):
    """U spans AΩ, (AA*)AΩ, ... together (Musco and Musco, 2015).

    This is block Golub-Kahan bidiagonalization, orthogonalized in full on both sides. It never
    forms a product with A*A, so it resolves singular values down to ε‖A‖.
    """

    _recent = 0

    def _capacity(self) -> int:
        return max(self.width, min(12 * self.width, _RESERVED_ENTRIES // max(self.target.shape)))

    @property
    def exact(self) -> bool:
        return self.left.size == self.target.shape[0] or self._newest.shape[1] == 0

    def step(self) -> None:
        self.steps += 1
        recent, self._recent = self._recent, self.left.size
        block = self.left.extend(self.target.times(self._newest), recent)
        self._absorb(block, self.right.size - self._newest.shape[1])

    @property
    def jitter(self) -> float:
        # A step only adds rows to the core, whose values are found in double precision.
        return max(self.target.precision / 4, 4 * eps(torch.float64))

    def _split(self) -> tuple[Tensor, Tensor]:
        core, old = in_double(self.core), self.right.size - self._newest.shape[1]
        return core[:, :old], core[:, old:]

    def restart(self, keep: int) -> None:
        """Shrink the bases to the leading ``keep`` triplets (Baglama and Reichel, 2005)."""
        inside, outside = self._split()
        P, values, Qh = torch.linalg.svd(inside, full_matrices=False)
        self.left.compress(P[:, :keep])
        self.right.compress(Qh[:keep].mH)
        parts = (values[:keep].diag().to(P.dtype), P[:, :keep].mH @ outside)
        self.core = cast_like(torch.cat(parts, dim=1), self.core)
        self._newest, self._recent = self.right.vectors[:, keep:], 0
