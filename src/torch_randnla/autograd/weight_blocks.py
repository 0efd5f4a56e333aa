"""A weight together with all the places that use it.

A parameter takes the per-example path only if every use of it is in a block. Probing one use at a
time would drop the terms between uses.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.graph import Graph, Op, Port, filled
from torch_randnla.autograd.weight_maps import WeightMap
from torch_randnla.autograd.weight_uses import (
    ConvolutionUse,
    Flips,
    LinearUse,
    MatrixUse,
    WeightUse,
    chunks,
    outer_products,
)
from torch_randnla.core.precision import wide
from torch_randnla.core.random import Stream

#: The gradient at the output of each op that a backward pass reached.
Gradients = Mapping[Op, Tensor]
#: The left and right factors of some examples' gradients, which are the sum of L'R over the list.
Factors = list[tuple[Tensor, Tensor]]


def _inner(x: Tensor, y: Tensor) -> Tensor:
    """The products between the positions of two factors, either of which may be one-hot."""
    if x.is_floating_point() and y.is_floating_point():
        return x @ y.mT
    if x.is_floating_point():
        return x.gather(3, y[:, :, None].expand(-1, -1, x.shape[2], -1))
    return _inner(y, x).mT if y.is_floating_point() else x[..., None] == y[:, :, None]


def squared_norms(x: Tensor) -> Tensor:
    """One for each entry of the first axis."""
    x = x.flatten(1)
    return x.square().sum(1) if x.requires_grad else torch.linalg.vector_norm(x, dim=1).square()


def gradient_products(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> Tensor:
    """For each example, the inner product of the two gradients that have these factors."""
    return (_inner(first[0], second[0]) * _inner(first[1], second[1])).sum((1, 2, 3))


class WeightBlock:
    """The uses of one weight, which is parameter number ``parameter`` or a part of it.

    Below, g_i is example i's gradient for the weight and v_i its probe.

    Attributes:
        weight: The tensor from which a backward pass carries `entries` to the parameter.
    """

    #: Whether `pairings` reads the tangents.
    needs_tangents = False
    #: Whether `own_curvature` may be other than zero.
    curved = False

    def __init__(self, parameter: int, uses: Sequence[Any]) -> None:
        self.parameter, self.uses = parameter, uses
        self.count: int = uses[0].examples.count
        self.weight: Port = uses[0].weight

    def norms(self, grads: Gradients) -> Tensor:
        """|g_i|² for each example."""
        raise NotImplementedError

    def draw(self, rng: Stream, like: Tensor, entrywise: bool) -> Any:
        """A probe for each example. Unless ``entrywise``, it need only suit a trace."""
        raise NotImplementedError

    def tangent(self, use: Any, probe: Any) -> Tensor:
        """The change in a use's output along the probes."""
        return use.tangent(probe)

    def pairings(
        self, grads: Gradients, probe: Any, tangents: Mapping[WeightUse, Tensor]
    ) -> Tensor:
        """v_i·g_i for each example."""
        raise NotImplementedError

    def entries(self, grads: Gradients, probe: Any = None) -> Tensor:
        """The sum of v_i∘g_i, or with no probe of g_i∘g_i, shaped like ``weight``."""
        raise NotImplementedError

    def own_curvature(self, first: Mapping[Op, Tensor | None], entrywise: bool = False) -> Tensor:
        """What a nonlinear function between the weight and its uses adds to the Hessian's diagonal.

        ``first`` has the loss's gradients at the uses' outputs. The result is exact. It is summed
        for each example, or with ``entrywise`` over the examples and shaped like ``weight``.
        """
        raise NotImplementedError


class DenseBlock(WeightBlock):
    """A weight that is small enough for every example's gradient and probe to be formed."""

    def gradients(self, grads: Gradients) -> Tensor:
        """g_i, as (examples, entries of the weight)."""
        first, *others = (use.gradients(grads[use.op]) for use in self.uses if use.op in grads)
        return sum(others, first)

    def norms(self, grads: Gradients) -> Tensor:
        return squared_norms(self.gradients(grads))

    def draw(self, rng: Stream, like: Tensor, entrywise: bool) -> Tensor:
        return rng.signs((self.count, math.prod(self.weight.shape)), like)

    def pairings(
        self, grads: Gradients, probe: Any, tangents: Mapping[WeightUse, Tensor]
    ) -> Tensor:
        return (self.gradients(grads) * probe).sum(1)

    def entries(self, grads: Gradients, probe: Any = None) -> Tensor:
        g = self.gradients(grads)
        return (g * (g if probe is None else probe)).sum(0).view(self.weight.shape)


class ElementwiseBlock(DenseBlock):
    """A bias, a gain or the like, which its uses take as it is."""


class DerivedBlock(DenseBlock):
    """A weight that reaches its uses through functions of weights alone, such as exp(w) or w[ids].

    ``maps`` has the function that leads to each use's own weight.
    """

    def __init__(
        self,
        parameter: int,
        weight: Port,
        uses: Sequence[WeightUse],
        maps: Mapping[Port, WeightMap],
    ) -> None:
        super().__init__(parameter, uses)
        self.weight, self._maps = weight, maps
        self.curved = any(m.curved for m in maps.values()) or any(use.divides for use in uses)

    def _at_weights(self, grads: Mapping[Op, Tensor | None]) -> dict[Port, Tensor]:
        sums: dict[Port, Tensor] = {}
        for use in self.uses:
            if (g := grads.get(use.op)) is not None:
                own = use.gradients(g)
                sums[use.weight] = sums[use.weight] + own if use.weight in sums else own
        return sums

    def gradients(self, grads: Gradients) -> Tensor:
        first, *others = (self._maps[port].vjp(g) for port, g in self._at_weights(grads).items())
        return sum(others, first)

    def tangent(self, use: Any, probe: Any) -> Tensor:
        return use.tangent_along(self._maps[use.weight].jvp(probe))

    def own_curvature(self, first: Mapping[Op, Tensor | None], entrywise: bool = False) -> Tensor:
        total = wide(filled(self.weight.edge, 0.0)).view(1, -1).expand(self.count, -1)
        for use in self.uses:
            if (g := first.get(use.op)) is not None:
                # The second derivative of 1/w is its first times -2/w.
                ratio = -2 / wide(use.op.saved("other")).flatten() if use.divides else None
                total = total + self._maps[use.weight].diagonal(use.gradients(g), ratio)
        return total.sum(0).view(self.weight.shape) if entrywise else total.sum(1)


class MatrixBlock(WeightBlock):
    """``transposed`` holds the uses that see the first use's weight transposed."""

    needs_tangents = True

    def __init__(
        self, parameter: int, uses: Sequence[MatrixUse], transposed: Collection[WeightUse]
    ) -> None:
        super().__init__(parameter, uses)
        self.transposed, self.shape = transposed, uses[0].shape
        self.positions = sum(use.positions for use in uses)
        self.rank_one = self.positions == 1 and isinstance(uses[0], LinearUse)
        self._shared: Tensor | None = None

    def factors(self, grads: Gradients, part: slice = slice(None)) -> Factors:
        """Uses of one kind are joined along the positions, so that many cost as much as one."""
        kinds: dict[tuple[bool, bool], Factors] = {}
        for use in self.uses:
            if use.op in grads:
                left, right = use.factors(grads[use.op], part)
                left, right = (right, left) if use in self.transposed else (left, right)
                kind = left.is_floating_point(), right.is_floating_point()
                kinds.setdefault(kind, []).append((left, right))
        return [
            (torch.cat([x for x, _ in pairs], 2), torch.cat([x for _, x in pairs], 2))
            if len(pairs) > 1
            else pairs[0]
            for pairs in kinds.values()
        ]

    def in_chunks(self, grads: Gradients, entries: int) -> Iterator[tuple[slice, Factors]]:
        """The factors of a few examples at a time, for temporaries of so many entries for each."""
        device = next(iter(grads.values())).device
        if isinstance(self.uses[0], ConvolutionUse):
            # Patches are several times the size of their image.
            entries += self.positions * self.shape[1] * self.uses[0].groups
            for part in chunks(self.count, entries, device):
                yield part, self.factors(grads, part)
        else:
            pairs = self.factors(grads)
            for part in chunks(self.count, entries, device):
                yield part, [(left[part], right[part]) for left, right in pairs]

    def matrices(self, pairs: Factors) -> Tensor:
        """The gradients that these factors stand for."""
        first, *others = (outer_products(*pair, self.shape) for pair in pairs)
        return sum(others, first)

    @staticmethod
    def _by_positions(pairs: Factors) -> Tensor:
        """|L'R|² = sum((LL')∘(RR')), which never forms the gradient."""
        first, *others = (
            gradient_products(pair, other) * (2 if k else 1)
            for start, pair in enumerate(pairs)
            for k, other in enumerate(pairs[start:])
        )
        return sum(others, first)

    def has_few_positions(self) -> bool:
        """Whether the products between positions cost less than the gradients do."""
        rows, columns = self.shape[0] // self.uses[0].groups, self.shape[1]
        one_hot = any(use.one_hot for use in self.uses)
        limit = math.sqrt(rows * columns) if one_hot else rows * columns / (rows + columns)
        return self.positions < limit

    def norms(self, grads: Gradients) -> Tensor:
        if self.rank_one:
            ((left, right),) = self.factors(grads)
            return squared_norms(left) * squared_norms(right)
        use, groups = self.uses[0], self.uses[0].groups
        if len(self.uses) == 1 and (known := use.squared_norms(grads[use.op])) is not None:
            return known
        if self.has_few_positions():
            parts = self.in_chunks(grads, groups * self.positions**2)
            return torch.cat([self._by_positions(pairs) for _, pairs in parts])
        parts = self.in_chunks(grads, math.prod(self.shape))
        return torch.cat([squared_norms(self.matrices(pairs)) for _, pairs in parts])

    def draw(self, rng: Stream, like: Tensor, entrywise: bool) -> Flips | Tensor:
        """Flipout (Wen, Vicol, Ba, Tran and Grosse, 2018).

        The flips alone make the probes unbiased and uncorrelated, so one shared matrix serves all
        draws. One with orthogonal rows or columns keeps the length of each input's move nearly
        fixed, which removes much of a normalization's noise.
        """
        if self.rank_one and not entrywise:
            return rng.signs((self.count, self.shape[1]), like)
        if self._shared is None:
            looked_up = any(use.one_hot for use in self.uses)
            self._shared = (rng.signs if looked_up else rng.orthogonal_signs)(self.shape, like)
        left, right = rng.signs((self.count, sum(self.shape)), like).split(self.shape, dim=1)
        return Flips(left, self._shared, right)

    def tangent(self, use: Any, probe: Any) -> Tensor:
        if isinstance(probe, Tensor):
            return use.isotropic_tangent(probe)
        return use.tangent(probe.T if use in self.transposed else probe)

    def pairings(
        self, grads: Gradients, probe: Any, tangents: Mapping[WeightUse, Tensor]
    ) -> Tensor:
        reached = (use for use in self.uses if use.op in grads)
        first, *others = (s.examples.totals(wide(grads[s.op]) * tangents[s]) for s in reached)
        return sum(others, first)

    def entries(self, grads: Gradients, probe: Any = None) -> Tensor:
        if self.rank_one:
            left, right = (x.flatten(1) for x in self.factors(grads)[0])
            other = (left, right) if probe is None else (probe.left, probe.right)
            total = (left * other[0]).T @ (right * other[1])
        else:
            total = wide(next(iter(grads.values())).new_zeros(self.shape))
            for part, pairs in self.in_chunks(grads, math.prod(self.shape)):
                g = self.matrices(pairs)
                other_g = (
                    g if probe is None else probe.left[part, :, None] * probe.right[part, None]
                )
                total += (g * other_g).sum(0)
        total = total if probe is None else total * probe.shared
        return self.uses[0].as_weight(total)


class ScaledBlock(WeightBlock):
    """A matrix that is multiplied entry by entry before its uses, as by a pruning mask.

    ``inner`` is the block of the product, and ``scale`` is shaped like its weight. The scale
    commutes with the flips, so that the probes cost what they do without it.
    """

    needs_tangents = True

    def __init__(self, inner: MatrixBlock, scale: Tensor) -> None:
        super().__init__(inner.parameter, inner.uses)
        self.inner, self.shape, self.scale = inner, inner.shape, inner.uses[0].as_matrix(scale)

    def norms(self, grads: Gradients) -> Tensor:
        if self.inner.rank_one:
            left, right = (x.flatten(1).square() for x in self.inner.factors(grads)[0])
            return (left @ self.scale.square() * right).sum(1)
        parts = self.inner.in_chunks(grads, math.prod(self.shape))
        return torch.cat([squared_norms(self.inner.matrices(x) * self.scale) for _, x in parts])

    def draw(self, rng: Stream, like: Tensor, entrywise: bool) -> Flips | Tensor:
        return self.inner.draw(rng, like, True)

    def tangent(self, use: Any, probe: Any) -> Tensor:
        return self.inner.tangent(use, probe._replace(shared=probe.shared * self.scale))

    def pairings(
        self, grads: Gradients, probe: Any, tangents: Mapping[WeightUse, Tensor]
    ) -> Tensor:
        return self.inner.pairings(grads, probe, tangents)

    def entries(self, grads: Gradients, probe: Any = None) -> Tensor:
        """The backward pass to the parameter supplies one more factor of the scale."""
        entries = self.inner.entries(grads, probe)
        return entries * self.uses[0].as_weight(self.scale) if probe is None else entries


def sweep_blocks(
    graph: Graph,
    roots: Sequence[Any],
    cotangents: Sequence[Tensor],
    blocks: Sequence[WeightBlock],
    receive: Callable[[WeightBlock, dict[Op, Tensor]], None],
    params: Sequence[Tensor] = (),
) -> list[Tensor | None]:
    """One backward pass, which hands over each block as soon as it has the gradients of all uses.

    A block that the pass does not reach gets no call. Returns the gradients of ``params``.
    """
    by_op: dict[Op, list[WeightBlock]] = {}
    for block in blocks:
        for use in block.uses:
            by_op.setdefault(use.op, []).append(block)
    waiting: dict[WeightBlock, dict[Op, Tensor]] = {}

    def at_op(op: Op, grad: Tensor) -> None:
        for block in by_op[op]:
            waiting.setdefault(block, {})[op] = grad
            if len(waiting[block]) == len(block.uses):
                receive(block, waiting.pop(block))

    grads = graph.sweep(roots, cotangents, by_op, at_op, params)
    for block, partial in waiting.items():
        receive(block, partial)
    return grads
