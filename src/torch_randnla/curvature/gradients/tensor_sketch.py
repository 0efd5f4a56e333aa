"""TensorSketch (Pagh, 2013; Pham and Pagh, 2013), applied to gradients that are held as factors.

A parameter is read as a matrix with its own first axis for rows, unless it has one or three axes.
Every index along each axis has a bucket and a sign. An entry goes to the sum of its indices'
buckets, modulo the size, with the product of their signs. The sketch of an outer product is
therefore the circular convolution of its two factors' sketches.

The buckets are a random permutation modulo the size, so that no two entries of one row or column
collide unless they must. This is a stored format: the seed and a parameter's name and shape fix it.
"""

import hashlib
import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.autograd.placement import Frame, matrix_frame, places_of
from torch_randnla.autograd.weight_blocks import (
    DenseBlock,
    Gradients,
    MatrixBlock,
    ScaledBlock,
    WeightBlock,
    squared_norms,
)
from torch_randnla.autograd.weight_uses import chunks
from torch_randnla.backends.convolution import add_convolved, is_compiled
from torch_randnla.backends.scatter import add_hashed
from torch_randnla.core import counter
from torch_randnla.core.precision import HOST, to_device, wide

#: A convolution costs as much as scattering this many entries for each bucket,
_TRANSFORM_COST, _COMPILED_TRANSFORM_COST = 4, 0.5
#: and scattering an entry as much as this many of the multiplications that form a gradient.
_SCATTER_COST = 40
#: A transform counts as this many times its size, so that a chunk's temporaries stay in the cache.
_IN_CACHE = 6


class Hash(NamedTuple):
    """A bucket and a sign for each index."""

    buckets: Tensor
    signs: Tensor

    def at(self, index: Tensor | slice) -> "Hash":
        return Hash(self.buckets[index], self.signs[index])

    def to(self, device: torch.device) -> "Hash":
        return Hash(to_device(self.buckets, device), to_device(self.signs, device))


def hashed_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes that have hashes. Three are kept apart, since they may be a stack of matrices."""
    return shape if len(shape) in (1, 3) else (math.prod(shape[:1]), math.prod(shape[1:]))


class TensorSketch:
    """The matrix that a seed stands for, with ``size`` rows and a column for each weight."""

    def __init__(self, named: Mapping[str, Tensor], size: int, seed: int) -> None:
        self.size, self.seed = size, seed
        self._names = list(named)
        self._shapes = [hashed_shape(tuple(p.shape)) for p in named.values()]
        self._hashes: dict[tuple[int, torch.device], list[Hash]] = {}
        self._sides: dict[Frame, tuple[Hash, Hash] | None] = {}

    def _draw(self, name: str, axis: int, length: int) -> Hash:
        label = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "little")
        key = counter.derive_key(counter.derive_key(self.seed, label), axis)
        words = counter.words(key, torch.arange(max(length, self.size), device=HOST))
        signs = counter.signs(counter.derive_key(key, 0), 0, length, torch.float32, HOST)
        return Hash(words.argsort()[:length] % self.size, signs)

    def hashes(self, parameter: int, device: torch.device) -> list[Hash]:
        """The hash of each axis of a parameter."""
        if (parameter, device) not in self._hashes:
            if device == HOST:
                name, shape = self._names[parameter], self._shapes[parameter]
                found = [self._draw(name, axis, length) for axis, length in enumerate(shape)]
            else:
                found = [axis.to(device) for axis in self.hashes(parameter, HOST)]
            self._hashes[parameter, device] = found
        return self._hashes[parameter, device]

    def _coordinates(self, parameter: int, places: Tensor) -> list[Tensor]:
        shape = self._shapes[parameter]
        return [places // math.prod(shape[k + 1 :]) % length for k, length in enumerate(shape)]

    def _joined(self, parts: list[Hash]) -> Hash:
        first, *others = parts
        for other in others:
            first = Hash((first.buckets + other.buckets) % self.size, first.signs * other.signs)
        return first

    def of_places(self, parameter: int, places: Tensor) -> Hash:
        """The hash of some entries of a flattened parameter."""
        axes = zip(
            self.hashes(parameter, places.device), self._coordinates(parameter, places), strict=True
        )
        return self._joined([axis.at(index) for axis, index in axes])

    def sides(self, frame: Frame, device: torch.device) -> tuple[Hash, Hash] | None:
        """Hashes of a matrix's rows and columns that add up to its entries', if there are such."""
        if frame not in self._sides:
            k = frame.parameter
            down, across = (self._coordinates(k, x.first_column()) for x in (frame, frame.T))
            rows, columns = (
                [Hash(torch.zeros(n, dtype=torch.long, device=HOST), torch.ones(n, device=HOST))]
                for n in frame.shape
            )
            self._sides[frame] = None
            for axis, i, j in zip(self.hashes(k, HOST), down, across, strict=True):
                if (j == j[0]).all():
                    rows.append(axis.at(i))
                elif (i == i[0]).all():
                    columns.append(axis.at(j))
                else:
                    return None
            self._sides[frame] = self._joined(rows).to(device), self._joined(columns).to(device)
        return self._sides[frame]


class SketchSum:
    """The sketches of some examples' gradients, to which parameters are added one by one."""

    def __init__(
        self, sketch: TensorSketch, count: int, dtype: torch.dtype, device: torch.device
    ) -> None:
        self.sketch, self.count = sketch, count
        # A row's bucket plus a column's goes into twice the size, whose halves are added last.
        # On a CPU it is faster to stay in the cache, if a mask can take the modulo.
        self._masks = device == HOST and sketch.size & (sketch.size - 1) == 0
        width = sketch.size if self._masks else 2 * sketch.size
        self._sums = torch.zeros(count, width, dtype=dtype, device=device)
        self._compiled = is_compiled(sketch.size, device)

    def total(self) -> Tensor:
        """The sketches. Nothing may be added afterwards."""
        size = self.sketch.size
        return self._sums if self._masks else self._sums[:, :size] + self._sums[:, size:]

    def _crossed(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Where the entries go that have these buckets of their rows and columns."""
        buckets = rows[..., None] + columns
        return buckets.bitwise_and_(self.sketch.size - 1) if self._masks else buckets

    def _scatter(self, part: slice, buckets: Tensor, values: Tensor) -> None:
        """Add signed values of shape (examples, ...) to buckets that broadcast against them."""
        out, values = self._sums[part], values.flatten(1)
        buckets = buckets.reshape(-1, values.shape[1]).to(out.device)
        out.scatter_add_(1, buckets.expand(values.shape), values.to(out))

    def add_whole(self, parameter: int, gradient: Tensor, example: int) -> Tensor:
        """Add one example's gradient of a parameter, and return its squared norm."""
        first, *others = self.sketch.hashes(parameter, gradient.device)
        rows = wide(gradient.to_dense()).reshape(
            len(first.buckets), *(len(x.signs) for x in others)
        )
        for part in chunks(len(rows), rows[0].numel(), rows.device):
            buckets, signs = first.at(part)
            for k, other in enumerate(others):
                buckets = self._crossed(buckets % self.sketch.size if k else buckets, other.buckets)
                signs = signs[..., None] * other.signs
            self._scatter(slice(example, example + 1), buckets, (rows[part] * signs)[None])
        return squared_norms(rows).sum() if others else rows.square().sum()

    def add(self, block: WeightBlock, grads: Gradients) -> Tensor:
        """Add every example's gradient of a block, and return their squared norms."""
        device = next(iter(grads.values())).device
        if isinstance(block, DenseBlock):
            buckets, signs = self._of_entries(block, device)
            gradients = block.gradients(grads)
            self._scatter(slice(None), buckets, gradients * signs.flatten())
            return squared_norms(gradients)
        inner = block.inner if isinstance(block, ScaledBlock) else block
        assert isinstance(inner, MatrixBlock)
        frame = matrix_frame(inner)
        sides = frame and self.sketch.sides(frame, device)
        if sides and inner is block and self._by_factors_is_cheaper(inner):
            self._add_factors(inner, grads, *sides)
            return inner.norms(grads)
        if sides and inner is block and self._uses_kernel(device):
            norms = []
            for part, pairs in inner.in_chunks(grads, math.prod(inner.shape)):
                add_hashed(
                    self._sums[part], (formed := inner.matrices(pairs)).to(self._sums), *sides
                )
                norms.append(squared_norms(formed))
            return torch.cat(norms)
        if sides:
            rows, columns = sides
            entries = Hash(
                self._crossed(rows.buckets, columns.buckets), rows.signs[:, None] * columns.signs
            )
        else:
            entries = Hash(*map(inner.uses[0].as_matrix, self._of_entries(inner, device)))
        scale = block.scale if isinstance(block, ScaledBlock) else None
        signs, norms = entries.signs if scale is None else entries.signs * scale, []
        for part, pairs in inner.in_chunks(grads, math.prod(inner.shape)):
            gradients = inner.matrices(pairs).mul_(signs)
            self._scatter(part, entries.buckets, gradients)
            norms.append(squared_norms(gradients))
        return torch.cat(norms)

    def _of_entries(self, block: WeightBlock, device: torch.device) -> Hash:
        places, axes = places_of(block, device), self.sketch.hashes(block.parameter, device)
        if places is None and len(axes) == 1:
            return axes[0]
        if places is None:
            places = torch.arange(math.prod(block.weight.shape), device=device)
        return self.sketch.of_places(block.parameter, places)

    def _by_factors_is_cheaper(self, block: MatrixBlock) -> bool:
        dense = sum(use.positions * use.groups for use in block.uses if not use.one_hot)
        formed = math.prod(block.shape) * (1 + block.positions / _SCATTER_COST)
        # Beyond `few_positions` the gradients are formed anyway, for their norms.
        affordable = not dense or block.has_few_positions()
        cost = _COMPILED_TRANSFORM_COST if self._compiled else _TRANSFORM_COST
        return affordable and dense * cost * self.sketch.size < formed

    def _add_factors(self, block: MatrixBlock, grads: Gradients, rows: Hash, columns: Hash) -> None:
        size, groups = self.sketch.size, block.uses[0].groups
        dense = sum(use.positions for use in block.uses if not use.one_hot)
        entries = size if self._compiled else _IN_CACHE * groups * dense * size
        entries += (block.positions - dense) * min(block.shape)
        for part, pairs in block.in_chunks(grads, entries):
            for left, right in pairs:
                if not left.is_floating_point():
                    self._add_rows(part, rows.at(left), columns, right)
                elif not right.is_floating_point():
                    self._add_rows(part, columns.at(right), rows, left)
                else:
                    add_convolved(self._sums[part, :size], left, right, rows, columns)

    def _add_rows(self, part: slice, rows: Hash, columns: Hash, values: Tensor) -> None:
        """Add gradients that have a few rows, as an embedding's do."""
        if self._uses_kernel(values.device):
            by_example = rows.buckets.flatten(1), rows.signs.flatten(1)
            add_hashed(self._sums[part], values.flatten(1, 2).to(self._sums), by_example, columns)
        else:
            signed = values * columns.signs * rows.signs[..., None]
            self._scatter(part, self._crossed(rows.buckets, columns.buckets), signed)

    def _uses_kernel(self, device: torch.device) -> bool:
        """Whether `add_hashed` serves, which needs no table of buckets. A CPU reuses its tables."""
        return device == self._sums.device != HOST
