"""The gradients of a class of residuals in one parameter, held without being formed."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from torch_randnla.autograd.row_uses import RowUse
from torch_randnla.optim.jacobian.ownership import Owned

# A range of residuals, or distinct ones.
Index: TypeAlias = slice | Tensor

_CHUNK_ENTRIES = 1 << 21  # Keeps the gradients of one chunk in cache.
_MOST_PADDING = 4  # With more zeros than this, scattering is cheaper.
_FEW_TERMS = 3  # So few outer products are faster entry by entry than as a product.


@dataclass(frozen=True)
class OuterRows:
    """Row i is Σₜ left[i, t] ⊗ right[i, t]."""

    left: Tensor
    right: Tensor

    def write(self, index: Index, out: Tensor) -> None:
        left, right = self.left[index], self.right[index]
        target = out.unflatten(1, (left.shape[2], right.shape[2]))
        if left.shape[1] > _FEW_TERMS:
            target.copy_(left.mT @ right)
            return
        torch.mul(left[:, 0, :, None], right[:, 0, None], out=target)
        for t in range(1, left.shape[1]):
            target.addcmul_(left[:, t, :, None], right[:, t, None])

    @property
    def cheap_kernel(self) -> bool:
        """Whether the rows' inner products cost less from the factors than from the rows."""
        (_, terms, a), b = self.left.shape, self.right.shape[2]
        return terms**2 * (a + b + 32) < a * b

    @staticmethod
    def stack(parts: Sequence["OuterRows"]) -> "OuterRows":
        terms = max(part.left.shape[1] for part in parts)

        def joined(factors: list[Tensor]) -> Tensor:
            pad = torch.nn.functional.pad
            return torch.cat([pad(f, (0, 0, 0, terms - f.shape[1])) for f in factors])

        return OuterRows(joined([p.left for p in parts]), joined([p.right for p in parts]))

    def column_squares(self) -> Tensor:
        """The sum of the rows' squares, entry by entry."""
        pairs = list(zip(self.left.unbind(1), self.right.unbind(1), strict=True))
        parts = [(a * c).T @ (b * d) for a, b in pairs for c, d in pairs]
        return functools.reduce(torch.add, parts).clamp_min(0).flatten()

    def scaled(self, factors: Tensor) -> "OuterRows | None":
        """The rows times ``factors``, if those vary along one side of the outer products only."""
        grid = factors.expand(self.left.shape[2] * self.right.shape[2]).view(self.left.shape[2], -1)
        if bool((grid == grid[:1]).all()):
            return OuterRows(self.left, self.right * grid[0])
        if bool((grid == grid[:, :1]).all()):
            return OuterRows(self.left * grid[:, 0], self.right)
        return None

    def add_kernel(self, out: Tensor, start: int, stop: int) -> None:
        """Add the inner products of the rows ``start:stop`` with the rows ``:stop``."""
        pairs = list(zip(self.left.unbind(1), self.right.unbind(1), strict=True))
        for a, b in pairs:
            for c, d in pairs:
                out.addcmul_(a[start:stop] @ c[:stop].T, b[start:stop] @ d[:stop].T)


@dataclass(frozen=True)
class ScatteredRows:
    """Row i is the sum of the gradients of the use rows that residual i owns."""

    uses: Sequence[tuple[RowUse, Owned]]
    count: int

    def write(self, index: Index, out: Tensor) -> None:
        # One spare entry, so that the owner -1 is wanted by no row.
        places = torch.full((self.count + 1,), -1, device=out.device)
        places[: self.count][index] = torch.arange(len(out), device=out.device)
        out.zero_()
        for use, (G, owners) in self.uses:
            targets = places[owners]
            # The patches of a convolution are several times the size of its output.
            step = max(1, _CHUNK_ENTRIES // max(out.shape[1], 8 * G.shape[1]))
            for chunk in (targets >= 0).nonzero()[:, 0].split(step):
                if len(chunk):
                    out.index_add_(0, targets[chunk], use.gradients(G, chunk))


JacobianRows: TypeAlias = OuterRows | ScatteredRows


def _in_order(owners: Tensor, count: int) -> bool:
    """Whether the residuals own equal runs of rows, one after the other."""
    if len(owners) % count:
        return False
    expected = torch.arange(len(owners), device=owners.device) // (len(owners) // count)
    return bool(((owners == expected) | (owners < 0)).all())


def gather_rows(uses: Sequence[tuple[RowUse, Owned]], count: int) -> JacobianRows:
    """The rows of ``count`` residuals, as outer products where the uses allow it."""
    uses = [(use, (G, owners)) for use, (G, owners) in uses if bool((owners >= 0).any())]
    factors = [use.factors(G) for use, (G, _) in uses if use.factors]
    widths = {(left.shape[1], right.shape[1]) for left, right in factors}
    if len(factors) < len(uses) or len(widths) != 1:
        return ScatteredRows(uses, count)
    owners = torch.cat([owners for _, (_, owners) in uses])
    if len(uses) == 1 and _in_order(owners, count):
        return OuterRows(*(factor.unflatten(0, (count, -1)) for factor in factors[0]))

    live = (owners >= 0).nonzero()[:, 0]
    owners, order = owners[live].sort(stable=True)
    counts = owners.bincount(minlength=count)
    terms = int(counts.max())
    if count * terms > _MOST_PADDING * max(len(live), count):
        return ScatteredRows(uses, count)
    term = torch.arange(len(live), device=live.device) - (counts.cumsum(0) - counts)[owners]

    def packed(parts: Sequence[Tensor]) -> Tensor:
        out = parts[0].new_zeros(count, terms, parts[0].shape[1])
        out[owners, term] = torch.cat(list(parts))[live[order]]
        return out

    return OuterRows(*(packed(parts) for parts in zip(*factors, strict=True)))
