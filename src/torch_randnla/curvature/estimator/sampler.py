"""Unbiased random samples of one batch's curvature, example by example where that is proved safe.

The Hessian is G + R. G is the Gauss-Newton part, and R the Hessian with the loss made linear in
the model's outputs.
"""

import contextlib
import functools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.block_search import find_weight_blocks
from torch_randnla.autograd.double_backward import cheap_second_derivatives
from torch_randnla.autograd.graph import Graph, Op, Port, backward
from torch_randnla.autograd.loss_hessian import LossHessian, is_penalty
from torch_randnla.autograd.weight_blocks import WeightBlock
from torch_randnla.autograd.weight_uses import WeightUse
from torch_randnla.core.precision import wide
from torch_randnla.core.random import Stream
from torch_randnla.curvature.split import HessianSplit

#: Pairs of a parameter's number and a piece of its sample, which add up to the sample.
Pieces = list[tuple[int, Tensor]]


def _bits(mask: int) -> Iterator[int]:
    return (k for k in range(mask.bit_length()) if mask >> k & 1)


class CurvaturePart:
    """G or R, for the parameters in ``mask``.

    ``draw`` gives pieces of the trace, with an entry for each example from a block and one number
    from any other parameter. With ``entrywise`` it gives pieces of the diagonal.
    """

    name: str
    #: The time of a draw, in backward passes.
    cost: float

    def __init__(
        self,
        graph: Graph,
        mask: int,
        blocks: dict[int, list[WeightBlock]],
        loss_hessians: Sequence[LossHessian],
    ) -> None:
        self.graph, self.loss_hessians = graph, loss_hessians
        self.blocks = [block for k in _bits(mask) for block in blocks.get(k, ())]
        self.whole = [k for k in _bits(mask) if k not in blocks]
        self.whole_params = [graph.params[k] for k in self.whole]
        self.by_op: dict[Op, list[WeightBlock]] = {}
        for block in self.blocks:
            for use in block.uses:
                self.by_op.setdefault(use.op, []).append(block)
        #: The number of independent samples in a draw.
        self.count = self.blocks[0].count if self.blocks and not self.whole else 1

    def draw(self, rng: Stream, entrywise: bool = False) -> Pieces:
        raise NotImplementedError

    def _sweep(
        self, roots: Sequence[tuple[Any, Tensor]], reduce: Any, entrywise: bool
    ) -> tuple[Pieces, list[Tensor | None]]:
        """Each block's ``reduce(block, gradients)``, and the other parameters' gradients.

        A block is reduced as soon as the backward pass from ``roots`` has all its gradients.
        """
        waiting: dict[WeightBlock, dict[Op, Tensor]] = {}
        found: list[tuple[WeightBlock, Tensor]] = []

        def receive(op: Op, grad: Tensor) -> None:
            for block in self.by_op[op]:
                waiting.setdefault(block, {})[op] = grad
                if len(waiting[block]) == len(block.uses):
                    found.append((block, reduce(block, waiting.pop(block))))

        edges, cotangents = [root for root, _ in roots], [cotangent for _, cotangent in roots]
        grads = self.graph.sweep(edges, cotangents, self.by_op, receive, self.whole_params)
        found += [(block, reduce(block, partial)) for block, partial in waiting.items()]
        if entrywise:
            found = [(block, self._as_parameter(block, x)) for block, x in found]
        return [(block.parameter, x) for block, x in found], grads

    def _as_parameter(self, block: WeightBlock, entries: Tensor) -> Tensor:
        """The entries of a weight, carried back through the views that made it of a parameter."""
        port, parameter = block.weight, self.graph.params[block.parameter]
        (full,) = backward([port.edge], [entries.to(port.dtype)], [parameter])
        assert full is not None
        return wide(full)


class GaussNewtonPart(CurvaturePart):
    """tr G = E|J'u|² for output probes u with covariance Λ: one ordinary backward pass."""

    name, cost = "gauss_newton", 1.0

    def _signed(self, rng: Stream, sign: int, entrywise: bool) -> Pieces:
        def reduce(block: WeightBlock, grads: dict[Op, Tensor]) -> Tensor:
            return block.entries(grads) if entrywise else block.norms(grads)

        probed = (hessian for hessian in self.loss_hessians if sign > 0 or hessian.indefinite)
        roots = [(h.edge, h.probe(rng, sign).to(h.port.dtype)) for h in probed]
        pieces, grads = self._sweep(roots, reduce, entrywise)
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
    """tr R by Hutchinson's method, with a probe for each example applied to the activations."""

    name, cost = "residual", 2.5

    @functools.cached_property
    def _first_derivatives(self) -> tuple[dict[Op, Tensor | None], list[Tensor | None]]:
        def constant(grads: Any, _: Any) -> Any:
            return tuple(None if g is None else g.detach() for g in grads)

        inputs = [*(Port(op, 0).edge for op in self.by_op), *self.whole_params]
        with contextlib.ExitStack() as stack:
            # With grad enabled, the trace is to be differentiated once more.
            if not torch.is_grad_enabled():
                stack.enter_context(cheap_second_derivatives(self.graph))
            for hessian in self.loss_hessians:
                stack.enter_context(hessian.op.node.register_hook(constant))
            with torch.enable_grad():
                grads = backward(*self.graph.seeds(), inputs)
        return dict(zip(self.by_op, grads, strict=False)), grads[len(self.by_op) :]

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

    def draw(self, rng: Stream, entrywise: bool = False) -> Pieces:
        at_op, of_whole = self._first_derivatives
        probes = {
            block: block.draw(rng, wide(self.graph.params[block.parameter].new_empty(0)), entrywise)
            for block in self.blocks
        }
        roots, tangents = self._moves(probes, at_op)
        signs = [rng.signs(p.shape, p) for p in self.whole_params]
        roots += [(g, v) for g, v in zip(of_whole, signs, strict=True) if g is not None]
        roots = [(root, cotangent) for root, cotangent in roots if root.requires_grad]

        def reduce(block: WeightBlock, grads: dict[Op, Tensor]) -> Tensor:
            if entrywise:
                return block.entries(grads, probes[block])
            return block.pairings(grads, probes[block], tangents)

        pieces, products = self._sweep(roots, reduce, entrywise)
        for k, v, h in zip(self.whole, signs, products, strict=True):
            if h is not None:
                pieces.append((k, wide(v * h) if entrywise else wide(v * h).sum()))
        for block in self.blocks:
            if block.curved:
                own = block.own_curvature(at_op, entrywise)
                pieces.append(
                    (block.parameter, self._as_parameter(block, own) if entrywise else own)
                )
        return pieces


def _behind(graph: Graph, loss_hessians: Iterable[LossHessian]) -> set[Op]:
    ops = {hessian.op for hessian in loss_hessians}
    for op in reversed(graph.ops):
        if op in ops:
            ops.update(port.op for port in op.ports)
    return ops


def _division(local: HessianSplit, split: bool) -> tuple[list[LossHessian], list[Any], int]:
    """The loss Hessians that make G, those of penalties, and the parameters that R may curve."""
    if local.curvature != "hessian":
        return local.loss_hessians, [], 0
    penalties = list(filter(is_penalty, local.loss_hessians))
    curved = local.graph.curved({hessian.op for hessian in local.loss_hessians})
    if split or not curved:
        return [h for h in local.loss_hessians if h not in penalties], penalties, curved
    # A detached gradient would cut the way back from a penalty to its weight.
    penalties = [] if torch.is_grad_enabled() else penalties
    return [], penalties, local.graph.curved({hessian.op for hessian in penalties})


def _is_closed(local: HessianSplit) -> bool:
    """Whether all of the loss passes through its Hessians, which show each example's share."""
    ends = {hessian.op for hessian in local.loss_hessians}
    return all(
        op.top or op in ends or op.kind == "AccumulateGrad"
        for op in local.graph.ops
        if not op.consumers or any(consumer.top for consumer, _ in op.consumers)
    )


class Sampler:
    """The parts of one batch's curvature.

    Attributes:
        exact: Pieces of the diagonal that penalties on the weights add.
        paths: For each curved parameter's number, whether it is probed example by example.
    """

    def __init__(self, local: HessianSplit, split: bool = True) -> None:
        """Unless ``split``, a Hessian with a residual part is probed whole, as one such part."""
        self.weight, graph = local.weight, local.graph
        self._loss_hessians, penalties, curved = _division(local, split)
        self.exact: Pieces = [(h.port.op.depends.bit_length() - 1, h.curvature) for h in penalties]
        seen = functools.reduce(operator.or_, (h.port.op.depends for h in self._loss_hessians), 0)
        ignored = {hessian.op for hessian in penalties}
        if local.curvature != "hessian":
            ignored = set(graph.ops) - _behind(graph, self._loss_hessians)
        wanted = list(_bits(seen | curved))
        self._layout, blocks, self.obstacles = find_weight_blocks(
            graph, local.counts, wanted, ignored, second_order=local.curvature == "hessian"
        )
        self.paths = {k: k in blocks for k in wanted}
        self.parts: list[CurvaturePart] = []
        if seen:
            self.parts.append(GaussNewtonPart(graph, seen, blocks, self._loss_hessians))
        if curved:
            held = [*self._loss_hessians, *penalties]
            self.parts.append(ResidualPart(graph, curved, blocks, held))
        self._closed = _is_closed(local)

    def difficulty(self) -> dict[str, Tensor] | None:
        """For each part, numbers in proportion to the examples' likely variances."""
        if self._layout is None or not (
            self._closed and self._loss_hessians and all(self.paths.values())
        ):
            return None
        sizes = torch.zeros(2, self._layout.count, dtype=torch.float64, device="cpu")
        for hessian in self._loss_hessians:
            rows = self._layout.examples(hessian.port)
            with torch.no_grad():
                if rows is None or (known := hessian.difficulty()) is None:
                    return None
                sizes += torch.stack([rows.totals(x) for x in known]).cpu()
        return {GaussNewtonPart.name: sizes[0].square(), ResidualPart.name: sizes[1]}
