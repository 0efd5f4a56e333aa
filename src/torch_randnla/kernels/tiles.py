"""Blocks of a kernel matrix and products with it, computed one tile at a time."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_randnla.core.precision import cast_like
from torch_randnla.kernels.functions import Kernel

_CPU_SIDE = 1024  # A tile of this side fits the cache that the cores share.
_ACCELERATOR_SIDE = 8192  # Fills an accelerator, in 256 MiB of float32.


class Tiling:
    """The matrix k(x_i, y_j), cut into tiles. Without ``y``, only the upper triangle is computed.

    Products keep the first ``cache_bytes`` of tiles for later products. That is for constant
    points only.
    """

    def __init__(
        self, kernel: Kernel, x: Tensor, y: Tensor | None = None, cache_bytes: int = 0
    ) -> None:
        self.kernel, self.symmetric = kernel, y is None
        y = x if y is None else y
        if y.is_floating_point():
            dtype = torch.promote_types(x.dtype, y.dtype)
            x, y = x.to(dtype), y.to(dtype)
        self.shape = len(x), len(y)
        side = _CPU_SIDE if x.is_cpu else _ACCELERATOR_SIDE

        def length(across: int) -> int:
            """A thin matrix gets long tiles, as long as copies of their points stay as small."""
            return max(side, side**2 // max(across, x.shape[1]))

        self.height, self.width = length(len(y)), length(len(x))
        self.xs, self.ys = x.split(self.height), y.split(self.width)
        self._cache: dict[tuple[int, int], Tensor] = {}
        self._room = cache_bytes

    def _positions(self) -> Iterator[tuple[int, int]]:
        for i in range(len(self.xs)):
            for j in range(i if self.symmetric else 0, len(self.ys)):
                yield i, j

    def _tile(self, i: int, j: int) -> Tensor:
        tile = self._cache.get((i, j))
        if tile is None:
            tile = self.kernel(self.xs[i], self.ys[j])
            if 0 < tile.nbytes <= self._room:
                self._cache[i, j] = tile
                self._room -= tile.nbytes
        return tile

    def _tracked(self) -> bool:
        return self.kernel.is_tracked(self.xs[0], self.ys[0])

    def to_dense(self) -> Tensor:
        if len(self.xs) == len(self.ys) == 1:
            return self.kernel(self.xs[0], self.ys[0])
        if self._tracked():
            return torch.cat([torch.cat([self.kernel(x, y) for y in self.ys], 1) for x in self.xs])
        out = self.xs[0].new_empty(self.shape)
        parts = [rows.split(self.width, dim=1) for rows in out.split(self.height)]
        for i, j in self._positions():
            tile = self._tile(i, j)
            parts[i][j].copy_(tile)
            if self.symmetric and i != j:
                parts[j][i].copy_(tile.T)
        return out

    def __matmul__(self, V: Tensor) -> Tensor:
        V = cast_like(V, self.xs[0])
        if len(self.xs) == len(self.ys) == 1:
            return self._tile(0, 0) @ V
        parts = V.contiguous().split(self.width)
        sums = [V.new_zeros(len(x), V.shape[1]) for x in self.xs]
        terms: Callable[..., Any] = self._terms
        if (torch.is_grad_enabled() and V.requires_grad) or self._tracked():
            from torch.utils.checkpoint import checkpoint

            # The backward pass computes each tile again, or the graph would hold the matrix.
            terms = functools.partial(checkpoint, terms, use_reentrant=False)
        for i, j in self._positions():
            mirrored = parts[i] if self.symmetric and i != j else None
            term, mirror_term = terms(i, j, parts[j], mirrored)
            sums[i] += term
            if mirror_term is not None:
                sums[j] += mirror_term
        return torch.cat(sums)

    def _terms(
        self, i: int, j: int, part: Tensor, mirrored: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        tile = self._tile(i, j)
        return tile @ part, None if mirrored is None else (mirrored.T @ tile).T
