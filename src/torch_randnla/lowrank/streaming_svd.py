"""The SVD of a matrix that is seen once, as a sum of updates."""

import math
from collections.abc import Iterable
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torch_randnla.core.checks import check_choice, check_int
from torch_randnla.core.precision import cast_like, full_precision, in_double
from torch_randnla.core.random import Seed, Stream
from torch_randnla.linalg.norms import length, squares
from torch_randnla.lowrank.budget import check_rank, tail_sums
from torch_randnla.lowrank.growing_basis import basis_of
from torch_randnla.lowrank.linear_sketch import Increment, LinearSketch, check_factor, sketch_size
from torch_randnla.lowrank.pca import column_sums
from torch_randnla.lowrank.results import PCAResult, SVDResult
from torch_randnla.lowrank.triplets import fix_phases
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike
from torch_randnla.sketch.families import as_sketch

# A name's place in these lists is stored in checkpoints, so new ones go at the end.
_METHODS = ("three_sketch", "two_sketch")
_SKETCHES = ("sparse_sign", "gaussian", "rademacher", "srht")


class _Map:
    """A sketch, or the identity where a sketch would not be shorter."""

    def __init__(self, family: str, dimension: int, size: int, seed: int) -> None:
        self.size = size
        self.sketch = as_sketch(family, dimension, size, seed) if size < dimension else None

    def left(self, H: Tensor | LinearOperator, start: int = 0) -> Tensor:
        """The map times a matrix that is H from row ``start`` on, and zero elsewhere."""
        stop = start + H.shape[0]
        if self.sketch is None:
            return torch.nn.functional.pad(H.to_dense(), (0, 0, start, self.size - stop))
        return self.sketch.columns(start, stop) @ H

    def right(self, H: Tensor | LinearOperator, start: int = 0) -> Tensor:
        """Likewise from column ``start`` on, times the transposed map."""
        stop = start + H.shape[1]
        if self.sketch is None:
            return torch.nn.functional.pad(H.to_dense(), (start, self.size - stop))
        return self.sketch.columns(start, stop).T.__rmatmul__(H)


def _solve(tall: Tensor, B: Tensor) -> Tensor:
    """The least-squares solution, bounded even if a sketch has lost rank."""
    inverse = torch.linalg.pinv(in_double(tall), rtol=torch.finfo(tall.dtype).eps ** 0.5)
    return cast_like(inverse, B) @ B


class StreamingSVD(LinearSketch):
    """A low-rank approximation of an m×n matrix that arrives in pieces and is never stored.

    The matrix starts at zero, and updates add to it in any order. They must not depend on the seed,
    nor on anything computed from this stream. It holds about size·(m + n) numbers. After Tropp,
    Yurtsever, Udell and Cevher (2017, 2019). Not differentiable.

    Args:
        shape: The shape ``(m, n)`` of the whole matrix.
        rank: The rank that `compute` returns by default.
        size: The width of the range sketch, and the highest rank on offer; 4·rank by default, and
            at least rank + 10.
        core_size: The side of the core sketch, or for "two_sketch" the height of the co-range
            sketch. By default 2 to 4 times ``size``: the most that does not double the memory.
        method: "three_sketch", the default, sketches the range, the co-range and a core.
            "two_sketch" has no core and a higher co-range sketch, which suits matrices with few
            columns.
        probes: The number of random vectors from which errors are estimated; 10 by default.
        sketch: The family of the sketches: "sparse_sign", the default, "gaussian", "rademacher" or
            "srht".
        dtype: What the sums are kept in, and updates converted to; by default torch's default
            dtype. Half precision is raised to float32.
        device: Where the sums are kept, and updates moved to; by default torch's default device.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator. Streams that are to be merged need the same integer.

    Attributes:
        rows_seen: The row after the last that any block has reached.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> A = torch.diag(0.5 ** torch.arange(100.0))
        >>> stream = rla.StreamingSVD(A.shape, rank=3, seed=0)
        >>> stream.update_from(A.split(25)).compute().S.round(decimals=2)
        tensor([1.0000, 0.5000, 0.2500])
    """

    _kind = 0
    corange_sketch: Tensor
    core_sketch: Tensor
    error_sketch: Tensor
    column_sums: Tensor

    def __init__(
        self,
        shape: tuple[int, int],
        rank: int,
        *,
        size: int | None = None,
        core_size: int | None = None,
        method: Literal["three_sketch", "two_sketch"] = "three_sketch",
        probes: int = 10,
        sketch: Literal["sparse_sign", "gaussian", "rademacher", "srht"] = "sparse_sign",
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        seed: Seed = None,
    ) -> None:
        super().__init__(seed)
        if not isinstance(shape, tuple | list) or len(shape) != 2:
            raise TypeError(f"shape must be (rows, columns), but got {shape!r}.")
        m, n = self.shape = (check_int("shape[0]", shape[0]), check_int("shape[1]", shape[1]))
        check_choice("method", method, _METHODS)
        check_choice("sketch", sketch, _SKETCHES)
        self.rank, self.method, self.sketch = check_rank(rank, self.shape), method, sketch
        self.probes = check_int("probes", probes)
        l = self.size = sketch_size(self.rank, size, min(m, n))
        three = method == "three_sketch"
        if core_size is None:
            affordable = math.isqrt(l * (m + n)) if three else l * m // n
            core_size = max(2 * l + 1, min(4 * l, affordable))
        s = self.core_size = check_int("core_size", core_size, l + 2)
        shapes = {
            "range_sketch": (m, l),
            "corange_sketch": (l if three else min(s, m), n),
            "core_sketch": (min(s, m), min(s, n)) if three else (0, 0),
            "error_sketch": (m, self.probes),
            "column_sums": (n,),
        }
        self._allocate(shapes, dtype, device)
        self._make_maps()

    def _settings(self) -> dict[str, int]:
        return {
            "shape[0]": self.shape[0],
            "shape[1]": self.shape[1],
            "size": self.size,
            "core_size": self.core_size,
            "method": _METHODS.index(self.method),
            "probes": self.probes,
            "sketch": _SKETCHES.index(self.sketch),
            "dtype (real or complex)": int(self.dtype.is_complex),
        }

    def _make_maps(self) -> None:
        # The order of these draws is part of the stored format.
        (m, n), seeds = self.shape, Stream(self.seed)
        self._omega = _Map(self.sketch, n, self.size, seeds.next_seed())
        self._upsilon = _Map(self.sketch, m, len(self.corange_sketch), seeds.next_seed())
        self._phi = _Map(self.sketch, m, min(self.core_size, m), seeds.next_seed())
        self._psi = _Map(self.sketch, n, min(self.core_size, n), seeds.next_seed())
        self._theta = _Map("gaussian", n, self.probes, seeds.next_seed())

    def extra_repr(self) -> str:
        return f"shape={self.shape}, rank={self.rank}, size={self.size}, method={self.method!r}"

    def _window(self, shape: tuple[int, int], row: int, column: int) -> tuple[slice, slice]:
        row, column = check_int("row", row, 0), check_int("column", column, 0)
        if row + shape[0] > self.shape[0] or column + shape[1] > self.shape[1]:
            raise ValueError(
                f"A block of shape {shape} at row {row} and column {column} does not fit in a "
                f"matrix of shape {self.shape}."
            )
        return slice(row, row + shape[0]), slice(column, column + shape[1])

    @full_precision
    @torch.no_grad()
    def update(
        self, block: MatrixLike, row: int = 0, column: int = 0, *, alpha: float = 1.0
    ) -> Self:
        """Add alpha·block to a part of the matrix. A rejected block leaves the stream as it was.

        Args:
            block: A dense or sparse matrix or an operator, of any shape that fits. A vector is a
                row.
            row: The row of the block's first entry; 0 by default.
            column: The column of that entry; 0 by default.
            alpha: The factor of the update; 1 by default.

        Returns:
            This stream.
        """
        H, alpha = self._operand("block", block, (1, -1)), check_factor("alpha", alpha)
        rows, columns = self._window(H.shape, row, column)
        if 0 in H.shape:
            return self
        increments = [
            (self.range_sketch[rows], self._omega.right(H, column)),
            (self.corange_sketch[:, columns], self._upsilon.left(H, row)),
            (self.error_sketch[rows], self._theta.right(H, column)),
            (self.column_sums[columns], cast_like(column_sums(H), self)),
        ]
        if self.method == "three_sketch":
            if H.shape[0] <= H.shape[1]:
                core = self._phi.left(self._psi.right(H, column), row)
            else:
                core = self._psi.right(self._phi.left(H, row), column)
            increments.append((self.core_sketch, core))
        self._commit(increments, alpha)
        self.rows_seen = max(self.rows_seen, rows.stop)
        return self

    def _sketches_of_product(self, left: Tensor, right: Tensor) -> list[Increment]:
        increments = [
            (self.range_sketch, left @ self._omega.right(right)),
            (self.corange_sketch, self._upsilon.left(left) @ right),
            (self.error_sketch, left @ self._theta.right(right)),
            (self.column_sums, left.sum(0) @ right),
        ]
        if self.method == "three_sketch":
            increments.append((self.core_sketch, self._phi.left(left) @ self._psi.right(right)))
        return increments

    @full_precision
    @torch.no_grad()
    def update_low_rank(self, left: MatrixLike, right: MatrixLike, *, alpha: float = 1.0) -> Self:
        """Add alpha·left·right without forming it. Two vectors give their outer product.

        Args:
            left: A matrix of shape (m, r), or a vector of length m.
            right: A matrix of shape (r, n), or a vector of length n.
            alpha: The factor of the update; 1 by default.

        Returns:
            This stream.
        """
        L, R = self._operand("left", left, (-1, 1)), self._operand("right", right, (1, -1))
        if (L.shape[0], R.shape[1]) != self.shape or L.shape[1] != R.shape[0]:
            raise ValueError(
                f"left and right must have shapes ({self.shape[0]}, r) and (r, {self.shape[1]}), "
                f"but have {L.shape} and {R.shape}."
            )
        alpha = check_factor("alpha", alpha)
        self._commit(self._sketches_of_product(L.to_dense(), R.to_dense()), alpha)
        return self

    def update_from(
        self, batches: Iterable[Any], *, row: int | None = None, progress: bool | None = None
    ) -> Self:
        """Add the samples of a DataLoader, or of any iterable of batches, as consecutive rows.

        Args:
            batches: Each is a tensor, or a tuple that starts with one. Each sample is flattened.
            row: The row of the first sample. By default it is `rows_seen`, so that a loaded
                checkpoint goes on where it was.
            progress: Whether to show a bar; by default on a terminal, after two seconds.

        Returns:
            This stream.
        """
        position = self.rows_seen if row is None else check_int("row", row, 0)

        def take(samples: Tensor) -> None:
            nonlocal position
            if samples.shape[-1:] != self.shape[1:]:
                raise ValueError(
                    f"Each sample must have {self.shape[1]} entries, but the batch has shape "
                    f"{tuple(samples.shape)}."
                )
            self.update(samples, position)
            position += samples.shape[0] if samples.ndim == 2 else 1

        self._feed(batches, take, progress)
        return self

    def _reconstruct(self, center: bool) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """Q, P, S, Vh with A ≈ QP·diag(S)·Vh, and the estimated error at each rank."""
        sketches = [self.range_sketch, self.corange_sketch, self.error_sketch, self.core_sketch]
        if center:
            ones = self.range_sketch.new_ones(self.shape[0], 1)
            offsets = self._sketches_of_product(ones, self.column_sums[None] / -self.shape[0])
            sketches = [term.add_(part) for part, term in offsets if part.ndim == 2]
        Y, X, W, *core = sketches
        Q = basis_of(Y)
        if self.method == "three_sketch":
            V = basis_of(X.T)
            C = _solve(self._psi.left(V), _solve(self._phi.left(Q), core[0]).T).T
            P, S, Vh = torch.linalg.svd(C)
            Vh = Vh @ V.T
        else:
            P, S, Vh = torch.linalg.svd(_solve(self._upsilon.left(Q), X), full_matrices=False)
        return Q, P, S, Vh, self._estimate_errors(Q, P, S, Vh, W)

    def _estimate_errors(self, Q: Tensor, P: Tensor, S: Tensor, Vh: Tensor, W: Tensor) -> Tensor:
        """‖(A - Â)Θ‖_F² is unbiased for ‖A - Â‖_F², since Â does not depend on the probes Θ."""
        scale = length(W) or 1.0
        inside = Q.mH @ W
        outside = (length(W - Q @ inside) / scale) ** 2
        seen, weights = in_double(P.mH @ inside) / scale, in_double(S) / scale
        fitted = weights[:, None] * in_double(self._theta.right(Vh))
        # The probes are poor at the size of a few dominant terms. Those are known, so they replace
        # what the probes make of them, which leaves the mean as it is.
        correction = weights.square() - squares(fitted).sum(1)
        kept, dropped = squares(seen - fitted).sum(1), squares(seen).sum(1) + correction
        missed = outside + kept.cumsum(0) + tail_sums(dropped).clamp_min(0)
        total = 1 + float(correction.sum())
        return cast_like((missed / (total if total > 0 else 1.0)).sqrt(), S)

    @full_precision
    @torch.no_grad()
    def compute(
        self, rank: int | None = None, *, tol: float | None = None, center: bool = False
    ) -> SVDResult:
        """The truncated SVD of the sum of the updates so far. The stream does not change.

        Args:
            rank: Any rank up to ``size``; by default the one that the stream was built for.
            tol: Take instead the lowest rank whose estimated relative error is at most this. By
                default there is none.
            center: Remove the mean of all m rows, and return the result type of `pca`; False by
                default.

        Returns:
            ``(U, S, Vh)``, with an estimate of the relative Frobenius error in ``.error``.
        """
        budget = self._budget(rank, tol)
        Q, P, S, Vh, errors = self._reconstruct(center)
        k = budget.rank
        if tol is not None:
            # Past some rank the extra terms are mostly noise, and the error rises again.
            best = int(errors[:k].argmin())
            k = budget.cut(errors[: best + 1].cummin(0).values)
        result = SVDResult(
            *fix_phases(Q @ P[:, :k], S[:k], Vh[:k]),
            error=errors[k - 1],
            value_error=S.new_tensor(math.nan),
            converged=budget.verdict(errors[k - 1], k),
        )
        if center:
            return PCAResult(**vars(result), mean=self.column_sums / self.shape[0])
        return result

    @full_precision
    @torch.no_grad()
    def errors(self, *, center: bool = False) -> Tensor:
        """The estimated relative Frobenius error of `compute` at the ranks 1 to ``size``.

        Args:
            center: Whether the errors are those of the centred matrix; False by default.
        """
        return self._reconstruct(center)[-1]

    def plot(self, ax: Any = None, *, center: bool = False) -> Any:
        """Draw `errors` as a scree plot for choosing the rank, and return the axes.

        Args:
            ax: The matplotlib axes to draw on; by default new ones.
            center: Whether the errors are those of the centred matrix; False by default.
        """
        from torch_randnla.plot.scree import scree

        return scree(self.errors(center=center).numpy(force=True), self.rank, ax)
