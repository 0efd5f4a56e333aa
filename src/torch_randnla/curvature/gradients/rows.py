"""The sketch of each example's gradient in one batch.

One backward pass gives every example's part of the batch's gradient. The loss of an example alone
divides by other numbers than the batch's does, so each part is rescaled. Which scale is right, and
that the result is right, is tried on single examples whenever a batch has a new form. Whatever
fails that trial, or has no blocks, is differentiated one example at a time.
"""

import contextlib
import math
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.block_search import search_blocks
from torch_randnla.autograd.example_axis import candidate_layouts
from torch_randnla.autograd.example_terms import Summand, summed_graph
from torch_randnla.autograd.graph import Op, backward
from torch_randnla.autograd.loss_weights import terms_of
from torch_randnla.autograd.weight_blocks import WeightBlock, sweep_blocks
from torch_randnla.core import counter
from torch_randnla.core.memory import is_out_of_memory
from torch_randnla.core.precision import eps, in_double, wide
from torch_randnla.curvature.examples import example_counts
from torch_randnla.curvature.gradients.alone import CannotCut, Cutter, cutters
from torch_randnla.curvature.gradients.interaction import (
    Interaction,
    mixing_layer,
    refusal,
    unexplained_share,
)
from torch_randnla.curvature.gradients.tensor_sketch import SketchSum, TensorSketch
from torch_randnla.curvature.objective import Objective

#: The ways in which a loss may add up its examples: it sums them, averages them, or averages over
#: their tokens or weights.
_SUM, _MEAN, _WEIGHTED_MEAN = _WAYS = range(3)
#: Examples interact if this share of a gradient is unexplained and a layer or an op shows why,
_EXPLAINED_INTERACTION = 1e-2
#: or if this share is, which no rounding accounts for.
_GROSS_INTERACTION = 0.3
#: After so many failed trials in a row, no more batches are tried whole.
_MOST_FAILURES = 2

#: For each example, the sketch and the squared norm of its gradient.
Rows = tuple[Tensor, Tensor]
#: Where a backward pass starts, and with which cotangents.
_Roots = tuple[list[Any], list[Tensor]]


def _scales(shares: Tensor) -> Tensor:
    """For each way of adding up, the factors from the examples' parts to their own losses."""
    weighted = torch.where(shares > 0, shares.sum() / shares, 0)
    return torch.stack((torch.ones_like(shares), torch.full_like(shares, len(shares)), weighted))


def _likeliest_way(summand: Summand) -> int:
    if {"Mean", "Mul"} <= summand.steps:
        return _MEAN
    return _WEIGHTED_MEAN if summand.steps & {"Mean", "Div"} else _SUM


class _Batch:
    """One batch's graph, with its blocks and each example's share of every summand."""

    def __init__(self, objective: Objective, loss: Tensor, counts: Sequence[int]) -> None:
        self.graph, self.summands = summed_graph(loss, objective.params)
        wanted = [k for k, leaf in enumerate(self.graph.leaves) if leaf is not None]
        layouts = candidate_layouts(self.graph, counts)
        self.layout, blocks, self.obstacles = search_blocks(self.graph, layouts, wanted, (), False)
        shares = [x.shares(self.layout) for x in self.summands] if self.layout else []
        self.shares = [x for x in shares if x is not None]
        usable = self.layout and self.layout.ordered and self.layout.count in counts
        self.is_separate = bool(usable) and len(self.shares) == len(self.summands)
        self.count = self.layout.count if self.layout and self.is_separate else counts[0]
        self.blocks = [block for found in blocks.values() for block in found]
        self.slow = [k for k in wanted if k not in blocks]
        coefficients = tuple(term.coefficient for term in terms_of(loss))
        self.kinds = tuple(x.port.op.name for x in self.summands)
        self.form = self.count, self.kinds, coefficients, *(x.port.shape for x in self.summands)

    def meeting(self) -> str | None:
        """An op at which the graph cannot keep the examples apart."""
        return next((x.name for x in self.obstacles.values() if x.examples_meet), None)

    def roots(self, scales: Sequence[Tensor]) -> _Roots:
        """The start of a backward pass in which each example's part of each summand is rescaled."""
        assert self.layout is not None
        cotangents = []
        for summand, scale in zip(self.summands, scales, strict=True):
            examples, g = self.layout.examples(summand.port), summand.gradient
            assert examples is not None
            cotangents.append(g * examples.spread(scale.to(g.dtype), summand.port.shape))
        return [summand.port.edge for summand in self.summands], cotangents


class RowSketcher:
    """Sketches batch after batch inside ``objective.active()``, and remembers what it has tried.

    Attributes:
        slow_paths: For each parameter that took a backward pass for each example, the reason.
    """

    def __init__(self, objective: Objective, sketch: TensorSketch) -> None:
        self.objective, self.sketch = objective, sketch
        self.slow_paths: dict[str, str] = {}
        # Models in double precision often take their loss in single.
        self._tolerance = (
            3 * max(eps(torch.float32), *(eps(p.dtype) for p in objective.params)) ** 0.5
        )
        self._cutter: Cutter | None = None
        self._decided = False
        self._forget()

    def _forget(self) -> None:
        self._ways: dict[tuple[Hashable, int], set[int]] = {}
        self._tried: set[Hashable] = set()
        self._failures, self._apart = 0, False
        self._noisy: bool | None = None

    def __call__(self, batch: Any, seed: int) -> Rows:
        self._batch, self._seed = batch, seed
        if self._decided:
            try:
                return self._rows()
            except CannotCut as error:
                raise ValueError(f"The model fails on one example of a batch: {error}") from error
        refusals = []
        for cutter in cutters(batch):
            self._cutter = cutter
            try:
                rows = self._rows()
                self._decided = len(rows[0]) > 1
                return rows
            except Interaction as error:
                refusals.append(error)
            except CannotCut:
                pass
            self._forget()
        if refusals:
            raise refusals[0]
        self._cutter = None
        rows = self._rows()
        self._decided = len(rows[0]) > 1
        return rows

    def _loss(self, examples: Sequence[int], draw: int = 0) -> Tensor:
        """The loss of some examples alone."""
        assert self._cutter is not None
        seed = counter.derive_key(counter.derive_key(self._seed, examples[0]), draw)
        try:
            return self.objective.evaluate(self._cutter.take(self._batch, examples), seed).loss
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise CannotCut(str(error)) from error

    def _sums(self, count: int) -> tuple[SketchSum, Tensor]:
        """Empty sketches, and empty squared norms by parameter and example."""
        objective, device = self.objective, self.objective.params[0].device
        squares = torch.zeros(len(objective.params), count, dtype=objective.dtype, device=device)
        return SketchSum(self.sketch, count, objective.dtype, device), squares

    def _add_gradient(
        self, sums: SketchSum, squares: Tensor, row: int, roots: _Roots, which: Sequence[int]
    ) -> None:
        grads = backward(*roots, [self.objective.params[k] for k in which])
        for k, g in zip(which, grads, strict=True):
            if g is not None and g.numel():
                squares[k, row] = sums.add_whole(k, g, row)

    def _one_at_a_time(self, sums: SketchSum, squares: Tensor, which: Sequence[int]) -> Rows:
        for row in range(sums.count):
            self._add_gradient(sums, squares, row, _seeds(self._loss([row])), which)
        return sums.total(), squares.sum(0)

    def _rows(self) -> Rows:
        cutter, everything = self._cutter, range(len(self.objective.params))
        counts = [cutter.count(self._batch)] if cutter else example_counts(self._batch)
        sums, squares = self._sums(counts[0])
        if counts[0] == 0 or self._failures >= _MOST_FAILURES:
            return self._one_at_a_time(sums, squares, everything)
        loss = self.objective.evaluate(self._batch, self._seed).loss
        if not loss.requires_grad:
            raise ValueError(
                "The loss does not depend on the parameters through autograd. Look for detach() "
                "or no_grad in the model or the loss."
            )
        if counts[0] == 1:
            self._add_gradient(sums, squares, 0, _seeds(loss), everything)
            return sums.total(), squares.sum(0)
        local = _Batch(self.objective, loss, counts)
        if cutter is None:
            return self._from_the_graph_alone(local)
        if local.slow or not local.is_separate:
            self._refuse_interaction(local)
        mixed_draws = bool(local.slow) and self._is_noisy()
        scales = self._tried_scales(local) if local.is_separate and not mixed_draws else None
        if scales is not None:
            self._sweep(local, scales, sums, squares)
            if local.form in self._tried or self._agrees(local, squares):
                self._tried.add(local.form)
                self._failures = 0
                self._note(local, local.slow)
                if not local.slow:
                    return sums.total(), squares.sum(0)
                return self._one_at_a_time(sums, squares, local.slow)
        self._refuse_interaction(local)
        self._failures += 1
        self._note(local, [k for k, leaf in enumerate(local.graph.leaves) if leaf])
        del local, loss
        return self._one_at_a_time(*self._sums(counts[0]), everything)

    def _note(self, local: _Batch, slow: Sequence[int]) -> None:
        names = list(self.objective.named)
        for k in slow:
            reason = local.obstacles[k].name if k in local.obstacles else "the loss"
            self.slow_paths.setdefault(names[k], reason)

    def _sweep(
        self, local: _Batch, scales: Sequence[Tensor], sums: SketchSum, squares: Tensor
    ) -> None:
        def add(block: WeightBlock, grads: dict[Op, Tensor]) -> None:
            squares[block.parameter] += sums.add(block, grads).to(squares.device)

        sweep_blocks(local.graph, *local.roots(scales), local.blocks, add)

    def _from_the_graph_alone(self, local: _Batch) -> Rows:
        """For a batch that cannot be cut, such as several graphs joined into one."""
        if (operation := local.meeting()) or not local.is_separate:
            raise refusal(self._layer_of_any_reading(), operation)
        pairs = zip(local.summands, local.shares, strict=True)
        scales = [_scales(shares)[_likeliest_way(summand)] for summand, shares in pairs]
        sums, squares = self._sums(local.count)
        self._sweep(local, scales, sums, squares)
        self._note(local, local.slow)
        for row in range(local.count if local.slow else 0):
            only = [x * (torch.arange(local.count, device=x.device) == row) for x in scales]
            self._add_gradient(sums, squares, row, local.roots(only), local.slow)
        return sums.total(), squares.sum(0)

    def _layer_of_any_reading(self) -> str | None:
        """The layer that mixes examples, in a model that runs on two of them but not on one."""
        for cutter in cutters(self._batch):
            self._cutter = cutter
            with contextlib.suppress(CannotCut):
                return mixing_layer(self.objective.model, self._loss, [0, 1])
        return None

    def _tried_scales(self, local: _Batch) -> list[Tensor] | None:
        """Each summand's scales, by the way of adding up that single examples bear out."""
        found = []
        alone: dict[int, list[Summand]] = {}
        for place, shares in enumerate(local.shares):
            scales = _scales(wide(shares))
            ways = self._ways.setdefault((local.kinds, place), set(_WAYS))
            predicted, untried = in_double(scales * shares).cpu(), local.form not in self._tried
            while ways:
                live = predicted[sorted(ways)]
                doubt = (live.amax(0) - live.amin(0)) / live.amax(0).clamp_min(1e-300)
                if doubt.max() <= self._tolerance and not untried:
                    break
                row = int((doubt + (live.amax(0) > 0)).argmax())
                if row not in alone:
                    alone[row] = summed_graph(self._loss([row]), self.objective.params)[1]
                own = _own_weight(local, alone[row], place)
                close = (predicted[:, row] - own).abs() <= self._tolerance / 3 * own
                ways &= {way for way in _WAYS if close[way]}
                untried = False
            if not ways:
                # Another batch may have a form that one of the ways fits.
                del self._ways[local.kinds, place]
                return None
            found.append(scales[min(ways)])
        return found

    def _agrees(self, local: _Batch, squares: Tensor) -> bool:
        """Whether the largest gradient has the norms that it has when its example is run alone."""
        if not squares.sum().isfinite():
            return True
        row = int(squares.sum(0).argmax())
        fast = sorted({block.parameter for block in local.blocks})
        grads = backward(*_seeds(self._loss([row])), [self.objective.params[k] for k in fast])
        found = squares[fast, row]
        own = torch.zeros_like(found)
        for place, g in enumerate(grads):
            if g is not None:
                own[place] = (
                    torch.linalg.vector_norm(wide(g).reshape(*g.shape[:1], -1), dim=-1)
                    .square()
                    .sum()
                )
        close = (found - own).abs().sum() <= self._tolerance * own.sum()
        return bool(close) or self._is_noisy()

    def _is_noisy(self) -> bool:
        """Whether the loss draws random numbers, so that no two runs can be compared."""
        if self._noisy is None:
            first, second = (self._loss([0, 1], draw).item() for draw in (0, 1))
            self._noisy = abs(first - second) > 1e-6 * abs(first)
        return self._noisy

    def _refuse_interaction(self, local: _Batch) -> None:
        if self._apart:
            return
        operation, model = local.meeting(), self.objective.model
        pairs = [[0, 1], [local.count - 1, local.count - 2]][: local.count - 1]
        if self._is_noisy():
            self._loss([0])
            if (layer := mixing_layer(model, self._loss, pairs[0])) or operation:
                raise refusal(layer, operation)
        for pair in [] if self._noisy else pairs:
            share = unexplained_share(self.objective, self._loss, pair)
            if share > max(_EXPLAINED_INTERACTION, self._tolerance):
                layer = mixing_layer(model, self._loss, pair)
                if layer or operation or share > _GROSS_INTERACTION:
                    raise refusal(layer, operation)
        self._apart = True


def _seeds(loss: Tensor) -> _Roots:
    return ([loss], [torch.ones_like(loss)]) if loss.requires_grad else ([], [])


def _own_weight(local: _Batch, alone: list[Summand], place: int) -> float:
    """The sum of a summand's weights for one example alone; NaN if it has no counterpart there."""
    if len(alone) != len(local.summands):
        return math.nan
    # What is as large for one example as for many is a penalty on the weights.
    if math.prod(alone[place].port.shape) >= math.prod(local.summands[place].port.shape):
        return math.nan
    return float(wide(alone[place].weights).sum())
