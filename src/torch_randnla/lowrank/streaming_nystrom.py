"""The Nyström approximation of a positive semidefinite matrix that is a sum of updates."""

from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor

from torch_randnla.core.checks import check_int, check_real
from torch_randnla.core.precision import full_precision
from torch_randnla.core.random import Seed, Stream
from torch_randnla.linalg.basis import thin_qr
from torch_randnla.lowrank.budget import check_rank
from torch_randnla.lowrank.linear_sketch import LinearSketch, check_factor, sketch_size
from torch_randnla.lowrank.nystrom import TRACE_PROBES, nystrom_from_sketch, probed_trace, truncate
from torch_randnla.lowrank.results import NystromResult
from torch_randnla.operators.convert import MatrixLike


class StreamingNystrom(LinearSketch):
    """`nystrom` for an n×n matrix that arrives as a sum, such as a covariance matrix.

    It holds about 2·size·n numbers however many updates come. A single update may be indefinite,
    but their sum must be positive semidefinite by the time of `compute`. After Tropp, Yurtsever,
    Udell and Cevher (2017). Not differentiable.

    Args:
        n: The side of the matrix.
        rank: The rank that `compute` returns by default.
        size: The width of the sketch; 4·rank by default, and at least rank + 10.
        dtype: What the sums are kept in, and updates converted to; by default torch's default
            dtype. Half precision is raised to float32.
        device: Where the sums are kept, and updates moved to; by default torch's default device.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator. Streams that are to be merged need the same integer.

    Attributes:
        rows_seen: How many rows `update_gram` and `update_from` have taken.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.diag(0.5 ** torch.arange(100.0))
        >>> stream = rla.StreamingNystrom(100, rank=2, seed=0)
        >>> stream.update_from(A.split(25)).compute().eigenvalues.round(decimals=2)
        tensor([1.0000, 0.2500])
    """

    _kind = 1

    def __init__(
        self,
        n: int,
        rank: int,
        *,
        size: int | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        seed: Seed = None,
    ) -> None:
        super().__init__(seed)
        self.n = check_int("n", n)
        self.rank = check_rank(rank, (self.n, self.n))
        self.size = sketch_size(self.rank, size, self.n)
        self._allocate({"range_sketch": (self.n, self.size + TRACE_PROBES)}, dtype, device)
        self._make_maps()

    def _settings(self) -> dict[str, int]:
        is_complex = int(self.dtype.is_complex)
        return {"n": self.n, "size": self.size, "dtype (real or complex)": is_complex}

    def _make_maps(self) -> None:
        self._cached: Tensor | None = None

    def _test_matrix(self) -> Tensor:
        """Ω beside the probes of the error. These draws are part of the stored format."""
        cached = self._cached
        if cached is None or (cached.dtype, cached.device) != (self.dtype, self.device):
            rng = Stream(self.seed)
            probes = rng.signs((self.n, TRACE_PROBES), self)
            if self.size == self.n:
                Omega = torch.eye(self.n, dtype=self.dtype, device=self.device)
            else:
                Omega = rng.normal((self.n, self.size), self) / self.size**0.5
            cached = self._cached = torch.cat((Omega, probes), dim=1)
        return cached

    def extra_repr(self) -> str:
        return f"n={self.n}, rank={self.rank}, size={self.size}"

    @full_precision
    @torch.no_grad()
    def update(self, H: MatrixLike, *, alpha: float = 1.0) -> Self:
        """Add alpha·H. A rejected update leaves the stream as it was.

        Args:
            H: A Hermitian n×n matrix or operator.
            alpha: The factor of the update; 1 by default.

        Returns:
            This stream.
        """
        term, alpha = self._operand("H", H, (1, -1)), check_factor("alpha", alpha)
        if term.shape != (self.n, self.n):
            raise ValueError(
                f"H must have shape {(self.n, self.n)}, but has {term.shape}. Use update_gram to "
                "add X*X for rows X."
            )
        self._commit([(self.range_sketch, term @ self._test_matrix())], alpha)
        return self

    @full_precision
    @torch.no_grad()
    def update_gram(self, X: MatrixLike, *, alpha: float = 1.0) -> Self:
        """Add alpha·X*X without forming it.

        Args:
            X: Any kind of matrix with n columns. A vector is one row.
            alpha: The factor of the update; 1 by default.

        Returns:
            This stream.
        """
        rows, alpha = self._operand("X", X, (1, -1)), check_factor("alpha", alpha)
        if rows.shape[1] != self.n:
            raise ValueError(f"X must have {self.n} columns, but has shape {rows.shape}.")
        self._commit([(self.range_sketch, rows.H @ (rows @ self._test_matrix()))], alpha)
        self.rows_seen += rows.shape[0]
        return self

    def update_from(self, batches: Iterable[Any], *, progress: bool | None = None) -> Self:
        """`update_gram` with the flattened samples of a DataLoader, or any iterable of batches.

        Args:
            batches: Each is a tensor, or a tuple that starts with one. Each sample is flattened.
            progress: Whether to show a bar; by default on a terminal, after two seconds.

        Returns:
            This stream.
        """
        self._feed(batches, self.update_gram, progress)
        return self

    def merge(self, other: Self) -> Self:
        own = self.rows_seen
        super().merge(other)
        self.rows_seen = own + other.rows_seen
        return self

    @full_precision
    @torch.no_grad()
    def compute(
        self, rank: int | None = None, *, tol: float | None = None, ridge: float = 0.0
    ) -> NystromResult:
        """The leading eigenpairs of the sum so far. The stream does not change.

        Args:
            rank: Any rank up to ``size``; by default the one that the stream was built for.
            tol: Take instead the lowest rank whose estimated relative trace error is at most this.
                By default there is none.
            ridge: The regularization of the core, as in `nystrom`; 0 by default.

        Returns:
            ``(eigenvalues, eigenvectors)``, descending, with that estimate in ``.error``.
        """
        budget, ridge = self._budget(rank, tol), check_real("ridge", ridge)
        Omega, probes = self._test_matrix().split((self.size, TRACE_PROBES), dim=1)
        Y, probed = self.range_sketch.split((self.size, TRACE_PROBES), dim=1)
        if 4 * self.size > self.n and not ridge:
            # A nearly square Ω is ill conditioned, and only its range matters.
            Omega, R = thin_qr(Omega)
            Y = torch.linalg.solve_triangular(R, Y, upper=True, left=False)
        U, values = nystrom_from_sketch(Omega, Y, ridge=ridge, caller="StreamingNystrom")
        return truncate(budget, U, values, probed_trace(probes, probed, U, values))
