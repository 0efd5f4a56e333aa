"""Probing a part of the Hessian by forward sweeps, of which few need a backward pass."""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_randnla.autograd.graph import Graph, Op, Port
from torch_randnla.autograd.loss_hessian import LossHessian
from torch_randnla.autograd.tangents.sweep import Move, TangentSweep, output_gradients
from torch_randnla.autograd.tangents.terms import Terms
from torch_randnla.autograd.weight_blocks import WeightBlock
from torch_randnla.autograd.weight_uses import WeightUse
from torch_randnla.core.random import Stream
from torch_randnla.curvature.estimator.parts import (
    CurvaturePart,
    GaussNewtonPart,
    Pieces,
    ResidualPart,
)
from torch_randnla.curvature.estimator.probes import BlockProbe, Features, Wave, flipped_features
from torch_randnla.curvature.estimator.shared_weights import SharedWeight, TiedOutput

#: The entries of a sweep's widest tangent. More probes at once hide the cost of each call, until
#: they no longer fit a CPU's cache. An accelerator wants far more.
_WAVE_ENTRIES, _ACCELERATOR_WAVE_ENTRIES = 1 << 19, 1 << 23
#: With this many, the calls already cost less than the arithmetic of the smallest model.
_MOST_IN_A_WAVE = 64
#: The calls of a sweep cost this share of a whole one, however small its tensors are.
_LEAST_COST = 0.2
#: An op that asks autograd for each probe costs as much as this many others.
_LOOP_COST = 10


class Sample(NamedTuple):
    """One draw of several probes.

    Attributes:
        pieces: Those of the first probe.
        totals: Those of all the probes, as (examples, probes) or as (1, probes). They leave out
            the exact terms and those of shared weights, which are in the pieces.
    """

    pieces: Pieces
    totals: Tensor | None = None


class SweptPart(ResidualPart):
    """The trace of the part ``name``, which may be the whole Hessian, from probes of the weights.

    For G, ``loss_hessians`` are its Λ. Otherwise they are those of the ops that count as linear.

    Attributes:
        control: If set, ``control(wave, pieces)`` is a control variate: it returns what to add to
            the wave's totals, and adds the first probe's share of that to any ``pieces``.
    """

    def __init__(
        self,
        graph: Graph,
        mask: int,
        blocks: Mapping[int, list[WeightBlock]],
        loss_hessians: Sequence[LossHessian],
        examples: Callable[[Port], Any] | None,
        name: str,
    ) -> None:
        super().__init__(graph, mask, blocks, loss_hessians)
        self.name = name
        self.control: Callable[[Wave, Pieces | None], Tensor] | None = None
        self._examples = None if self.whole else examples
        self._uses_at: dict[Op, list[tuple[WeightBlock, WeightUse]]] = {}
        for block in self.blocks:
            for use in block.uses:
                self._uses_at.setdefault(use.op, []).append((block, use))
        self.leaves = [Port(leaf, 0) for k in self.whole if (leaf := graph.leaves[k])]
        self._losses: dict[Port, list[LossHessian]] = {}
        for hessian in loss_hessians if name == GaussNewtonPart.name else ():
            self._losses.setdefault(hessian.port, []).append(hessian)
        self._shared: list[SharedWeight | TiedOutput] = []
        self._first: dict[Op, Tensor] = {}
        self._own: dict[bool, Pieces] = {}
        self._with_graph: set[WeightUse] = set()

    def _bent_ops(self) -> list[Op]:
        held = {hessian.op for hessian in self.loss_hessians}
        return [op for op in self.graph.ops if op not in held and op.curved() & self.mask]

    @functools.cached_property
    def sweep(self) -> TangentSweep:
        bent, pairs = [], []
        if not self._losses:
            bent, pairs = self._bent_ops(), [pair for at in self._uses_at.values() for pair in at]
        feeding = [(block, use) for block, use in pairs if use.feeds_on(1 << block.parameter)]
        kept = [use.op for _, use in feeding] + [use.op for block, use in pairs if block.curved]
        gradients = output_gradients(self.graph, dict.fromkeys([*bent, *kept]))
        first = {op: gradients[op][0] for op in kept if op in gradients}
        self._first = {use.op: first[use.op] for b, use in pairs if b.curved and use.op in first}
        gradients = {op: gradients[op] for op in bent if op in gradients}
        for block, use in (pair for pair in feeding if pair[1].op in first):
            others: Any = [other for other in block.uses if other is not use]
            if TiedOutput.applies(block, use, others):
                self._shared.append(TiedOutput(block, use, first[use.op], others))
            else:
                self._shared.append(SharedWeight(block, use, first[use.op]))
                self._with_graph.add(use)
        del first
        sources = [*(Port(op, 0) for op in self._uses_at), *self.leaves]
        return TangentSweep(self.graph, sources, gradients, self._losses, self._examples)

    @functools.cached_property
    def entering(self) -> dict[WeightBlock, list[WeightUse]]:
        """For each block the uses whose moves reach a term, if it has any."""
        sources = self.sweep.sources
        found = {b: [u for u in b.uses if Port(u.op, 0) in sources] for b in self.blocks}
        return {block: uses for block, uses in found.items() if uses}

    @functools.cached_property
    def _features(self) -> dict[WeightBlock, Features | None]:
        return {block: flipped_features(block, uses) for block, uses in self.entering.items()}

    @property
    def shares_weights(self) -> bool:
        """Whether each draw takes a second backward pass."""
        return bool(self.sweep and self._shared)

    @property
    def has_totals(self) -> bool:
        """Whether a sweep has a total for each stratum."""
        return self.sweep.by_example if self.blocks else True

    @functools.cached_property
    def relative_cost(self) -> float:
        """The cost of a probe over that of one that sweeps all the graph by written-out rules."""
        sweep, ops = self.sweep, len(self.graph.ops)
        return (
            max(sweep.bytes / max(self.graph.bytes(), 1), _LEAST_COST)
            + _LOOP_COST * sweep.loops / ops
        )

    @property
    def wave_size(self) -> int:
        on_cpu = self.graph.params[0].device.type == "cpu"
        entries = _WAVE_ENTRIES if on_cpu else _ACCELERATOR_WAVE_ENTRIES
        return max(1, min(entries // self.sweep.widest, _MOST_IN_A_WAVE))

    def _probe(self, block: WeightBlock, rng: Stream, entrywise: bool = False) -> BlockProbe:
        return BlockProbe(block, block.draw(rng, self.like(block), entrywise), self._with_graph)

    def _wave(
        self, base: Mapping[WeightBlock, BlockProbe], size: int, first: bool, rng: Stream
    ) -> Wave:
        """The next probes of a draw. The ``first`` wave starts with the base probes themselves."""
        of_block: dict[WeightBlock, list[BlockProbe]] = {}
        flips: dict[Features, Tensor] = {}
        for block, features in self._features.items():
            of_block[block] = [base[block]] if first or features else []
            if features is None:
                of_block[block] += [self._probe(block, rng) for _ in range(size - first)]
            elif features not in flips and size > first:
                signs = rng.signs((size, features.size), self.like(block))
                flips[features] = signs * signs[0] if first else signs
        pairs = zip(self.leaves, self.whole_params, strict=True)
        signs_of = {leaf: rng.signs((size, *p.shape), p) for leaf, p in pairs}
        return Wave(size, of_block, self._features, flips, signs_of)

    def _watch(self, port: Port, t: Tensor, terms: Terms) -> None:
        for hessian in self._losses.get(port, ()):
            terms.pair(port, t, torch.stack([hessian.multiply(row) for row in t]).to(t.dtype))

    def run(
        self,
        size: int,
        moves: Callable[[Port], Sequence[Move]],
        totals: bool = False,
        seeds: bool = False,
    ) -> tuple[Tensor | None, list[tuple[Any, Tensor]]]:
        """A sweep's totals, and the roots of its backward pass."""
        found, at_ports = self.sweep.run(size, moves, self._watch, totals, seeds)
        return found, [(port.edge, x.to(port.dtype)) for port, x in at_ports.items()]

    def _moves_at(self, wave: Wave, kept: dict[Hashable, Tensor] | None, port: Port) -> list[Move]:
        if port in wave.signs:
            return [(wave.signs[port], None)]
        return wave.moves(self._uses_at[port.op], kept)

    def _paired(
        self,
        roots: Sequence[Any],
        probes: Mapping[WeightBlock, BlockProbe],
        signs: Any,
        entrywise: bool,
    ) -> Pieces:
        tangents = {use: t for probe in probes.values() for use, t in probe.tangents.items()}
        given = {block: probe.probe for block, probe in probes.items()}
        return self.paired(roots, given, tangents, signs, entrywise)

    def _detail(self, wave: Wave, roots: Sequence[Any], entrywise: bool) -> Pieces:
        probes = {block: own[0] for block, own in wave.of_block.items()}
        return self._paired(roots, probes, [x[0] for x in wave.signs.values()], entrywise)

    def _outside_the_sweep(self, wave: Wave, entrywise: bool) -> Pieces:
        """The terms of shared weights, and the exact ones of functions of the weights."""
        if entrywise not in self._own:
            self._own[entrywise] = self.own_curvature(self._first, entrywise) if self._first else []
        probes: dict[WeightBlock, BlockProbe] = {}
        for block in dict.fromkeys(term.block for term in self._shared):
            probes[block] = wave.of_block[block][0]
        roots = [term.root(probes[term.block]) for term in self._shared]
        return (self._paired(roots, probes, None, entrywise) if roots else []) + self._own[
            entrywise
        ]

    def waves(self, rng: Stream, probes: int, entrywise: bool = False) -> Iterator[Wave]:
        """The probes of one draw, as many at a time as a sweep should carry."""
        base = {block: self._probe(block, rng, entrywise) for block in self.entering}
        count = -(-probes // self.wave_size)
        return (self._wave(base, (probes + k) // count, k == 0, rng) for k in range(count))

    def _swept(self, rng: Stream, probes: int, detailed: bool, entrywise: bool = False) -> Sample:
        kept: dict[Hashable, Tensor] | None = {} if probes > 2 else None
        pieces: Pieces = []
        totals = []
        for k, wave in enumerate(self.waves(rng, probes, entrywise)):
            first, moves = detailed and k == 0, functools.partial(self._moves_at, wave, kept)
            found, roots = self.run(wave.size, moves, totals=probes > 1, seeds=first)
            if first:
                pieces = self._detail(wave, roots, entrywise)
            del roots
            if k == 0:
                pieces += self._outside_the_sweep(wave, entrywise)
            correction = self.control(wave, pieces if first else None) if self.control else None
            if found is not None:
                totals.append(found if correction is None else found + correction)
        return Sample(pieces, torch.cat(totals, dim=1) if totals else None)

    def sample(self, rng: Stream, probes: int) -> Sample:
        """One draw, in which the first probe alone takes the backward pass."""
        return self._swept(rng, probes, True)

    def totals(self, rng: Stream, probes: int) -> Tensor | None:
        """The totals of one draw, each with the terms that the first has outside the sweep."""
        outside, totals = self._swept(rng, probes, False)
        return None if totals is None else totals + sum(x[:, None] for _, x in outside)

    def draw(self, rng: Stream, entrywise: bool = False) -> Pieces:
        return self._swept(rng, 1, True, entrywise).pieces

    def without_blocks(self) -> "SweptPart":
        """The same part, with one probe of each parameter for the whole batch."""
        if not self.blocks:
            return self
        return SweptPart(self.graph, self.mask, {}, self.loss_hessians, None, self.name)

    def by_backward_passes(self) -> CurvaturePart:
        """The same part with no sweeps, for a graph on which they give NaN.

        A sweep may multiply an infinite slope by zero where autograd's own formulas do not.
        """
        kind = GaussNewtonPart if self._losses else ResidualPart
        return kind(self.graph, self.mask, self.blocks_of, self.loss_hessians)
