"""The two parts of a batch's Hessian, each probed by backward passes.

The Hessian is G + R. G is the Gauss-Newton part, and R the Hessian with the loss made linear in
the model's outputs.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.double_backward import cheap_second_derivatives
from torch_randnla.autograd.graph import Graph, Op, Port, backward
from torch_randnla.autograd.loss_hessian import LossHessian
from torch_randnla.autograd.weight_blocks import WeightBlock, sweep_blocks
from torch_randnla.autograd.weight_uses import WeightUse
from torch_randnla.core.precision import wide
from torch_randnla.core.random import Stream, Typed

#: Pairs of a parameter's number and a piece of its sample, which add up to the sample.
Pieces = list[tuple[int, Tensor]]
#: From a block and the gradients at its uses' outputs, its piece of a sample.
Reduce = Callable[[WeightBlock, dict[Op, Tensor]], Tensor]
#: With more rows of outputs than this in a sample, its noise comes from the pairs of rows.
_PAIRED_ROWS = 4


def bits(mask: int) -> Iterator[int]:
    return (k for k in range(mask.bit_length()) if mask >> k & 1)


class CurvaturePart:
    """G or R, for the parameters in ``mask``.

    ``draw`` gives pieces of the trace, with an entry for each example from a block and one number
    from any other parameter. With ``entrywise`` it gives pieces of the diagonal.

    Attributes:
        whole: The numbers of the parameters that have no blocks, and one probe for the batch.
        strata: The number of independent samples in a draw.
    """

    name: str

    def __init__(
        self,
        graph: Graph,
        mask: int,
        blocks: Mapping[int, list[WeightBlock]],
        loss_hessians: Sequence[LossHessian],
    ) -> None:
        self.graph, self.mask, self.loss_hessians = graph, mask, loss_hessians
        self.parameters, self.blocks_of = list(bits(mask)), blocks
        self.blocks = [block for k in bits(mask) for block in blocks.get(k, ())]
        self.whole = [k for k in bits(mask) if k not in blocks]
        self.whole_params = [graph.params[k] for k in self.whole]
        self.strata = self.blocks[0].count if self.blocks and not self.whole else 1

    def draw(self, rng: Stream, entrywise: bool = False) -> Pieces:
        raise NotImplementedError

    def reduced(
        self,
        roots: Sequence[tuple[Any, Tensor]],
        reduce: Reduce,
        only: Collection[WeightBlock] | None = None,
    ) -> tuple[list[tuple[WeightBlock, Tensor]], list[Tensor | None]]:
        """Each block's ``reduce(block, gradients)``, and the other parameters' gradients.

        A block is reduced as soon as the backward pass from ``roots`` has all its gradients.
        With ``only``, the pass goes to those blocks and to nothing else.
        """
        found: list[tuple[WeightBlock, Tensor]] = []

        def receive(block: WeightBlock, grads: dict[Op, Tensor]) -> None:
            found.append((block, reduce(block, grads)))

        blocks, params = (self.blocks, self.whole_params) if only is None else (list(only), [])
        edges, cotangents = [root for root, _ in roots], [cotangent for _, cotangent in roots]
        return found, sweep_blocks(self.graph, edges, cotangents, blocks, receive, params)

    def _pieces(self, found: Sequence[tuple[WeightBlock, Tensor]], entrywise: bool) -> Pieces:
        return [(b.parameter, self._as_parameter(b, x) if entrywise else x) for b, x in found]

    def _as_parameter(self, block: WeightBlock, entries: Tensor) -> Tensor:
        """The entries of a weight, carried back through the views that made it of a parameter."""
        port, parameter = block.weight, self.graph.params[block.parameter]
        (full,) = backward([port.edge], [entries.to(port.dtype)], [parameter])
        assert full is not None
        return wide(full)


class UnitSigns(Stream):
    """A stream in which each of ``count`` examples draws the unit vector number ``place``.

    A sample is a quadratic form in its signs, so that its sum over all places is its mean.
    """

    def __init__(self, place: int, count: int = 1) -> None:
        super().__init__(0)
        self.place, self.count, self.used = place, count, 0

    def signs(self, shape: Sequence[int], like: Typed) -> Tensor:
        rows = torch.zeros(tuple(shape), dtype=like.dtype, device=like.device).view(self.count, -1)
        if 0 <= self.place - self.used < rows.shape[1]:
            rows[:, self.place - self.used].fill_(1)
        self.used += math.prod(shape) // self.count
        return rows.view(tuple(shape))


class GaussNewtonPart(CurvaturePart):
    """tr G = E|J'u|² for output probes u with covariance Λ: one ordinary backward pass."""

    name = "gauss_newton"
    #: Whether the outputs of each example lie together, in the order of the examples.
    batch_first = False

    @property
    def examples(self) -> int:
        return max(
            (block.count for blocks in self.blocks_of.values() for block in blocks), default=1
        )

    @functools.cached_property
    def outputs(self) -> int:
        """The number of signs that a draw takes for each stratum; zero if they are not in order."""
        if self.strata > 1 and not self.batch_first:
            return 0
        return sum(hessian.signs() for hessian in self.loss_hessians) // self.strata

    def _signed(self, rng: Stream, sign: int, entrywise: bool) -> Pieces:
        def reduce(block: WeightBlock, grads: dict[Op, Tensor]) -> Tensor:
            return block.entries(grads) if entrywise else block.norms(grads)

        probed = (hessian for hessian in self.loss_hessians if sign > 0 or hessian.indefinite)
        # Unit vectors have no noise to cancel.
        rows = 0 if isinstance(rng, UnitSigns) else _PAIRED_ROWS * self.examples
        roots = [(h.edge, h.probe(rng, sign, h.rows <= rows).to(h.port.dtype)) for h in probed]
        found, grads = self.reduced(roots, reduce)
        pieces = self._pieces(found, entrywise)
        # The probes are independent, so the batch's summed gradient is unbiased too.
        for k, g in zip(self.whole, grads, strict=True):
            if g is not None:
                pieces.append((k, wide(g).square() if entrywise else wide(g).square().sum()))
        return pieces

    def draw(self, rng: Stream, entrywise: bool = False) -> Pieces:
        pieces = self._signed(rng, 1, entrywise)
        if any(hessian.indefinite for hessian in self.loss_hessians):
            pieces += [(k, -x) for k, x in self._signed(rng, -1, entrywise)]
        return pieces


class ResidualPart(CurvaturePart):
    """tr R by Hutchinson's method, with a probe for each example applied to the activations.

    It differentiates the gradient, so that its samples can themselves be differentiated.
    ``loss_hessians`` are those of the ops that count as linear.
    """

    name = "residual"

    @functools.cached_property
    def _first_derivatives(self) -> tuple[dict[Op, Tensor | None], list[Tensor | None]]:
        def constant(grads: Any, _: Any) -> Any:
            return tuple(None if g is None else g.detach() for g in grads)

        ops = dict.fromkeys(use.op for block in self.blocks for use in block.uses)
        inputs = [*(Port(op, 0).edge for op in ops), *self.whole_params]
        with contextlib.ExitStack() as stack:
            # With grad enabled, the trace is to be differentiated once more.
            if not torch.is_grad_enabled():
                stack.enter_context(cheap_second_derivatives(self.graph))
            for hessian in self.loss_hessians:
                stack.enter_context(hessian.op.node.register_hook(constant))
            with torch.enable_grad():
                grads = backward(*self.graph.seeds(), inputs)
        return dict(zip(ops, grads, strict=False)), grads[len(ops) :]

    def _moves(
        self, probes: dict[WeightBlock, Any], at_op: dict[Op, Tensor | None]
    ) -> tuple[list[tuple[Tensor, Tensor]], dict[WeightUse, Tensor]]:
        """The roots of the second backward pass with their cotangents, and the uses' tangents."""
        roots, tangents = [], {}
        moves: dict[Op, Tensor] = {}
        for block, use in [(b, use) for b in self.blocks for use in b.uses]:
            if (g := at_op[use.op]) is None:
                continue
            if use.feeds_on(1 << block.parameter):
                # The weight also moves this use's input, and that term occurs twice.
                with torch.enable_grad():
                    tangent = block.tangent(use, probes[block])
                    roots.append((tangent.expand(g.shape), 2 * wide(g)))
            else:
                tangent = block.tangent(use, probes[block])
            if block.needs_tangents:
                tangents[use] = tangent
            moves[use.op] = moves[use.op] + tangent if use.op in moves else tangent
        for op, move in moves.items():
            if (g := at_op[op]) is not None:
                roots.append((g, move.to(g.dtype).expand(g.shape)))
        return roots, tangents

    def block_probes(self, rng: Stream, entrywise: bool) -> dict[WeightBlock, Any]:
        return {block: block.draw(rng, self.like(block), entrywise) for block in self.blocks}

    def like(self, block: WeightBlock) -> Tensor:
        """An empty tensor with the dtype and device of a block's probes."""
        return wide(self.graph.params[block.parameter].new_empty(0))

    def paired(
        self,
        roots: Sequence[tuple[Any, Tensor]],
        probes: Mapping[WeightBlock, Any],
        tangents: Mapping[WeightUse, Tensor],
        signs: Sequence[Tensor] | None,
        entrywise: bool,
    ) -> Pieces:
        """The pieces of v·Rv, where a backward pass from ``roots`` gives Rv.

        With no ``signs`` for the other parameters, they are those of these blocks alone.
        """

        def reduce(block: WeightBlock, grads: dict[Op, Tensor]) -> Tensor:
            if entrywise:
                return block.entries(grads, probes[block])
            return block.pairings(grads, probes[block], tangents)

        found, products = self.reduced(roots, reduce, probes if signs is None else None)
        pieces = self._pieces(found, entrywise)
        for k, v, h in zip(self.whole, signs or (), products, strict=signs is not None):
            if h is not None:
                pieces.append((k, wide(v * h) if entrywise else wide(v * h).sum()))
        return pieces

    def own_curvature(self, first: Mapping[Op, Tensor | None], entrywise: bool) -> Pieces:
        """The exact share of the nonlinear functions that lie between weights and their uses."""
        found = [(b, b.own_curvature(first, entrywise)) for b in self.blocks if b.curved]
        return self._pieces(found, entrywise)

    def draw(self, rng: Stream, entrywise: bool = False) -> Pieces:
        at_op, of_whole = self._first_derivatives
        probes = self.block_probes(rng, entrywise)
        roots, tangents = self._moves(probes, at_op)
        signs = [rng.signs(p.shape, p) for p in self.whole_params]
        roots += [(g, v) for g, v in zip(of_whole, signs, strict=True) if g is not None]
        roots = [(root, cotangent) for root, cotangent in roots if root.requires_grad]
        pieces = self.paired(roots, probes, tangents, signs, entrywise)
        return pieces + self.own_curvature(at_op, entrywise)
