"""Taking the few large eigenvalues of each example, or of a coupled batch, out of the probes.

Lanczos's method builds for each such unit an orthonormal basis Q and a tridiagonal T, and B = QTQ'
agrees with its Hessian but on the complement of Q (Chen and Hallman, 2023). A sample loses v'Bv and
gains tr B, which is exact for every parameter. That leaves its mean as it was, whatever B is.

An example's vector for a matrix is C'A, with A the layer's inputs and C shaped like its outputs.
Only C is stored. The vector's move is (AA')C, and its product with any other vector is the product
of C with that vector's move.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.graph import Op, Port
from torch_randnla.autograd.tangents.sweep import Move
from torch_randnla.autograd.weight_blocks import DenseBlock, MatrixBlock, WeightBlock
from torch_randnla.autograd.weight_uses import LinearUse, WeightUse
from torch_randnla.core.precision import eps, wide
from torch_randnla.core.random import Stream
from torch_randnla.curvature.estimator.parts import Pieces
from torch_randnla.curvature.estimator.probes import Wave, broadcast_shape
from torch_randnla.curvature.estimator.swept import SweptPart

#: A vector that is not orthogonal to the basis after this many passes lies within its span.
_MOST_PASSES = 2


class _Segment:
    """One weight's entries in the units' vectors, which are the rows of a matrix."""

    parameter: int
    size: int

    def gather(self, grads: Any) -> Tensor:
        """The entries of the vector that a backward pass has brought."""
        raise NotImplementedError

    def dual(self, x: Tensor) -> Tensor:
        """The entries whose product with another vector's is the inner product of the two."""
        return x

    def moves(self, dual: Tensor) -> list[tuple[Port, Tensor]]:
        raise NotImplementedError

    def write_probes(self, wave: Wave, out: Tensor) -> None:
        """Put the duals of a wave's probes into ``out``, of shape (probes, units, size)."""
        raise NotImplementedError


class _WholeSegment(_Segment):
    def __init__(self, parameter: int, leaf: Port) -> None:
        self.parameter, self.leaf, self.size = parameter, leaf, math.prod(leaf.shape)

    def gather(self, grads: Tensor) -> Tensor:
        return wide(grads).reshape(1, -1)

    def moves(self, dual: Tensor) -> list[tuple[Port, Tensor]]:
        return [(self.leaf, dual.reshape(self.leaf.shape))]

    def write_probes(self, wave: Wave, out: Tensor) -> None:
        out.copy_(wave.signs[self.leaf].view(out.shape))


class _DenseSegment(_Segment):
    def __init__(self, block: DenseBlock, uses: Sequence[Any]) -> None:
        self.block, self.uses = block, uses
        self.parameter, self.size = block.parameter, math.prod(block.weight.shape)

    def gather(self, grads: Mapping[Op, Tensor]) -> Tensor:
        return self.block.gradients(grads)

    def moves(self, dual: Tensor) -> list[tuple[Port, Tensor]]:
        dual = dual.contiguous()
        return [(Port(use.op, 0), self.block.tangent(use, dual)) for use in self.uses]

    def write_probes(self, wave: Wave, out: Tensor) -> None:
        probes = wave.of_block[self.block]
        flips = wave.flips_of(self.block, len(self.uses[0].op.shapes[0]))
        if flips is None:
            out.copy_(torch.stack([probe.probe for probe in probes]))
        else:
            base = probes[0].probe.view(-1, *broadcast_shape(self.uses[0]))
            out.copy_((base * flips[:, None]).view(out.shape))


class _MatrixSegment(_Segment):
    def __init__(self, block: MatrixBlock, uses: Sequence[Any], like: Tensor) -> None:
        self.block, self.uses, self.parameter, self._like = block, uses, block.parameter, like
        empty = (like.new_zeros(()).expand(use.op.shapes[0]) for use in uses)
        self._shapes = [use.examples.split(x).shape for use, x in zip(uses, empty, strict=True)]
        self._sizes = [math.prod(shape[1:]) for shape in self._shapes]
        self.size, self._gram = sum(self._sizes), None
        if (
            len(uses) == 1
            and isinstance(use := uses[0], LinearUse)
            and use.positions <= 2 * use.shape[0]
        ):
            inputs = wide(use.examples.split(use.input)).reshape(block.count, use.positions, -1)
            self._gram = inputs @ inputs.mT

    def gather(self, grads: Mapping[Op, Tensor]) -> Tensor:
        parts = [
            wide(use.examples.split(grads[use.op])).flatten(1)
            if use.op in grads
            else self._like.new_zeros(self.block.count, size)
            for use, size in zip(self.uses, self._sizes, strict=True)
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)

    def _at_outputs(self, x: Tensor) -> dict[WeightUse, Tensor]:
        parts = zip(self.uses, x.split(self._sizes, dim=1), self._shapes, strict=True)
        return {use: use.examples.join(part.view(shape)) for use, part, shape in parts}

    def dual(self, x: Tensor) -> Tensor:
        if self._gram is not None:
            return (self._gram @ x.view(*self._gram.shape[:2], -1)).flatten(1)
        grads = {use.op: c for use, c in self._at_outputs(x).items()}
        matrices, moves = self.block.matrices(self.block.factors(grads)), {}
        for use in self.uses:
            turned = matrices.mT if use in self.block.transposed else matrices
            moves[use.op] = use.tangent_along(use.as_weight(turned).reshape(len(x), -1))
        return self.gather(moves)

    def moves(self, dual: Tensor) -> list[tuple[Port, Tensor]]:
        return [(Port(use.op, 0), move) for use, move in self._at_outputs(dual).items()]

    def write_probes(self, wave: Wave, out: Tensor) -> None:
        for use, part, shape in zip(
            self.uses, out.split(self._sizes, 2), self._shapes, strict=True
        ):
            move, flips = wave.move(self.block, use)
            rank, axis = len(use.op.shapes[0]), use.examples.axis
            if flips is None:
                rows = move if move.ndim > rank else move[None]
                part.copy_(torch.stack([use.examples.split(x).flatten(1) for x in rows]))
            else:
                flips = flips.unsqueeze(axis + 1).unsqueeze(1)
                torch.mul(use.examples.split(move), flips, out=part.view(-1, *shape))


def _segments(part: SweptPart) -> dict[Any, _Segment]:
    """The weights that are deflated: those with blocks if there are any, else all the others."""
    if not part.blocks:
        pairs = zip(part.whole, part.leaves, strict=True)
        return {k: _WholeSegment(k, leaf) for k, leaf in pairs if leaf in part.sweep.sources}
    found: dict[Any, _Segment] = {}
    for block, uses in part.entering.items():
        if isinstance(block, DenseBlock):
            found[block] = _DenseSegment(block, uses)
        elif isinstance(block, MatrixBlock) and all(hasattr(u.examples, "split") for u in uses):
            found[block] = _MatrixSegment(block, uses, part.like(block))
    return found


class Deflation:
    """The Lanczos bases of a part's units, which serve as its control variate.

    Attributes:
        steps: The number of products so far. The bases have one vector more.
        most_steps: The most that fit into ``room`` bytes.
    """

    def __init__(self, part: SweptPart, room: float, most_steps: int) -> None:
        self._part: SweptPart | None = part
        self._segments, self._by_example = _segments(part), bool(part.blocks)
        self._keys = [] if part.blocks else list(self._segments)
        self._sizes = [segment.size for segment in self._segments.values()]
        self.units, self.steps = part.strata, 0
        self._like = wide(part.graph.params[0].new_empty(0))
        vector = self.units * sum(self._sizes) * self._like.itemsize
        self.most_steps = min(most_steps, int(room // vector) - 1) if vector else 0
        self._basis = self._like.new_empty(self.units, 0, sum(self._sizes))
        self._diagonal: list[Tensor] = []
        self._couplings: list[Tensor] = []
        self._storage = self._dual = self._traces = self._like

    def _duals(self, x: Tensor) -> Tensor:
        pairs = zip(self._segments.values(), x.split(self._sizes, dim=1), strict=True)
        return torch.cat([segment.dual(entries) for segment, entries in pairs], dim=1)

    def _by_segment(self, x: Tensor) -> Tensor:
        return torch.stack([entries.sum(1) for entries in x.split(self._sizes, dim=1)])

    def _product(self, dual: Tensor) -> Tensor:
        """The Hessian times the vector that has this dual."""
        part, moves = self._part, dict[Port, list[Move]]()
        assert part is not None
        for segment, entries in zip(
            self._segments.values(), dual.split(self._sizes, 1), strict=True
        ):
            for port, move in segment.moves(entries):
                moves.setdefault(port, []).append((move, None))
        _, roots = part.run(1, lambda port: moves.get(port, ()), seeds=True)
        out = torch.zeros_like(dual)
        places = dict(zip(self._segments, out.split(self._sizes, dim=1), strict=True))

        def write(key: WeightBlock | int, grads: Any) -> Any:
            if key in places and grads is not None:
                places[key].copy_(self._segments[key].gather(grads))

        for k, g in zip(part.whole, part.reduced(roots, write)[1], strict=True):
            write(k, g)
        return out

    def _append(self, w: Tensor, known: int, scale: Tensor | float) -> Tensor:
        """Make w the vector after the ``known`` ones, and return its length."""
        basis, precision = self._basis[:, :known], eps(w.dtype)
        for passes in range(_MOST_PASSES + 1):
            dual = self._duals(w)
            length = torch.linalg.vecdot(w, dual).clamp_min(0).sqrt()
            # Where nothing but rounding is left, the unit's further vectors are zero.
            alive = length > precision**0.4 * scale
            # The recurrence has removed all but rounding errors, which grow from step to step.
            # Up to the root of the precision they do no harm (Simon, 1984).
            overlaps = dual[:, None] @ basis.mT
            overlapping = (overlaps[:, 0].abs() > precision**0.5 * length[:, None]).any(1) & alive
            if passes == _MOST_PASSES or not overlapping.any():
                break
            w[:, None].baddbmm_(overlaps, basis, alpha=-1)
        alive &= ~overlapping
        inverse = torch.where(alive, 1 / length, 0)[:, None]
        torch.mul(w, inverse, out=self._basis[:, known])
        self._dual = dual.mul_(inverse)
        return length * alive

    def extend(self, steps: int, rng: Stream) -> None:
        """Take further steps, up to so many in all."""
        if not self.steps:
            self._storage = self._like.new_empty(self.units, self.most_steps + 1, sum(self._sizes))
        self._basis = self._storage[:, : steps + 1]
        if not self.steps:
            start = self._duals(rng.signs((self.units, self._basis.shape[2]), self._like))
            self._append(self._product(start), 0, 0.0)
            self._traces = self._like.new_zeros(len(self._sizes), self.units)
        for j in range(self.steps, steps):
            q, dual = self._basis[:, j], self._dual
            w = self._product(dual)
            alpha = torch.linalg.vecdot(w, dual)
            self._diagonal.append(alpha)
            self._traces += self._by_segment(q * dual) * alpha
            w.addcmul_(q, alpha[:, None], value=-1)
            if j:
                w.addcmul_(self._basis[:, j - 1], self._couplings[-1][:, None], value=-1)
            scale = torch.stack([*self._diagonal, *self._couplings]).abs().amax(0)
            self._couplings.append(self._append(w, j + 1, scale))
            self._traces += self._by_segment(q * self._dual) * (2 * self._couplings[-1])
        self.steps = steps

    def for_other_batch(self, part: SweptPart | None) -> "Deflation | None":
        """The same B for another coupled batch, if it has the same weights; for None, to keep.

        What is kept holds no graph. Neither can be extended.
        """
        other = copy.copy(self)
        other._part, other._segments = None, {} if part is None else _segments(part)
        fits = part is None or (not part.blocks and list(other._segments) == self._keys)
        return other if fits and not self._by_example else None

    def __call__(self, wave: Wave, pieces: Pieces | None) -> Tensor:
        """tr B - v'Bv as (units, probes). The first probe's pieces of it join any ``pieces``."""
        V = self._like.new_empty(wave.size, self.units, self._basis.shape[2])
        for segment, out in zip(self._segments.values(), V.split(self._sizes, 2), strict=True):
            segment.write_probes(wave, out)
        p = (V.transpose(0, 1) @ self._basis.mT).mT
        diagonal, couplings = (
            torch.stack(x, 1)[..., None] for x in (self._diagonal, self._couplings)
        )
        Tp = torch.zeros_like(p)
        Tp[:, :-1] = diagonal * p[:, :-1] + couplings * p[:, 1:]
        Tp[:, 1:] += couplings * p[:, :-1]
        if pieces is not None:
            shares = self._traces - self._by_segment((Tp[:, None, :, 0] @ self._basis)[:, 0] * V[0])
            shares = shares if self._by_example else shares[:, 0]
            pieces += zip((s.parameter for s in self._segments.values()), shares, strict=True)
        return self._traces.sum(0)[:, None] - (p * Tp).sum(1)
