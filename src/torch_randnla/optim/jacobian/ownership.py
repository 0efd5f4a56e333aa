"""Which residual each row of a layer belongs to, found from the behaviour of the graph.

Scaling a residual by a power of two scales the gradient at the rows that feed it, exactly. A few
backward passes therefore spell out the index of each row's owner, one digit per pass, and expose a
row that feeds several residuals. Residuals that share rows, like the equations of a system at one
point, are split into classes that do not.
"""

from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from torch_randnla.autograd.row_uses import RowUse

# [start, stop, stride]: the residuals start + j, start + j + stride, ... form class j.
Segment: TypeAlias = list[int]
# The gradient at each row of a use, and the position of each row's owner in its class, or -1.
Owned: TypeAlias = tuple[Tensor, Tensor]

_BASE = 32  # A factor of 2^31 is far from overflow, even in float32.
_WIDEST_STRIDE = 16  # More equations than this at one point are rare.
MOST_CLASSES = 48  # Each class costs a few backward passes.
_WINDOW = 4  # The members of each class on which a stride is tried.


def classes_of(segments: Sequence[Segment]) -> list[range]:
    return [
        range(start + j, stop, stride)
        for start, stop, stride in segments
        for j in range(min(stride, stop - start))
    ]


def _fingerprints(rows: Sequence[Tensor]) -> Tensor:
    """Two fixed, generic combinations of each row, which scale exactly as it does."""
    widest = max(G.shape[1] for G in rows)
    mix = torch.arange(1, 2 * widest + 1).to(rows[0]).view(-1, 2).sqrt().mul(97).cos()
    return torch.cat([G @ mix[: G.shape[1]] for G in rows]).T.contiguous()


def _size(prints: Tensor) -> Tensor:
    return prints[0].abs() + prints[1].abs()


class Ownership:
    """Probes the graph of a vector of residuals at some uses."""

    def __init__(self, residuals: Tensor, uses: Sequence[RowUse], dtype: torch.dtype) -> None:
        self.residuals, self.uses, self.dtype = residuals, list(uses), dtype

    def _gradients(self, members: range, values: Tensor) -> list[Tensor]:
        cotangent = torch.zeros_like(self.residuals)
        cotangent[members.start : members.stop : members.step] = values
        edges = {use.edge.node: use.edge for use in self.uses}
        found = torch.autograd.grad(
            self.residuals, list(edges.values()), cotangent, retain_graph=True, allow_unused=True
        )
        at_node = dict(zip(edges, found, strict=True))
        empty = cotangent.new_zeros(0, 1, dtype=self.dtype)
        return [
            empty if (G := at_node[use.edge.node]) is None else use.as_rows(G.to(self.dtype))
            for use in self.uses
        ]

    def identify(self, members: range) -> dict[RowUse, Owned | None]:
        """For each use its rows' gradients and owners; None if members share one of its rows."""
        if not self.uses:
            return {}
        positions = torch.arange(len(members), device=self.residuals.device)
        bases = self._gradients(members, torch.ones_like(positions))
        base, limits = _fingerprints(bases), torch.finfo(self.dtype)
        # Near underflow, scaling is no longer exact. Such rows count as zero.
        size, faint = _size(base), limits.tiny / limits.eps**2
        alive, sound = size > faint, size.isfinite()
        owners, unit = torch.zeros_like(size, dtype=torch.int64), 1
        while unit < len(members):
            scaled = _fingerprints(self._gradients(members, 2 ** (positions // unit % _BASE)))
            grown = _size(scaled)
            digit = (grown / size).log2_().round_().nan_to_num_(0).clamp_(0, _BASE - 1)
            exact = _size(scaled / digit.exp2() - base) <= 64 * limits.eps * size
            # The parts of a row that two residuals share may cancel in the first pass.
            sound &= torch.where(alive, exact, grown <= 4 * faint * 2.0**_BASE)
            owners += unit * digit.long()
            unit *= _BASE
        owners = torch.where(alive, owners, -1)
        sound &= owners < len(members)
        counts = [len(G) for G in bases]
        parts = zip(self.uses, bases, owners.split(counts), sound.split(counts), strict=True)
        return {use: (G, owner) if bool(ok.all()) else None for use, G, owner, ok in parts}

    def _separates(self, start: int, stop: int, stride: int) -> bool:
        classes = classes_of([[start, stop, stride]])
        return all(None not in self.identify(members).values() for members in classes)

    def _longest(self, start: int, known: int, stride: int) -> int:
        """The furthest stop, from one that is ``known`` to work, at which the classes separate."""
        failed = len(self.residuals)
        if self._separates(start, failed, stride):
            return failed
        while failed - known > 1:
            middle = (known + failed) // 2
            if self._separates(start, middle, stride):
                known = middle
            else:
                failed = middle
        return known

    def find_segments(self) -> list[Segment] | None:
        """Classes within which no row is shared, for residuals in blocks or interleaved."""
        size, start = len(self.residuals), 0
        segments: list[Segment] = []
        while start < size:
            for stride in range(1, _WIDEST_STRIDE + 1):
                window = min(size, start + _WINDOW * stride)
                if self._separates(start, window, stride):
                    break
            else:
                return None
            segments.append([start, self._longest(start, window, stride), stride])
            start = segments[-1][1]
            if len(classes_of(segments)) > MOST_CLASSES:
                return None
        return segments
