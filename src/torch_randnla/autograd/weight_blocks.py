"""A weight together with all the places that use it.

A parameter takes the per-example path only if every use of it is in a block. Probing one use at a
time would drop the terms between uses.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.example_axis import ExampleLayout
from torch_randnla.autograd.graph import Op, Port
from torch_randnla.autograd.nodes import signed
from torch_randnla.autograd.op_table import (
    SELECTIONS,
    TRANSPOSES,
)
from torch_randnla.autograd.weight_uses import (
    Consumer,
    ConvolutionUse,
    ElementwiseUse,
    EmbeddingUse,
    Flips,
    LinearUse,
    MatrixUse,
    WeightUse,
    chunks,
    consumers_behind_views,
    find_use,
    is_reshape,
    outer_products,
)
from torch_randnla.core.precision import wide
from torch_randnla.core.random import Stream

#: The gradient at the output of each op that a backward pass reached.
Gradients = Mapping[Op, Tensor]


def _inner(x: Tensor, y: Tensor) -> Tensor:
    """The products between the positions of two factors, either of which may be one-hot."""
    if x.is_floating_point() and y.is_floating_point():
        return x @ y.mT
    if x.is_floating_point():
        return x.gather(3, y[:, :, None].expand(-1, -1, x.shape[2], -1))
    return _inner(y, x).mT if y.is_floating_point() else x[..., None] == y[:, :, None]


def _squared_norms(x: Tensor) -> Tensor:
    x = x.flatten(1)
    return x.square().sum(1) if x.requires_grad else torch.linalg.vector_norm(x, dim=1).square()


class WeightBlock:
    """The uses of one weight, which is parameter number ``parameter`` or a part of it.

    Below, g_i is example i's gradient for the weight and v_i its probe.
    """

    #: Whether `pairings` reads the tangents.
    needs_tangents = False

    def __init__(self, parameter: int, uses: Sequence[Any]) -> None:
        self.parameter, self.uses = parameter, uses
        self.count: int = uses[0].examples.count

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
        """The sum of v_i∘g_i, or with no probe of g_i∘g_i, like the first use's weight."""
        raise NotImplementedError


class ElementwiseBlock(WeightBlock):
    def _gradients(self, grads: Gradients) -> Tensor:
        first, *others = (use.gradients(grads[use.op]) for use in self.uses if use.op in grads)
        return sum(others, first)

    def norms(self, grads: Gradients) -> Tensor:
        return _squared_norms(self._gradients(grads))

    def draw(self, rng: Stream, like: Tensor, entrywise: bool) -> Tensor:
        return rng.signs((self.count, math.prod(self.uses[0].weight.shape)), like)

    def pairings(
        self, grads: Gradients, probe: Any, tangents: Mapping[WeightUse, Tensor]
    ) -> Tensor:
        return (self._gradients(grads) * probe).sum(1)

    def entries(self, grads: Gradients, probe: Any = None) -> Tensor:
        g = self._gradients(grads)
        return (g * (g if probe is None else probe)).sum(0).view(self.uses[0].weight.shape)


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

    def _factors(self, grads: Gradients, part: slice) -> list[tuple[Tensor, Tensor]]:
        pairs = []
        for use in self.uses:
            if use.op in grads:
                left, right = use.factors(grads[use.op], part)
                pairs.append((right, left) if use in self.transposed else (left, right))
        return pairs

    def _gradients(self, grads: Gradients, part: slice) -> Tensor:
        first, *others = (outer_products(*pair, self.shape) for pair in self._factors(grads, part))
        return sum(others, first)

    def _chunks(self, entries: int, grads: Gradients) -> list[slice]:
        if isinstance(self.uses[0], ConvolutionUse):
            entries += self.positions * self.shape[1] * self.uses[0].groups
        return list(chunks(self.count, entries, next(iter(grads.values())).device))

    def _by_positions(self, grads: Gradients, part: slice) -> Tensor:
        """|L'R|² = sum((LL')∘(RR')), which never forms the gradient."""
        pairs = self._factors(grads, part)
        first, *others = (
            (_inner(left, other[0]) * _inner(right, other[1])).sum((1, 2, 3)) * (2 if k else 1)
            for start, (left, right) in enumerate(pairs)
            for k, other in enumerate(pairs[start:])
        )
        return sum(others, first)

    def norms(self, grads: Gradients) -> Tensor:
        if self.rank_one:
            ((left, right),) = self._factors(grads, slice(None))
            return _squared_norms(left) * _squared_norms(right)
        groups = self.uses[0].groups
        rows, columns = self.shape[0] // groups, self.shape[1]
        one_hot = any(isinstance(use, EmbeddingUse) for use in self.uses)
        limit = math.sqrt(rows * columns) if one_hot else rows * columns / (rows + columns)
        if self.positions < limit:
            parts = self._chunks(groups * self.positions**2, grads)
            return torch.cat([self._by_positions(grads, part) for part in parts])
        parts = self._chunks(math.prod(self.shape), grads)
        return torch.cat([_squared_norms(self._gradients(grads, part)) for part in parts])

    def draw(self, rng: Stream, like: Tensor, entrywise: bool) -> Flips | Tensor:
        """Flipout (Wen, Vicol, Ba, Tran and Grosse, 2018).

        The flips alone make the probes unbiased and uncorrelated, so one shared matrix serves all
        draws.
        """
        if self.rank_one and not entrywise:
            return rng.signs((self.count, self.shape[1]), like)
        if self._shared is None:
            self._shared = rng.signs(self.shape, like)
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
            left, right = (x.flatten(1) for x in self._factors(grads, slice(None))[0])
            other = (left, right) if probe is None else (probe.left, probe.right)
            total = (left * other[0]).T @ (right * other[1])
        else:
            total = wide(next(iter(grads.values())).new_zeros(self.shape))
            for part in self._chunks(math.prod(self.shape), grads):
                g = self._gradients(grads, part)
                other_g = (
                    g if probe is None else probe.left[part, :, None] * probe.right[part, None]
                )
                total += (g * other_g).sum(0)
        total = total if probe is None else total * probe.shared
        return self.uses[0].as_weight(total)


def _selects(op: Op) -> bool:
    """Whether the op's outputs hold entries of its input, none of them twice."""
    if op.kind == "Embedding":
        ids = op.saved("indices")
        return signed(op.saved("padding_idx")) < 0 and ids.unique().numel() == ids.numel()
    return op.kind in TRANSPOSES or op.kind in SELECTIONS or is_reshape(op)


def _matrix_block(parameter: int, found: Mapping[Any, bool]) -> MatrixBlock | None:
    """One block, if all the uses see one matrix. ``found`` tells which see it transposed."""
    uses = list(found)
    frames = {
        (use.shape[::-1] if found[use] else use.shape, use.groups, getattr(use, "kernel", None))
        for use in uses
    }
    if len(frames) > 1 or any(found[use] and isinstance(use, ConvolutionUse) for use in uses):
        return None
    return MatrixBlock(parameter, uses, {use for use in uses if found[use] != found[uses[0]]})


def _joined(parameter: int, found: Mapping[WeightUse, bool]) -> WeightBlock | None:
    if len({use.op for use in found}) < len(found):
        return None
    if all(isinstance(use, MatrixUse) for use in found):
        return _matrix_block(parameter, found)
    if any(found.values()) or not all(isinstance(use, ElementwiseUse) for use in found):
        return None
    # A norm's standardized input is rebuilt with no graph, which a second use would need.
    blind = any(use.op.kind != "Mul" and use.feeds_on(1 << parameter) for use in found)
    return None if blind else ElementwiseBlock(parameter, list(found))


def _one_block(
    parameter: int,
    consumers: Iterable[Consumer | None],
    use_by: Callable[[Op, int], WeightUse | None],
) -> list[WeightBlock] | None:
    found: dict[WeightUse, bool] = {}
    for consumer in consumers:
        if consumer is None or (use := use_by(consumer.op, consumer.slot)) is None:
            return None
        found[use] = consumer.transposed
    if not found:
        return []
    block = _joined(parameter, found)
    return [block] if block else None


def find_blocks(
    parameter: int, port: Port, layout: ExampleLayout, ignored: Collection[Op]
) -> list[WeightBlock] | None:
    """Blocks that cover all uses of the weight at ``port`` but those by ``ignored``, or None."""

    def skip(op: Op) -> bool:
        return op.top or op in ignored

    def use_by(op: Op, slot: int) -> WeightUse | None:
        return find_use(op, slot, layout.examples(Port(op, 0)))

    direct = [(op, slot) for op, slot in port.op.consumers if op.inputs[slot] == port]
    direct = [(op, slot) for op, slot in direct if not skip(op)]
    if not direct:
        return []
    if len(direct) == 1 and not use_by(*direct[0]) and _selects(op := direct[0][0]):
        outputs = (Port(op, number) for number in range(len(op.shapes)))
        parts = [find_blocks(parameter, output, layout, ignored) for output in outputs]
        return None if None in parts else [block for part in parts for block in part or ()]
    return _one_block(parameter, consumers_behind_views(port, skip), use_by)
