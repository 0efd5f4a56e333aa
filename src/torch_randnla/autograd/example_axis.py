"""Proving from the graph which entries of each tensor belong to which example.

An entry belongs to an example if it reaches the loss through that example alone. That knowledge
passes from the loss towards the parameters, as a stride (`strides`) while the examples take regular
turns, and otherwise as a tensor of owners (`owners`). A tensor with an entry that reaches several
examples has neither.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from torch_randnla.autograd.examples import (
    NOBODY,
    ExampleAxis,
    ExampleMap,
    Shape,
    compressed,
    cyclic_owners,
    locate,
    numbers,
    regular_stride,
)
from torch_randnla.autograd.graph import Graph, Op, Port
from torch_randnla.autograd.op_table import (
    ALONG,
    ELEMENTWISE,
    LOSSES,
    RESHAPES,
    SELECTIONS,
    TRANSPOSES,
)
from torch_randnla.autograd.owners import Mixed, OwnerRules
from torch_randnla.autograd.strides import acted_axes, input_stride

#: A stride, owners, or None for a tensor in which examples meet.
_Known = int | Tensor | None
#: From a last nonlinear step and its shape, which example each of its terms is.
_Guess = Callable[[Port, Shape], _Known]

_VIEWS = RESHAPES | TRANSPOSES | SELECTIONS
#: A loss with more terms than this is on images, whose examples a regular guess finds.
_MOST_TERMS = 1 << 18


def _shapes(op: Op) -> list[Shape]:
    """The shapes of an op's outputs, before the reduction if it is the loss function."""
    reduced = op.kind in LOSSES and Graph.under_top(op)
    return [tuple(op.saved("self").shape)] if reduced else op.shapes


def is_bystander(op: Op) -> bool:
    """Whether examples that meet at this op's input were really brought together before it."""
    return op.kind in ELEMENTWISE or op.kind in _VIEWS or Graph.under_top(op)


class ExampleLayout:
    """What follows from one guess at where the loss keeps its ``count`` examples.

    Any guess is safe: where the loss is linear, its terms may be grouped at will.

    Attributes:
        ordered: False if the examples' numbers are known to have nothing to do with the batch's.
        strides: The stride of each tensor whose examples take regular turns.
        parameter_views: The parameters' own ops, and those that only rearrange one parameter.
    """

    def __init__(
        self, graph: Graph, count: int, guess: _Guess, rules: OwnerRules | None = None
    ) -> None:
        self.count, self._rules = count, rules or OwnerRules()
        self.ordered = True
        self.strides: dict[Port, int] = {}
        self.parameter_views: set[Op] = set()
        self._known: dict[Port, _Known] = {}
        self._sources: dict[Port, Op] = {}
        self._maps: dict[int, ExampleMap] = {}
        self._distinct: dict[tuple[torch.Size, bytes], Tensor] = {}
        self._settled: set[int] = set()
        for op in graph.ops:
            if not op.ports or (op.kind in _VIEWS and op.ports[0].op in self.parameter_views):
                self.parameter_views.add(op)
        #: The tensors that also reach the loss through linear ops alone.
        self._exposed = {Port(graph.of_node[e.node], e.output_nr) for e, _ in graph.terms}
        for op in reversed(graph.ops):
            if op.top:
                self._exposed.update(op.ports)
            else:
                self._pass_through(op, guess)

    def _pass_through(self, op: Op, guess: _Guess) -> None:
        last = bool(op.ports) and Graph.under_top(op)
        for number, shape in enumerate(_shapes(op)):
            port = Port(op, number)
            if not all(shape):
                continue
            if port not in self._known and (last or port in self._exposed):
                if op.kind in SELECTIONS or not op.ports:
                    self._exposed.update(op.ports)
                    continue
                self._known[port], self._sources[port] = guess(port, shape), op
            if port in self._known:
                known = self._settle(port, shape)
                for slot, given in enumerate(op.inputs):
                    if given is not None and all(given.shape):
                        self._hand_down(port, slot, given, known, shape)

    def _settle(self, port: Port, shape: Shape) -> _Known:
        """The simplest form of what all its consumers have told of a tensor."""
        known = self._known[port]
        if isinstance(known, Tensor):
            if port in self._exposed:
                known = compressed(known, fill=True).clamp_min(0)
            if id(known) not in self._settled:
                known = self._simplest(compressed(known), shape)
            self._known[port] = known
        if isinstance(known, int):
            self.strides[port] = known
        return known

    def _simplest(self, owners: Tensor, shape: Shape) -> int | Tensor:
        """A stride, or else one tensor for all equal owners, so that what follows is found once."""
        key = owners.shape, owners.numpy().tobytes()
        if key not in self._distinct:
            # While the examples are being sought, the owners are the terms of the loss.
            regular = type(self._rules) is OwnerRules and self.count > 1
            if regular and (stride := regular_stride(owners, shape, self.count)):
                return stride
            self._distinct[key] = owners
            self._settled.add(id(owners))
        return self._distinct[key]

    def _as_owners(self, known: int | Tensor, shape: Shape) -> Tensor:
        return cyclic_owners(numbers(self.count), known, shape) if isinstance(known, int) else known

    def _hand_down(self, out: Port, slot: int, given: Port, known: _Known, shape: Shape) -> None:
        op, found = out.op, None
        if known is None:
            # Rows that are reduced or multiplied with each other meet here, and not further on.
            source = self._sources[out]
            mixes = op.kind in ALONG or (op.record.factors and not op.is_linear())
            if mixes and is_bystander(source) and not is_bystander(op):
                source = op if self._is_activation(op) else source
            return self._add(given, None, source)
        if isinstance(known, int):
            found = input_stride(op, slot, shape, known, self.count)
        if found is None and given.op not in self.parameter_views:
            with contextlib.suppress(Mixed):
                owners = self._as_owners(known, shape)
                return self._add(given, self._rules.of_input(out, slot, owners, shape), op)
        return self._add(given, found, op)

    def _is_activation(self, op: Op) -> bool:
        return not any(port.op in self.parameter_views for port in op.ports)

    def _add(self, port: Port, found: _Known, source: Op) -> None:
        """Join what one consumer tells of a tensor with what the others have."""
        if port not in self._known:
            self._known[port], self._sources[port] = found, source
            return
        before, joined = self._known[port], None
        if before is found or (type(before) is type(found) is int and before == found):
            joined = found
        elif before is not None and found is not None:
            with contextlib.suppress(Mixed):
                joined = self._rules.merged(
                    *(self._as_owners(x, port.shape) for x in (before, found))
                )
        self._known[port] = joined
        if (before is None) == (found is None):
            if is_bystander(self._sources[port]):
                self._sources[port] = source
        elif found is None:
            self._sources[port] = source

    def reaches_loss(self, op: Op) -> bool:
        """False for an op whose outputs are empty, or only feed ops whose outputs are."""
        return op.top or any(Port(op, k) in self._known for k in range(len(op.shapes)))

    def is_mixed(self, port: Port) -> bool:
        return self._known.get(port, 0) is None

    def culprit(self, port: Port) -> Op:
        """The op at which the examples meet, for a tensor that `is_mixed`."""
        return self._sources[port]

    def examples(self, port: Port) -> ExampleAxis | ExampleMap | None:
        """Whose the entries of a tensor are; None if some entry is not one example's alone."""
        known = self._known.get(port)
        if port.op.kind in LOSSES and _shapes(port.op)[0] != port.shape:
            return None
        if known is None:
            if all(port.shape):
                return None
            return ExampleMap(torch.full([1] * len(port.shape), NOBODY, device="cpu"), self.count)
        if isinstance(known, int):
            found = locate(port.shape, known, self.count)
            return found or ExampleMap(self._as_owners(known, port.shape), self.count)
        if id(known) not in self._maps:
            self._maps[id(known)] = ExampleMap(compressed(known, fill=True), self.count)
        return self._maps[id(known)]

    def irregular(self) -> Iterable[tuple[Port, Tensor]]:
        """The tensors that have owners and no stride, from the parameters towards the loss."""
        return ((p, x) for p, x in reversed(self._known.items()) if isinstance(x, Tensor))


def _batch_first(shape: Shape, count: int) -> int | None:
    return math.prod(shape) // count if shape and shape[0] % count == 0 else None


def _time_first(shape: Shape, count: int) -> int | None:
    if len(shape) > 2 and shape[1] == count:
        return math.prod(shape[2:])
    if shape and shape[0] % count == 0:
        return math.prod(shape[1:])
    return math.prod(shape[2:]) if len(shape) > 1 and shape[1] == count else None


def _regular(graph: Graph, count: int, rule: Callable[[Shape, int], int | None]) -> ExampleLayout:
    return ExampleLayout(graph, count, lambda port, shape: rule(shape, count))


class _Grouping(OwnerRules):
    """Rules under which terms of the loss that meet become one example, unless all of them would.

    Attributes:
        leaders: For each term, the first term of its example. A last entry stands for nobody.
    """

    def __init__(self, terms: int, main: Tensor) -> None:
        super().__init__()
        self.leaders, self._main = torch.cat((numbers(terms), numbers(1) - 1)), main.flatten()

    def meet(self, a: Tensor, b: Tensor) -> None:
        leaders = self.leaders
        while not (x := leaders[a]).equal(y := leaders[b]):
            leaders = leaders.scatter_reduce(0, x.maximum(y), x.minimum(y), "amin")
            while not leaders.equal(further := leaders[leaders]):
                leaders = further
        if (leaders[self._main] == leaders[self._main[0]]).all():
            raise Mixed
        self.leaders = leaders


def _numbered_terms(graph: Graph) -> dict[Port, Tensor]:
    """A number of its own for each row of each last nonlinear step; none if they are too many."""
    terms, used = {}, 0
    for op in graph.last_nonlinear():
        for number, shape in enumerate(_shapes(op)):
            within = {len(shape) - 1} if len(shape) > 1 else set()
            if op.kind in ALONG and shape:
                within = acted_axes(op, len(shape)) if shape == op.ports[0].shape else set()
            rows = [1 if axis in within else size for axis, size in enumerate(shape)]
            if used + math.prod(rows) > _MOST_TERMS:
                return {}
            terms[Port(op, number)] = used + numbers(math.prod(rows)).view(rows)
            used += math.prod(rows)
    return terms


def _batch_order(sought: ExampleLayout, leaders: Tensor, count: int) -> Tensor | None:
    """Each term's example, from the earliest tensor that holds the groups as a batch would."""
    seen = set()
    for port, owners in sought.irregular():
        if (id(owners), port.shape) in seen:
            continue
        seen.add((id(owners), port.shape))
        groups = compressed(leaders[owners], fill=True)
        for stride in filter(
            None, (rule(port.shape, count) for rule in (_batch_first, _time_first))
        ):
            regular = cyclic_owners(numbers(count), stride, port.shape)
            if any(groups.shape[k] < size for k, size in enumerate(regular.shape)):
                continue
            regular, kept = regular.expand(groups.shape), groups >= 0
            order = torch.full_like(leaders, NOBODY).index_put_((groups[kept],), regular[kept])
            if order[groups[kept]].equal(regular[kept]) and (order[leaders[:-1]] >= 0).all():
                return order[leaders]
    return None


def _traced(graph: Graph, counts: Sequence[int]) -> ExampleLayout | None:
    """The layout for a loss whose terms come in no regular order, as on packed or masked tokens.

    Terms that meet anywhere below the loss are one example. That is only a guess, like the others.
    """
    terms = _numbered_terms(graph)
    main = max(terms.values(), key=Tensor.numel, default=numbers(0))
    if main.numel() < 2 or (len(terms) == 1 and main.numel() == counts[0]):
        return None
    grouping = _Grouping(total := sum(x.numel() for x in terms.values()), main)
    sought = ExampleLayout(graph, total, lambda port, _: terms.get(port), grouping)
    groups, order = grouping.leaders[:-1].unique(return_inverse=True)
    count, ordered = len(groups), False
    for likely in counts:
        if (found := _batch_order(sought, grouping.leaders, likely)) is not None:
            count, order, ordered = likely, found, True
            break
    if count > max(counts):
        # A probe for each of so many groups would outgrow the activations.
        count, order = counts[0], order % counts[0]
    layout = ExampleLayout(graph, count, lambda p, _: order[terms[p]] if p in terms else None)
    layout.ordered = ordered
    return layout


def single_example(graph: Graph) -> ExampleLayout:
    """The layout in which the whole batch is one example, which holds for any model."""
    return ExampleLayout(graph, 1, lambda _, shape: numbers(1).view([1] * len(shape)))


def candidate_layouts(graph: Graph, counts: Sequence[int]) -> Iterable[ExampleLayout]:
    """Layouts for each likely number of examples, the usual one first."""
    counts = [count for count in dict.fromkeys(counts) if count > 1]
    ends = [shape for op in graph.last_nonlinear() for shape in _shapes(op)]
    for count in counts:
        yield _regular(graph, count, _batch_first)
        if any(_batch_first(shape, count) != _time_first(shape, count) for shape in ends):
            yield _regular(graph, count, _time_first)
        if count == counts[0] and (traced := _traced(graph, counts)) is not None:
            yield traced
