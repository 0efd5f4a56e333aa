"""The order of a forward sweep: which tangents it needs, and when it forms and drops each."""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_randnla.autograd.graph import Graph, Op, Port, backward, bytes_of, filled
from torch_randnla.autograd.op_table import MATMULS, NORMS, RESHAPES
from torch_randnla.autograd.tangents import elementwise
from torch_randnla.autograd.tangents.bilinear import convolution_rule, matmul_rule
from torch_randnla.autograd.tangents.general import general_rule
from torch_randnla.autograd.tangents.moves import index_add_rule, join_rule, move_rule
from torch_randnla.autograd.tangents.normalizations import norm_rule, softmax_rule
from torch_randnla.autograd.tangents.terms import Rule, Task, Terms

_RULES: dict[str, Callable[[Task], Rule | None]] = {
    **dict.fromkeys(MATMULS, matmul_rule),
    **dict.fromkeys(NORMS, norm_rule),
    **dict.fromkeys(("Softmax", "SafeSoftmax", "LogSoftmax"), softmax_rule),
    **dict.fromkeys(("Cat", "Stack"), join_rule),
    "Convolution": convolution_rule,
    "IndexAdd": index_add_rule,
}

#: What a probe adds to the tangent at a port: a tensor, times a second one if that is not None.
Move = tuple[Tensor, Tensor | None]
#: Is shown a port's tangent, to add terms of its own.
Watcher = Callable[[Port, Tensor, Terms], None]


class _State(NamedTuple):
    tangents: dict[Port, Tensor]
    terms: Terms
    probes: int
    moves: Callable[[Port], Sequence[Move]]
    watcher: Watcher


def output_gradients(graph: Graph, ops: Iterable[Op]) -> dict[Op, dict[int, Tensor]]:
    """The loss's gradient at each output of these ops that it reaches."""
    ends = {(term.edge.node, term.edge.output_nr) for term in graph.terms}
    ports = [
        Port(op, number)
        for op in ops
        for number in range(len(op.shapes))
        if (op.node, number) in ends or any(c.inputs[k] == (op, number) for c, k in op.consumers)
    ]
    found: dict[Op, dict[int, Tensor]] = {}
    for port, g in zip(ports, backward(*graph.seeds(), [p.edge for p in ports]), strict=True):
        if g is not None:
            found.setdefault(port.op, {})[port.number] = g
    return found


def _is_plain(op: Op) -> bool:
    """Whether the written-out rules apply, which assume real tensors with some entries."""
    for source, number in ((op, 0), *filter(None, op.inputs)):
        if 0 in source.shapes[number] or source.dtypes[number].is_complex:
            return False
    return True


class TangentSweep:
    """A sweep from the ``sources``, at which probes enter, to the last op that has a term.

    Args:
        gradients: For each op whose own Hessian counts, the loss's gradient at its outputs. The
            mapping is emptied, to free each as soon as it has been used.
        watched: The ports whose tangents are shown to a watcher.
        examples: Gives the examples at a port, for totals by example; None for one total.

    Attributes:
        sources: Those from which a tangent reaches a term.
        widest: The most entries that one tangent has for each probe.
        bytes: The size of all the ops' tangents, counted as `Graph.bytes` counts.
        loops: The number of ops that take the general rule.
    """

    def __init__(
        self,
        graph: Graph,
        sources: Collection[Port],
        gradients: dict[Op, dict[int, Tensor]],
        watched: Collection[Port],
        examples: Callable[[Port], Any] | None,
    ) -> None:
        self._watched, self.widest, self.loops = set(watched), 1, 0
        self._steps: list[tuple[Callable[[_State], None], Sequence[Port]]] = []
        self._quadratic: dict[tuple[Port, Port], Tensor] = {}
        self._lazy: dict[Port, elementwise.Combination] = {}
        slots, self._readers = self._find_readers(graph, set(sources), gradients)
        self.sources = {port for port in sources if port in self._readers}
        self._fused = {
            op for op, s in slots.items() if elementwise.is_fused(op, s) and _is_plain(op)
        }
        self._bent = set(gradients)
        for op in graph.ops:
            outputs = [p for n in range(len(op.shapes)) if (p := Port(op, n)) in self._readers]
            if op in slots:
                self._add(Task(op, slots[op], bool(outputs), gradients.pop(op, None)))
            for port in outputs:
                self._finish(port)
        self._program = self._ordered()
        self._examples = examples and self._examples_of_terms(slots, examples)
        self._lazy.clear()
        self._ops = list(slots)

    @property
    def bytes(self) -> int:
        return bytes_of(self._ops)

    @property
    def by_example(self) -> bool:
        """Whether a total has an entry for each example."""
        return self._examples is not None

    def _examples_of_terms(
        self, slots: Mapping[Op, tuple[int, ...]], examples: Callable[[Port], Any]
    ) -> dict[Port, Any] | None:
        """The examples at each port that has a term; None unless all of those have them."""
        ports = {port for pair in self._quadratic for port in pair}
        ports |= self._watched.intersection(self._readers)
        for op in self._bent.intersection(slots) - self._fused:
            ports.update(filter(None, (op.inputs[slot] for slot in slots[op])))
        found = {port: examples(port) for port in ports if 0 not in port.shape}
        return None if None in found.values() else found

    def _find_readers(
        self, graph: Graph, sources: set[Port], bent: Collection[Op]
    ) -> tuple[dict[Op, tuple[int, ...]], dict[Port, list[Op]]]:
        """The ops that run with their moving inputs, and the ops that read each needed port."""
        moving: dict[Op, tuple[int, ...]] = {}
        for op in graph.ops:
            inputs = enumerate(op.inputs)
            if found := tuple(k for k, p in inputs if p and (p.op in moving or p in sources)):
                moving[op] = found
        readers: dict[Port, list[Op]] = {
            port: [] for port in self._watched if port.op in moving or port in sources
        }
        needed, slots = {port.op for port in readers}, {}
        for op in reversed(moving):
            if op in needed or op in bent:
                slots[op] = moving[op]
                for port in filter(None, (op.inputs[slot] for slot in moving[op])):
                    readers.setdefault(port, []).append(op)
                    needed.add(port.op)
        return slots, readers

    def _add(self, task: Task) -> None:
        op, inputs = task.op, {slot: task.port(slot) for slot in task.slots}
        if op in self._fused:
            given = {slot: self._lazy.get(port) or {port: 1.0} for slot, port in inputs.items()}
            self._lazy[Port(op, 0)] = elementwise.fuse(task, given, self._quadratic)
            return
        rule = _RULES.get(op.kind, move_rule)(task) if _is_plain(op) else None
        self.loops += rule is None
        rule = rule or general_rule(task)
        ports = (Port(op, number) for number in range(len(op.shapes)))
        outputs = [port for port in ports if port in self._readers]

        def step(state: _State) -> None:
            found = rule({slot: state.tangents[p] for slot, p in inputs.items()}, state.terms)
            for port in outputs:
                if (t := found[port.number]) is None:
                    t = filled(port.edge, 0.0).expand(state.probes, *port.shape)
                state.tangents[port] = t

        self._steps.append((step, [*inputs.values(), *outputs]))

    def _stays_lazy(self, port: Port) -> bool:
        readers = self._readers[port]
        if port in self.sources or port in self._watched or not self._fused.issuperset(readers):
            return False
        # With several terms, each reader and each second derivative would repeat their work.
        return len(self._lazy[port]) == 1 or (len(readers) == 1 and readers[0] not in self._bent)

    def _finish(self, port: Port) -> None:
        """Add the steps that form a port's tangent, move it and show it."""
        self.widest = max(self.widest, math.prod(port.shape))
        if port in self._lazy and not self._stays_lazy(port):
            combination = self._lazy.pop(port)
            dense = any(reader.kind in RESHAPES for reader in self._readers[port])
            form = elementwise.evaluator(combination, port, dense)
            self._steps.append((functools.partial(_form, port, form), [*combination, port]))
        if port in self.sources:
            self._steps.append((functools.partial(_move, port), [port]))
        if port in self._watched:
            self._steps.append((functools.partial(_show, port), [port]))

    def _ordered(self) -> list[tuple[Callable[[_State], None], list[Port]]]:
        """Each step with the tangents that it is the last to need, the fused terms among them."""
        last = {port: k for k, (_, ports) in enumerate(self._steps) for port in ports}
        after: dict[int, list[Any]] = {}
        for (a, b), c in self._quadratic.items():
            step = functools.partial(_quadratic, a, b, c), (a, b)
            after.setdefault(max(last[a], last[b]), []).append(step)
        steps = [s for k, step in enumerate(self._steps) for s in (step, *after.get(k, ()))]
        last = {port: k for k, (_, ports) in enumerate(steps) for port in ports}
        return [
            (run, [p for p in set(ports) if last[p] == k]) for k, (run, ports) in enumerate(steps)
        ]

    def run(
        self,
        probes: int,
        moves: Callable[[Port], Sequence[Move]],
        watcher: Watcher,
        totals: bool,
        seeds: bool,
    ) -> tuple[Tensor | None, dict[Port, Tensor]]:
        """The probes' totals, of shape (examples, probes), and the first probe's seeds."""
        state = _State({}, Terms(self._examples, totals, seeds), probes, moves, watcher)
        for step, finished in self._program:
            step(state)
            for port in finished:
                del state.tangents[port]
        parts = state.terms.totals
        total = torch.stack([x.to(parts[0]) for x in parts]).sum(0) if parts else None
        return total, state.terms.seeds or {}


def _form(port: Port, form: Callable[[Mapping[Port, Tensor]], Tensor], state: _State) -> None:
    state.tangents[port] = form(state.tangents)


def _move(port: Port, state: _State) -> None:
    # The first sum is a new tensor, since the tangent may be a view of one that is still needed.
    t, out = state.tangents.get(port), None
    for move, flips in state.moves(port):
        if t is None:
            t = (move if flips is None else move * flips).expand(state.probes, *port.shape)
        elif flips is None:
            t = out = torch.add(t, move, out=out)
        else:
            t = out = torch.addcmul(t, move, flips, out=out)
    t = filled(port.edge, 0.0).expand(state.probes, *port.shape) if t is None else t
    state.tangents[port] = t.to(port.dtype)


def _show(port: Port, state: _State) -> None:
    state.watcher(port, state.tangents[port], state.terms)


def _quadratic(a: Port, b: Port, c: Tensor, state: _State) -> None:
    elementwise.add_quadratic(a, b, c, state.tangents[a], state.tangents[b], state.terms)
