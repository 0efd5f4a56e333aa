"""The Jacobian of a vector of residuals: its rows, sketches and Gram matrices."""

import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_randnla.autograd.graph import graph_of
from torch_randnla.autograd.row_uses import RowUse, find_row_uses
from torch_randnla.core.memory import check_fits
from torch_randnla.linalg.gram import add_gram, gram, panels
from torch_randnla.optim.jacobian.ownership import Ownership, Segment, classes_of
from torch_randnla.optim.jacobian.rows import JacobianRows, OuterRows, gather_rows
from torch_randnla.optim.step.derivatives import Linearization
from torch_randnla.optim.step.layout import FlatParameters
from torch_randnla.sketch.base import Sketch

_CHUNK_ENTRIES = 1 << 21  # A block of rows is multiplied while it is still in cache.


def _unit(like: Tensor, position: int) -> Tensor:
    unit = torch.zeros_like(like)
    unit[position] = 1
    return unit


class Jacobian:
    """The m×p Jacobian J of a vector with a graph.

    A parameter is *factored* if each of its uses is a known `RowUse` whose rows feed one residual
    per class. The others are *opaque*, and cost a backward pass per row or a forward product per
    column, whichever are fewer. So the speed depends on the model, and the result does not.

    Args:
        residuals: The vector.
        layout: The parameters.
        segments: Classes of residuals that are expected to share no rows of a layer.
        search: Whether to look for better classes if these do share rows.

    Attributes:
        segments: The classes in use.
        separated: Whether they share no rows.
    """

    def __init__(
        self,
        residuals: Tensor,
        layout: FlatParameters,
        segments: list[Segment],
        search: bool = False,
    ) -> None:
        self.residuals, self.layout, self.size = residuals, layout, len(residuals)
        self.segments, self.separated = segments, True
        self._uses: list[list[RowUse] | None] = [[] for _ in layout.params]
        if self.size:
            self._uses = find_row_uses(graph_of(residuals, layout.params))
        known = [use for uses in self._uses for use in uses or ()]
        ownership = Ownership(residuals, known, layout.dtype)
        self._factor(ownership)
        if search and not self.separated and (better := ownership.find_segments()):
            self.segments = better
            self._factor(ownership)

    def _factor(self, ownership: Ownership) -> None:
        self._classes = classes_of(self.segments)
        found = [ownership.identify(members) for members in self._classes]
        self.separated = all(None not in owned.values() for owned in found)
        self._factored: dict[int, list[JacobianRows]] = {}
        for i, uses in enumerate(self._uses):
            if uses is not None and all(owned[use] for owned in found for use in uses):
                self._factored[i] = [
                    gather_rows([(s, own) for s in uses if (own := owned[s])], len(members))
                    for members, owned in zip(self._classes, found, strict=True)
                ]
        opaque = [i not in self._factored for i in range(len(self._uses))]
        self.opaque = self.layout.select(opaque)
        self._opaque_map = Linearization([self.residuals], self.opaque)

    def _columns(self, i: int) -> slice:
        return slice(self.layout.offsets[i], self.layout.offsets[i + 1])

    def _write_opaque(self, block: Tensor, out: Tensor) -> None:
        targets = (i for i in range(len(self._uses)) if i not in self._factored)
        for i, part in zip(targets, block.split(self.opaque.sizes, dim=1), strict=True):
            out[:, self._columns(i)] = part

    def _opaque_rows(self, cotangents: Iterator[Tensor]) -> Tensor:
        rows = [self._opaque_map.vjp([u]) for u in cotangents]
        return torch.stack(rows) if rows else self.opaque.zeros(0)

    def _by_columns(self, rows: int) -> bool:
        return 2 * self.opaque.size <= rows and self._opaque_map.has_jvp

    @functools.cached_property
    def _opaque_block(self) -> Tensor:
        shape, like = (self.size, self.opaque.size), self.layout
        remedy = "Use fewer examples, or NystromNewton, which stores no rows."
        check_fits("The Jacobian", shape, like.dtype, like.device, remedy)
        if not self._by_columns(self.size):
            return self._opaque_rows(_unit(self.residuals, i) for i in range(self.size))
        zero = self.opaque.zeros()
        return torch.stack([self._opaque_map.jvp(_unit(zero, j))[0] for j in range(len(zero))], 1)

    def _write_factored(self, i: int, start: int, stop: int, out: Tensor) -> None:
        for members, rows in zip(self._classes, self._factored[i], strict=True):
            before, until = (
                len(range(members.start, min(end, members.stop), members.step))
                for end in (start, stop)
            )
            if wanted := members[before:until]:
                target = out[wanted[0] - start : wanted[-1] - start + 1 : members.step]
                rows.write(slice(before, until), target)

    def _chunks(self, least: int = 1, opaque: bool = True) -> Iterator[tuple[int, int, Tensor]]:
        """Consecutive blocks of rows, each of which overwrites the one before."""
        step = max(least, _CHUNK_ENTRIES // self.layout.size)
        buffer = self.layout.zeros(min(step, self.size))
        for start in range(0, self.size, step):
            stop = min(start + step, self.size)
            block = buffer[: stop - start]
            for i in self._factored:
                self._write_factored(i, start, stop, block[:, self._columns(i)])
            if opaque and self.opaque.size:
                self._write_opaque(self._opaque_block[start:stop], block)
            yield start, stop, block

    def dense(self) -> Tensor:
        return next(self._chunks(self.size))[2] if self.size else self.layout.zeros(0)

    def take(self, index: Tensor) -> Tensor:
        """The rows with the given indices, which may repeat."""
        distinct, places = index.unique(return_inverse=True)
        out = self.layout.zeros(len(distinct))
        for c, members in enumerate(self._classes):
            offsets = distinct - members.start
            inside = (offsets >= 0) & (distinct < members.stop) & (offsets % members.step == 0)
            block = self.layout.zeros(int(inside.sum()))
            for i, parts in self._factored.items():
                parts[c].write(offsets[inside] // members.step, block[:, self._columns(i)])
            out[inside] = block
        if self.opaque.size and self._by_columns(len(distinct)):
            self._write_opaque(self._opaque_block[distinct], out)
        elif self.opaque.size:
            units = (_unit(self.residuals, i) for i in distinct.tolist())
            self._write_opaque(self._opaque_rows(units), out)
        return out[places]

    def sketch(self, S: Sketch, offset: int = 0) -> Tensor:
        """The columns of S from ``offset`` on, times J."""
        count = S.out_features
        by_rows = bool(self.opaque.size and self.size) and not (
            self.size <= count or self._by_columns(count)
        )
        out = self.layout.zeros(count)
        for start, stop, block in self._chunks(2 * count, opaque=not by_rows):
            out += S.columns(offset + start, offset + stop) @ block
        if by_rows:
            mine = S.columns(offset, offset + self.size).T
            rows = (mine @ _unit(out[:, 0], i) for i in range(count))
            self._write_opaque(self._opaque_rows(rows), out)
        return out

    def normal(self) -> Tensor:
        """The lower triangle of J'J."""
        out = self.layout.zeros(self.layout.size)
        for _, _, block in self._chunks():
            add_gram(out.T, block)
        return out

    def normal_in_double(self) -> Tensor:
        """J'J, multiplied and summed in float64."""
        none = self.layout.zeros(0)
        parts = (gram(block, block, exact=True) for _, _, block in self._chunks())
        return sum(parts, gram(none, none, exact=True))

    def column_squares(self) -> Tensor:
        """The diagonal of J'J."""
        out = self.layout.zeros()
        for i in self._factored:
            if rows := self._outer(i):
                out[self._columns(i)] = rows.column_squares()
            elif self.layout.sizes[i]:
                block = out.new_empty(self.size, self.layout.sizes[i])
                self._write_factored(i, 0, self.size, block)
                out[self._columns(i)] = block.square_().sum(0)
        if self.opaque.size:
            self._write_opaque(self._opaque_block.square().sum(0, keepdim=True), out[None])
        return out

    def _outer(self, i: int) -> OuterRows | None:
        """All the rows of a parameter as outer products, if that makes its kernel cheaper."""
        parts = self._factored.get(i, [])
        outer = [part for part in parts if isinstance(part, OuterRows) and part.cheap_kernel]
        if not outer or len(outer) < len(parts):
            return None
        if len(outer) == 1:
            return outer[0]
        rows = OuterRows.stack(outer)
        order = torch.tensor([j for members in self._classes for j in members]).argsort()
        return OuterRows(rows.left[order], rows.right[order])

    def kernel(self, weights: Sequence[Tensor | float]) -> Tensor:
        """The lower triangle of JWJ', for a diagonal W given for each parameter."""
        layout, size = self.layout, self.size
        out = torch.zeros(size, size, dtype=layout.dtype, device=layout.device)
        roots = [torch.as_tensor(w, dtype=out.dtype, device=out.device).sqrt() for w in weights]
        outer = {
            i: scaled
            for i in self._factored
            if (rows := self._outer(i)) and (scaled := rows.scaled(roots[i]))
        }
        for start, stop in panels(size):
            for rows in outer.values():
                rows.add_kernel(out[start:stop, :stop], start, stop)
        others = [i for i in self._factored if i not in outer]
        widths = [layout.sizes[i] for i in others]
        remedy = "Lower exact_size, so that it is sketched."
        check_fits("The Jacobian", (size, sum(widths)), layout.dtype, layout.device, remedy)
        block = out.new_empty(size, sum(widths))
        for i, part in zip(others, block.split(widths, dim=1), strict=True):
            self._write_factored(i, 0, size, part)
            part *= roots[i]
        add_gram(out.T, block.T)
        if self.opaque.size:
            opaque = [
                r.expand(layout.sizes[i]) for i, r in enumerate(roots) if i not in self._factored
            ]
            add_gram(out.T, (self._opaque_block * torch.cat(opaque)).T)
        return out
