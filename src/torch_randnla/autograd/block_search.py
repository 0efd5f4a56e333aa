"""The search for the layout of examples that puts the most parameters on the per-example path."""

import functools
import itertools
import math
import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch_randnla.autograd.example_axis import ExampleLayout, candidate_layouts, is_bystander
from torch_randnla.autograd.graph import Graph, Op, Port
from torch_randnla.autograd.nodes import signed
from torch_randnla.autograd.op_table import SELECTIONS, TRANSPOSES
from torch_randnla.autograd.owners import selected_range
from torch_randnla.autograd.use_search import consumers_behind_views, find_use, is_reshape
from torch_randnla.autograd.weight_blocks import (
    DerivedBlock,
    ElementwiseBlock,
    MatrixBlock,
    ScaledBlock,
    WeightBlock,
)
from torch_randnla.autograd.weight_maps import Derivation, EntrywiseMap, WeightMap
from torch_randnla.autograd.weight_uses import ConvolutionUse, EntrywiseUse, MatrixUse, WeightUse

#: A function of a weight alone is short. A longer one is a network whose examples have met.
_LONGEST_DERIVATION = 64
#: All the examples' gradients for a weight may have this many entries, whatever the model's size,
_ALWAYS_AFFORDABLE = 1 << 18
#: or this many times as many as the outputs of its uses. Beyond that, a probe costs many passes.
_AFFORDABLE_RATIO = 8

#: The obstacle of every parameter when no layout can be tried.
NO_SEPARATE_EXAMPLES = "no separate examples"


class Obstacle(Exception):
    """What keeps a parameter off the per-example path.

    Attributes:
        name: The op to blame.
        examples_meet: Whether some entry there belongs to several examples.
        of_layout: Whether another layout may do better.
    """

    def __init__(self, name: str, of_layout: bool, examples_meet: bool = False) -> None:
        self.name, self.of_layout, self.examples_meet = name, of_layout, examples_meet


def _matrix_block(parameter: int, found: Mapping[Any, bool]) -> MatrixBlock | None:
    """One block, if all the uses see one matrix. ``found`` tells which see it transposed."""
    uses = list(found)
    frames = {
        (use.shape[::-1] if found[use] else use.shape, use.groups, getattr(use, "kernel", None))
        for use in uses
    }
    turned = (use for use in uses if found[use])
    if len(frames) > 1 or any(isinstance(use, ConvolutionUse) or use.groups > 1 for use in turned):
        return None
    return MatrixBlock(parameter, uses, {use for use in uses if found[use] != found[uses[0]]})


def _is_affordable(uses: Sequence[WeightUse], ports: Collection[Port]) -> bool:
    """Whether a copy of each of these tensors for every example costs about as much as the uses."""
    entries = uses[0].examples.count * sum(math.prod(port.shape) for port in ports)
    outputs = sum(math.prod(use.op.shapes[0]) for use in uses)
    return entries <= max(_ALWAYS_AFFORDABLE, _AFFORDABLE_RATIO * outputs)


def _far_from_examples(graph: Graph, layout: ExampleLayout) -> set[Op]:
    """The ops after which too many more come, before every entry is one example's again."""
    following: dict[Op, int] = {}
    for place, op in enumerate(reversed(graph.ops)):
        if op not in layout.parameter_views and layout.is_mixed(Port(op, 0)):
            masks = (following.get(consumer, 0) for consumer, _ in op.consumers)
            following[op] = functools.reduce(operator.or_, masks, 1 << place)
    return {op for op, mask in following.items() if mask.bit_count() > _LONGEST_DERIVATION}


@dataclass
class _Search:
    """The blocks of one parameter under one layout."""

    parameter: int
    layout: ExampleLayout
    ignored: Collection[Op]
    second_order: bool
    far_from_examples: Collection[Op]
    _uses: dict[tuple[Op, int], WeightUse | None] = field(default_factory=dict)

    def _skips(self, op: Op) -> bool:
        if op.top or op in self.ignored:
            return True
        return op not in self.layout.parameter_views and not self.layout.reaches_loss(op)

    def _use(self, op: Op, slot: int) -> WeightUse | None:
        if (op, slot) not in self._uses:
            self._uses[op, slot] = find_use(op, slot, self.layout.examples(Port(op, 0)))
        return self._uses[op, slot]

    def _consumers(self, port: Port) -> list[tuple[Op, int]]:
        found = ((op, slot) for op, slot in port.op.consumers if op.inputs[slot] == port)
        return [(op, slot) for op, slot in found if not self._skips(op)]

    def _passes_on(self, op: Op, slot: int) -> bool:
        """Whether the op's outputs hold entries of this input, none twice, give or take a shift."""
        if op.kind == "Embedding":
            ids = op.saved("indices")
            return signed(op.saved("padding_idx")) < 0 and ids.unique().numel() == ids.numel()
        if op.kind == "Add":
            given = op.inputs[slot]
            alone = not op.behind(1 - slot) >> self.parameter & 1
            whole = given is not None and given.shape == op.shapes[0]
            return alone and whole and (slot == 0 or op.coefficient() == 1)
        return op.kind in TRANSPOSES or op.kind in SELECTIONS or is_reshape(op)

    def _parts(self, consumers: Sequence[tuple[Op, int]]) -> list[list[Port]] | None:
        """If the consumers only cut the weight into disjoint parts, the copies of each part."""
        op, slot = consumers[0]
        if len(consumers) == 1 and not self._use(op, slot) and self._passes_on(op, slot):
            return [[Port(op, number)] for number in range(len(op.shapes))]
        if not all(op.kind in SELECTIONS for op, _ in consumers):
            return None
        parts: dict[tuple[int, range], list[Port]] = {}
        for op, _ in consumers:
            for number in range(len(op.shapes)):
                parts.setdefault(selected_range(op, number), []).append(Port(op, number))
        taken = sorted((entries.start, entries.stop, dim) for dim, entries in parts)
        apart = all(a[1] <= b[0] and a[2] == b[2] for a, b in itertools.pairwise(taken))
        alike = all(port.shape == copies[0].shape for copies in parts.values() for port in copies)
        return list(parts.values()) if apart and alike else None

    def blocks(self, copies: Sequence[Port]) -> list[WeightBlock]:
        """Blocks that cover all uses of the weight that each of ``copies`` holds."""
        consumers = [consumer for port in copies for consumer in self._consumers(port)]
        if not consumers:
            return []
        try:
            if (parts := self._parts(consumers)) is not None:
                return [block for part in parts for block in self.blocks(part)]
        except _Unjoined:
            pass
        else:
            if (found := self._plain(copies)) is not None:
                return found
        if len(copies) > 1:
            raise _Unjoined
        return self._scaled(copies[0], consumers) or self._derived(copies[0])

    def _scaled(self, source: Port, consumers: Sequence[tuple[Op, int]]) -> list[WeightBlock]:
        """The block of a matrix that is masked or rescaled before its uses, if it is one."""
        (op, slot), out = consumers[0], Port(consumers[0][0], 0)
        scales = op.kind == "Mul" or (op.kind, slot) in (("Div", 0), ("MaskedFill", 0))
        if len(consumers) > 1 or not scales or op.behind(1 - slot) >> self.parameter & 1:
            return []
        found = self._plain([out]) if out.shape == source.shape else None
        if not found or not isinstance(inner := found[0], MatrixBlock):
            return []
        return [ScaledBlock(inner, EntrywiseMap(source, inner.weight, None, False).slope)]

    def _plain(self, copies: Sequence[Port]) -> list[WeightBlock] | None:
        """The block of a weight that all its uses take as it is."""
        found: dict[WeightUse, bool] = {}
        for port in copies:
            for consumer in consumers_behind_views(port, self._skips):
                if consumer is None or (use := self._use(consumer.op, consumer.slot)) is None:
                    return None
                found[use] = consumer.transposed
        uses = list(found)
        if not uses or self._unfit(uses):
            return None if uses else []
        if all(isinstance(use, MatrixUse) for use in uses):
            block = _matrix_block(self.parameter, found)
            return None if block is None else [block]
        plain = all(isinstance(use, EntrywiseUse) and not use.divides for use in uses)
        if plain and not any(found.values()) and _is_affordable(uses, copies[:1]):
            return [ElementwiseBlock(self.parameter, uses)]
        return None

    def _unfit(self, uses: Sequence[WeightUse]) -> Op | None:
        """An op at which the terms between two uses of the weight would be lost."""
        seen = set()
        for use in uses:
            # A use that feeds on another needs a graph of its multiplier, which only these have.
            has_graph = use.op.kind in ("Mul", "NativeLayerNorm")
            blind = isinstance(use, EntrywiseUse) and not has_graph and self.second_order
            if use.op in seen or (blind and use.feeds_on(1 << self.parameter)):
                return use.op
            seen.add(use.op)
        return None

    def _walk(self, source: Port) -> tuple[list[Op], list[WeightUse]]:
        """The ops that make other weights of this one, and the uses at which they all end."""
        layout, uses, ports = self.layout, [], [source]
        between: dict[Op, None] = {}
        for port in ports:
            for op, slot in self._consumers(port):
                outputs = [Port(op, number) for number in range(len(op.shapes))]
                if use := self._use(op, slot):
                    uses.append(use)
                elif op not in layout.parameter_views and not any(map(layout.is_mixed, outputs)):
                    own = port.op in layout.parameter_views
                    raise self._blamed(None if own else self._culprit(ports), op)
                elif op not in between:
                    between[op] = None
                    ports += outputs
                    last = all(after.top or after in self.ignored for after, _ in op.consumers)
                    if last or op in self.far_from_examples:
                        raise self._blamed(self._culprit(ports), op)
        return list(between), uses

    def _blamed(self, culprit: Op | None, otherwise: Op) -> Obstacle:
        op = culprit or otherwise
        of_data = not all(port.op in self.layout.parameter_views for port in op.ports)
        return Obstacle(op.name, True, culprit is not None and of_data)

    def _culprit(self, ports: Sequence[Port]) -> Op | None:
        """The op at which the examples meet, for the first of these tensors that is computed."""
        computed = (port for port in ports if port.op not in self.layout.parameter_views)
        return next((self.layout.culprit(p) for p in computed if self.layout.is_mixed(p)), None)

    def _derived(self, source: Port) -> list[WeightBlock]:
        between, uses = self._walk(source)
        if not uses:
            return []
        bends = [op for op in between if op.curved() >> self.parameter & 1 and self.second_order]
        # A curved function that also leads to the loss directly has curvature that no use sees.
        if bends and any(op.top for inner in between for op, _ in inner.consumers):
            raise Obstacle(bends[0].name, False)
        copying = [op for op in between if not is_reshape(op) and op.kind not in TRANSPOSES]
        made = [Port(op, number) for op in copying for number in range(len(op.shapes))]
        if unfit := self._unfit(uses):
            raise self._blamed(self._culprit(made), unfit) if made else Obstacle(unfit.name, False)
        if not _is_affordable(uses, [source, *made]):
            # Where the last of them is no weight but an activation, its consumer mixes examples.
            culprit = self._culprit(made[::-1])
            mixes = culprit and not is_bystander(culprit) and not culprit.record.factors
            raise self._blamed(culprit if mixes else None, (*bends, *copying, uses[0].op)[0])
        derivation, maps = Derivation(source, set(between)), {}
        curved = bool(bends) or (self.second_order and any(use.divides for use in uses))
        for weight in dict.fromkeys(use.weight for use in uses):
            found = derivation.to(weight, curved)
            if not isinstance(found, WeightMap):
                raise Obstacle(found.name, False)
            maps[weight] = found
        return [DerivedBlock(self.parameter, source, uses, maps)]


class _Unjoined(Exception):
    """Several copies of a part of a weight do not make one plain block."""


def ops_beside(graph: Graph, ends: Iterable[Op]) -> set[Op]:
    """The ops that lead to none of ``ends``, and so play no part in a backward pass from them."""
    behind = set(ends)
    for op in reversed(graph.ops):
        if op in behind:
            behind.update(port.op for port in op.ports)
    return set(graph.ops) - behind


def search_blocks(
    graph: Graph,
    layouts: Iterable[ExampleLayout],
    wanted: Sequence[int],
    ignored: Collection[Op],
    second_order: bool,
) -> tuple[ExampleLayout | None, dict[int, list[WeightBlock]], dict[int, Obstacle]]:
    """`find_weight_blocks` among these layouts, with all that is known of the obstacles."""
    leaves = {k: leaf for k in wanted if (leaf := graph.leaves[k]) is not None}
    best: tuple[ExampleLayout | None, dict[int, list[WeightBlock]]] = (None, {})
    blamed = dict.fromkeys(leaves, Obstacle(NO_SEPARATE_EXAMPLES, True))
    for number, layout in enumerate(layouts if leaves else ()):
        blocks, obstacles = {}, {}
        far = _far_from_examples(graph, layout)
        for k, leaf in leaves.items():
            try:
                blocks[k] = _Search(k, layout, ignored, second_order, far).blocks([Port(leaf, 0)])
            except Obstacle as obstacle:
                # Its traceback would keep the graph alive.
                obstacles[k] = Obstacle(obstacle.name, obstacle.of_layout, obstacle.examples_meet)
        if len(blocks) > len(best[1]) or number == 0:
            best, blamed = (layout if blocks else None, blocks), obstacles
        if blocks and not any(obstacle.of_layout for obstacle in obstacles.values()):
            break
    return *best, blamed


def find_weight_blocks(
    graph: Graph,
    counts: Sequence[int],
    wanted: Sequence[int],
    ignored: Collection[Op],
    second_order: bool = True,
) -> tuple[ExampleLayout | None, dict[int, list[WeightBlock]], dict[int, str]]:
    """The best layout, the blocks of each parameter that has them, and the others' obstacles.

    Args:
        graph: The graph of the loss.
        counts: The likely numbers of examples.
        wanted: The numbers of the parameters to look at.
        ignored: Ops whose uses of the parameters do not count.
        second_order: Whether the blocks must serve second derivatives. For gradients alone, any
            function of the weights may lie before a use.

    Returns:
        The layout, which is None if no parameter has blocks; the blocks; and for each other
        parameter the name of the op at which examples meet, or whose use of it is not known.
    """
    found = search_blocks(graph, candidate_layouts(graph, counts), wanted, ignored, second_order)
    return found[0], found[1], {k: obstacle.name for k, obstacle in found[2].items()}
