"""The two passes over the data that find each layer's bases, and then its eigenvalues."""

import collections
import functools
import math
import operator
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_randnla.autograd.block_search import ops_beside, search_blocks
from torch_randnla.autograd.example_axis import candidate_layouts, single_example
from torch_randnla.autograd.graph import Op, backward
from torch_randnla.autograd.placement import matrix_frame, vector_frame
from torch_randnla.autograd.weight_blocks import (
    ElementwiseBlock,
    Factors,
    Gradients,
    MatrixBlock,
    WeightBlock,
    sweep_blocks,
)
from torch_randnla.autograd.weight_uses import ConvolutionUse, chunks
from torch_randnla.core import counter
from torch_randnla.core.checks import is_finite
from torch_randnla.core.precision import wide
from torch_randnla.core.random import SignPool
from torch_randnla.curvature.kronecker.bases import Basis, FactorSum
from torch_randnla.curvature.kronecker.layers import Layer, Site
from torch_randnla.curvature.kronecker.outputs import cotangents
from torch_randnla.curvature.passes import Build, DataLoss
from torch_randnla.curvature.split import NOT_FINITE, HessianSplit

#: A probe of a batch whose examples interact is a single sample of each eigenvalue.
_COUPLED_PROBES = 16
#: Other batches get enough probes to have this many samples, if the data have so few examples.
_LEAST_SAMPLES = 64


@dataclass(frozen=True)
class _Placed:
    """A layer in one batch's graph."""

    site: Site
    weight: MatrixBlock
    bias: WeightBlock | None

    def oriented(self, pairs: Factors) -> Factors:
        """The factors on the side of the outputs, and on that of the inputs."""
        pairs = [pair[::-1] if self.site.transposed else pair for pair in pairs]
        return [(g, F.pad(a, (0, 1), value=1.0)) for g, a in pairs] if self.bias else pairs


def _bias_of(block: MatrixBlock, biases: Mapping[frozenset[Op], WeightBlock]) -> WeightBlock | None:
    """The bias that all the block's uses add to their outputs, and nothing else does."""
    first, bias = block.uses[0], biases.get(frozenset(use.op for use in block.uses))
    if bias is None or block.transposed:
        return None
    convolves = isinstance(first, ConvolutionUse)
    outputs = block.shape[1] * first.groups if first.input_on_left else block.shape[0]
    alike = all(use.input_on_left != convolves and not use.one_hot for use in block.uses)
    by_row = convolves or bias.uses[0].weight.shape[-1:] == (outputs // first.groups,)
    fits = alike and by_row and math.prod(bias.weight.shape) == outputs
    return bias if fits and all(use.slot == (2 if convolves else 0) for use in bias.uses) else None


def _layers_of(blocks: Sequence[WeightBlock]) -> list[_Placed]:
    entrywise = (block for block in blocks if isinstance(block, ElementwiseBlock))
    biases = {frozenset(use.op for use in block.uses): block for block in entrywise}
    found = []
    for block in blocks:
        if isinstance(block, MatrixBlock) and (frame := matrix_frame(block)) is not None:
            transposed, bias = block.uses[0].input_on_left, _bias_of(block, biases)
            bias_frame = None if bias is None else vector_frame(bias)
            # Ids are the input of a lookup, and the outputs of one that sees the weight transposed.
            sides = {(use in block.transposed) if use.one_hot else None for use in block.uses}
            one_hot = (sides == {True}, sides == {False})
            site = Site(frame, block.uses[0].groups, transposed, bias_frame, one_hot)
            found.append(_Placed(site, block, bias if bias_frame else None))
    return found


class _Batch:
    """One batch's graph with its layers. If examples interact there, it counts as one example."""

    def __init__(self, local: HessianSplit) -> None:
        self.graph, self.loss_hessians = local.graph, local.loss_hessians
        graph = local.graph
        seen = functools.reduce(operator.or_, (h.port.op.depends for h in self.loss_hessians), 0)
        self.wanted = [k for k in range(len(graph.params)) if seen >> k & 1]
        ignored = ops_beside(graph, (hessian.op for hessian in self.loss_hessians))
        search = functools.partial(search_blocks, graph, wanted=self.wanted, ignored=ignored)
        found = search(candidate_layouts(graph, local.counts), second_order=False)
        if found[0] is None or any(obstacle.examples_meet for obstacle in found[2].values()):
            found = search([single_example(graph)], second_order=False)
        self.layout, self.blocks = found[:2]
        self.coupled = max(local.counts, default=2) > 1 and (
            not self.layout or self.layout.count == 1
        )
        self.layers = _layers_of([block for blocks in self.blocks.values() for block in blocks])


def _dense(x: Tensor, size: int, like: Tensor) -> Tensor:
    if x.is_floating_point():
        return x.to(like)
    return like.new_zeros(*x.shape, size).scatter_(-1, x[..., None], 1.0)


def _add_looked_up(layer: Layer, ids: Tensor, g: Tensor, weight: float) -> None:
    """For an embedding, in which an example's gradient has a row for each of its distinct ids."""
    size = layer.inputs.size
    cells = ids.flatten(1) + size * torch.arange(len(ids), device=ids.device)[:, None]
    distinct, places = cells.flatten().unique(return_inverse=True)
    rows = g.new_zeros(len(distinct), g.shape[-1]).index_add_(0, places, g.flatten(0, 2))
    squares = layer.outputs.pooled(layer.outputs.rotate(rows[None]).square_())
    layer.values.index_add_(2, distinct % size, squares.mT, alpha=weight)


def _add_squares(layer: Layer, squares: Tensor, weight: float) -> None:
    layer.values.add_(layer.outputs.pooled(layer.inputs.pooled(squares).mT).mT, alpha=weight)


def _add_examples(layer: Layer, pairs: Factors, weight: float) -> None:
    """Add the squares of some examples' gradients in the layer's bases."""
    if layer.site.one_hot[1] and len(pairs) == 1:
        return _add_looked_up(layer, pairs[0][1], pairs[0][0], weight)
    (rows, columns), like = layer.site.shape, layer.values
    sides = (
        [_dense(pair[k], size, like) for pair in pairs] for k, size in enumerate((rows, columns))
    )
    g, a = (torch.cat(parts, 2) if len(parts) > 1 else parts[0] for parts in sides)
    # Many positions are summed before the rotation, and few after it.
    if g.shape[2] * (rows * layer.outputs.rank + columns * layer.inputs.rank) > rows * columns * (
        layer.outputs.rank + layer.inputs.rank
    ):
        return _add_squares(layer, layer.rotate(g.mT @ a).square_().sum(0), weight)
    g, a = layer.outputs.rotate_briefly(g), layer.inputs.rotate_briefly(a)
    squares = g.new_zeros(g.shape[1], g.shape[-1], a.shape[-1])
    for part in chunks(len(g), squares.numel(), g.device):
        squares += (g[part].mT @ a[part]).square_().sum(0)
    return _add_squares(layer, squares, weight)


class Fit:
    """The layers of a model, and the diagonal for its other parameters. Make it in ``active()``.

    Attributes:
        layers: Each layer's block.
        diagonals: For each parameter, the diagonal of the entries that are in no layer.
    """

    def __init__(self, loss: DataLoss, rank: int | None, probes: int | None, seed: int) -> None:
        self._loss, self._rank, self._probes, self._seed = loss, rank, probes, seed
        self._objective, self._group = loss.objective, loss.objective.group
        self._rng = SignPool(counter.derive_key(seed, -1 - self._group.rank))
        self._like = self._objective.params[0].new_empty(0, dtype=self._objective.dtype)
        #: The parameters and the sites that a batch of separate examples has shown.
        self._of_separate_examples: set[int | Site] = set()
        bases = loss.settled(self._find_bases)
        self.layers, self.diagonals = loss.settled(lambda: self._find_values(bases))

    def _one_pass(self, label: str, take: Callable[[_Batch, float], None]) -> float:
        def visit(index: int, batch: Any, build: Build) -> float:
            local = build(batch)
            if local.weight and local.loss_hessians:
                take(_Batch(local), local.weight)
            return local.weight

        return self._loss.one_pass(label, visit)

    def _cotangents(self, local: _Batch) -> Iterator[tuple[Any, Tensor, float]]:
        count = local.layout.count if local.layout else 1
        probes = self._probes or _COUPLED_PROBES
        if self._probes is None and not local.coupled:
            probes = min(-(-_LEAST_SAMPLES // (count * (self._loss.batches.length or 1))), probes)
        for hessian in local.loss_hessians:
            examples = local.layout.examples(hessian.port) if local.layout else None
            exact = self._probes is None
            for u, coefficient in cotangents(hessian, examples, probes, exact, self._rng):
                yield hessian.edge, u.to(hessian.port.dtype), coefficient

    def _new_sums(self, site: Site) -> list[FactorSum | None]:
        seed = counter.derive_key(self._seed, zlib.crc32(repr(site.weight).encode()))
        return [
            None if one_hot else FactorSum(site.groups, size, self._rank, seed + k, self._like)
            for k, (size, one_hot) in enumerate(zip(site.shape, site.one_hot, strict=True))
        ]

    def _add_factors(
        self, sums: dict[Site, list[FactorSum | None]], local: _Batch, weight: float
    ) -> None:
        placed = {x.weight: x for x in local.layers}
        with_inputs: set[WeightBlock] = set()
        if local.layout and local.layout.count > 1:
            self._of_separate_examples.update([*local.blocks, *(x.site for x in local.layers)])

        def add(block: Any, grads: Gradients, share: float) -> None:
            layer = placed[block]
            if layer.site not in sums:
                sums[layer.site] = self._new_sums(layer.site)
            outputs, inputs = sums[layer.site]
            # The inputs are the same for all cotangents, unless a use has them on the other side.
            plain = len({use.input_on_left != (use in block.transposed) for use in block.uses}) == 1
            for _, pairs in block.in_chunks(grads, 0):
                for g, a in layer.oriented(pairs):
                    if outputs:
                        outputs.add(g, weight * share if plain else share)
                    if inputs and (block not in with_inputs or not plain):
                        inputs.add(a, 1.0 if plain else share)
            with_inputs.add(block)

        for edge, u, share in self._cotangents(local):
            if share > 0:
                receive = functools.partial(add, share=share)
                sweep_blocks(local.graph, [edge], [u], list(placed), receive)

    def _disjoint(self, sites: Sequence[Site]) -> list[Site]:
        """The sites that share no entry with an earlier one, however the batches cut a weight."""
        users = collections.Counter(frame.parameter for site in sites for frame in site.frames)
        shared = (k for k, count in users.items() if count > 1)
        taken = {
            k: torch.zeros(1, self._objective.params[k].numel(), dtype=torch.bool, device="cpu")
            for k in shared
        }
        kept = []
        for site in sites:
            views = [f.view(taken[f.parameter]) for f in site.frames if f.parameter in taken]
            if not any(view.any() for view in views):
                kept.append(site)
                for view in views:
                    view.fill_(True)
        return kept

    def _find_bases(self) -> dict[Site, list[Basis]]:
        sums: dict[Site, list[FactorSum | None]] = {}
        self._one_pass("Kronecker factors", functools.partial(self._add_factors, sums))
        reports = self._group.gather((list(sums), self._of_separate_examples))
        shown = set().union(*(seen for _, seen in reports))
        # In a single example, a position code or a product of two weights passes for a layer.
        found = dict.fromkeys(site for own, _ in reports for site in own)
        sites = [site for site in found if site in shown or site.weight.parameter not in shown]
        bases: dict[Site, list[Basis]] = {}
        for site in self._disjoint(sites):
            bases[site] = []
            factors = sums.pop(site) if site in sums else self._new_sums(site)
            for size, factor in zip(site.shape, factors, strict=True):
                if factor is not None:
                    factor.total = self._group.sum(factor.total)
                    if not is_finite(factor.total):
                        raise ValueError(NOT_FINITE)
                basis = Basis(size, None) if factor is None else factor.basis()
                if basis.vectors is not None and self._group.size > 1:
                    # Rounding may differ between machines, and all must hold the same vectors.
                    basis.vectors = self._group.sum(basis.vectors * (self._group.rank == 0))
                bases[site].append(basis)
        return bases

    def _find_values(self, bases: Mapping[Site, list[Basis]]) -> tuple[list[Layer], list[Tensor]]:
        layers = {}
        for site, (outputs, inputs) in bases.items():
            shape = (site.groups, *(basis.rank + basis.has_tail for basis in (outputs, inputs)))
            layers[site] = Layer(site, outputs, inputs, self._like.new_zeros(shape))
        diagonals = [self._like.new_zeros(p.numel()) for p in self._objective.params]

        def take(local: _Batch, weight: float) -> None:
            squares = _Squares(layers, diagonals, local)
            for edge, u, share in self._cotangents(local):
                squares.add(edge, u, weight * share)
            squares.finish()

        scale = self._one_pass("Kronecker eigenvalues", take)
        for x in (*diagonals, *(layer.values for layer in layers.values())):
            x.copy_(self._group.sum(x)).mul_(scale)
            if not is_finite(x):
                raise ValueError(NOT_FINITE)
            x.clamp_min_(0)
        for layer in layers.values():
            layer.values /= layer.outputs.multiplicities(self._like)[:, None]
            layer.values /= layer.inputs.multiplicities(self._like)
        return list(layers.values()), diagonals


class _Squares:
    """Adds one batch's squared gradients to the layers' eigenvalues and to the diagonal."""

    def __init__(
        self, layers: Mapping[Site, Layer], diagonals: list[Tensor], local: _Batch
    ) -> None:
        self._layers, self._diagonals, self._graph = layers, diagonals, local.graph
        placed = [x for x in local.layers if x.site in layers]
        in_layers = {block for x in placed for block in (x.weight, x.bias)}
        # A parameter that this batch uses in another way than the bases' is taken whole. The
        # gradient of the whole batch is a noisier sample of the same squares.
        layered = {frame.parameter for site in layers for frame in site.frames}
        other = {k for k in layered if any(x not in in_layers for x in local.blocks.get(k, ()))}
        whole = other | {k for k in local.wanted if k not in local.blocks}
        for _ in layers:
            joined = {f.parameter for s in layers for f in s.frames if self._touches(s, whole)}
            if joined <= whole:
                break
            whole |= joined
        self._whole = sorted(whole)
        self._placed: dict[WeightBlock, _Placed] = {x.weight: x for x in placed}
        blocks = (x for k, found in local.blocks.items() if k not in whole for x in found)
        self._blocks = [x for x in blocks if x in self._placed or x not in in_layers]
        #: For a layer with one position: its inputs, and the sum of its squared output gradients.
        self._rank_one: dict[Site, tuple[Tensor, Tensor]] = {}

    @staticmethod
    def _touches(site: Site, parameters: set[int]) -> bool:
        return any(frame.parameter in parameters for frame in site.frames)

    def add(self, edge: Any, u: Tensor, weight: float) -> None:
        params = [self._graph.params[k] for k in self._whole]
        receive = functools.partial(self._add_block, weight=weight)
        grads = sweep_blocks(self._graph, [edge], [u], self._blocks, receive, params)
        parts: Any = {}
        for k, g in zip(self._whole, grads, strict=True):
            like = self._diagonals[k]
            parts[k] = (torch.zeros_like(like) if g is None else g.to(like).flatten())[None]
            like.addcmul_(parts[k][0], parts[k][0], value=weight)
        for site, layer in self._layers.items() if parts else ():
            if site.weight.parameter in parts:
                _add_squares(layer, layer.rotate(site.read(parts))[0].square(), weight)

    def _add_block(self, block: Any, grads: Gradients, weight: float) -> None:
        if (placed := self._placed.get(block)) is None:
            squares, parameter = block.entries(grads), self._graph.params[block.parameter]
            (full,) = backward([block.weight.edge], [squares.to(block.weight.dtype)], [parameter])
            assert full is not None
            diagonal = self._diagonals[block.parameter]
            diagonal.add_(wide(full).flatten().to(diagonal), alpha=weight)
            return
        layer = self._layers[placed.site]
        if block.rank_one:
            ((g, a),) = placed.oriented(block.factors(grads))
            squares = layer.outputs.rotate_briefly(g.to(layer.values)).square() * weight
            before = self._rank_one.get(placed.site)
            self._rank_one[placed.site] = a, squares if before is None else before[1] + squares
            return
        entries = 0 if layer.site.one_hot[1] else block.positions * sum(layer.site.shape)
        if block.positions > min(layer.site.shape) and not layer.site.one_hot[1]:
            entries += layer.site.groups * math.prod(layer.site.shape)
        for _, pairs in block.in_chunks(grads, entries):
            _add_examples(layer, placed.oriented(pairs), weight)

    def finish(self) -> None:
        for site, (a, squares) in self._rank_one.items():
            layer = self._layers[site]
            inputs = layer.inputs.rotate_briefly(a.to(layer.values)).square()
            _add_squares(layer, (squares.flatten(1).T @ inputs.flatten(1))[None], 1.0)
