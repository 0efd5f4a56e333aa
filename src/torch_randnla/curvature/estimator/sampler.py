"""Dividing one batch's curvature into parts, each with the cheapest probes that are proved safe."""

import copy
import functools
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_randnla.autograd.block_search import find_weight_blocks, ops_beside
from torch_randnla.autograd.examples import ExampleAxis
from torch_randnla.autograd.loss_hessian import (
    CriterionHessian,
    DiagonalHessian,
    LossHessian,
    SoftmaxHessian,
    is_penalty,
)
from torch_randnla.curvature.estimator.output_layer import OutputLayerPart
from torch_randnla.curvature.estimator.parts import (
    CurvaturePart,
    GaussNewtonPart,
    Pieces,
    ResidualPart,
    bits,
)
from torch_randnla.curvature.estimator.swept import SweptPart
from torch_randnla.curvature.split import HessianSplit

#: The name of the part that is G and R together.
WHOLE_HESSIAN = "hessian"

#: With up to this many outputs an example, their probes are nearly exact, and soon exactly so.
_FEW_OUTPUTS = 64
#: With tied embeddings of this many tokens, the output layer has much of the work and the noise.
_LARGE_VOCABULARY = 1024
#: The loss Hessians that act on their own port alone, and draw their signs in its order.
_SELF_CONTAINED = (SoftmaxHessian, DiagonalHessian, CriterionHessian)


def _division(local: HessianSplit) -> tuple[list[LossHessian], list[DiagonalHessian], int]:
    """The loss Hessians that make G, those of penalties, and the parameters that R may curve."""
    hessians = local.loss_hessians
    if local.curvature != "hessian":
        return hessians, [], 0
    curved = local.graph.curved({hessian.op for hessian in hessians})
    if curved and torch.is_grad_enabled():
        # A gradient has to pass through the loss's slope, which R holds constant. So does the way
        # back from a penalty to its weight. All of the Hessian then counts as R.
        return [], [], local.graph.curved()
    penalties = [h for h in hessians if isinstance(h, DiagonalHessian) and is_penalty(h)]
    return [h for h in hessians if h not in penalties], penalties, curved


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

    Args:
        split: Whether G is probed in the space of the outputs, and R apart from it. Otherwise the
            same probes of the weights serve both. By default it is if R is zero, if the
            examples have few outputs, or if a large output layer is tied to the embeddings.
        apart: Whether the parameters off the per-example path get parts of their own.
        minimal: By default, split only if R is zero, so that one kind of probe does.
        entrywise: Whether the parts must serve the diagonal as well.

    Attributes:
        exact: Pieces of the diagonal that penalties on the weights add.
        obstacles: For the number of each curved parameter, the op that keeps it off the
            per-example path; None if it is on that path.
    """

    def __init__(
        self,
        local: HessianSplit,
        split: bool | None = True,
        apart: bool = False,
        minimal: bool = False,
        entrywise: bool = False,
    ) -> None:
        self._local, self._apart, self.weight, graph = local, apart, local.weight, local.graph
        self.loss, self._second_order = local.loss, local.curvature == "hessian"
        self._loss_hessians, self._penalties, self._curved = _division(local)
        self.exact: Pieces = [
            (h.port.op.depends.bit_length() - 1, h.curvature) for h in self._penalties
        ]
        self._seen = functools.reduce(
            operator.or_, (h.port.op.depends for h in self._loss_hessians), 0
        )
        ignored = {hessian.op for hessian in self._penalties}
        if not self._second_order:
            ignored = ops_beside(graph, (hessian.op for hessian in self._loss_hessians))
        wanted = list(bits(self._seen | self._curved))
        self._layout, self._blocks, obstacles = find_weight_blocks(
            graph, local.counts, wanted, ignored, self._second_order
        )
        self.obstacles = {k: obstacles.get(k) for k in wanted}
        self._knows_output_layer = not (entrywise or torch.is_grad_enabled())
        self._divide(self._splits_by_default(minimal) if split is None else split)

    @property
    def is_coupled(self) -> bool:
        """Whether some parameter has one probe for the whole batch."""
        return any(self.obstacles.values())

    def _splits_by_default(self, minimal: bool) -> bool:
        if minimal or not self._curved or self._layout is None:
            return not self._curved
        tied = self._output_layer(tied=True).rest.values()
        if any(max(block.weight.shape) >= _LARGE_VOCABULARY for (block,) in tied):
            return True
        return sum(h.signs() for h in self._loss_hessians) <= _FEW_OUTPUTS * self._layout.count

    def _output_layer(self, tied: bool) -> OutputLayerPart:
        mask = (self._seen if tied else self._seen & ~self._curved) * self._knows_output_layer
        return OutputLayerPart(self._local.graph, mask, self._blocks, self._loss_hessians, tied)

    def _can_sweep(self) -> bool:
        contained = all(type(hessian) in _SELF_CONTAINED for hessian in self._loss_hessians)
        return not torch.is_grad_enabled() and (self._second_order or contained)

    def _is_batch_first(self, hessian: LossHessian) -> bool:
        rows, shape = self._layout and self._layout.examples(hessian.port), hessian.port.shape
        if not isinstance(rows, ExampleAxis) or type(hessian) not in _SELF_CONTAINED:
            return False
        along = isinstance(hessian, SoftmaxHessian) and hessian.dim % len(shape) == 0
        return rows.axis == 0 and rows.run * rows.count == shape[0] and not along

    def _masks(self, mask: int) -> list[int]:
        fast = sum(1 << k for k in self._blocks) & mask
        return [m for m in ((fast, mask & ~fast) if self._apart else (mask,)) if m]

    def _of_weights(self, mask: int, held: Sequence[LossHessian], name: str) -> list[CurvaturePart]:
        graph, examples = self._local.graph, self._layout.examples if self._layout else None
        parts: list[CurvaturePart] = []
        for own in self._masks(mask):
            if self._can_sweep():
                parts.append(SweptPart(graph, own, self._blocks, held, examples, name))
            else:
                parts.append(ResidualPart(graph, own, self._blocks, held))
        return parts

    def _divide(self, split: bool) -> None:
        self.split = split or not (self._curved or self._can_sweep())
        known = self._output_layer(tied=self.split)
        seen = self._seen & ~known.mask | sum(1 << k for k in known.rest)
        self.parts: list[CurvaturePart] = []
        if self.split:
            graph, blocks = self._local.graph, self._blocks | known.rest
            for mask in self._masks(seen):
                part = GaussNewtonPart(graph, mask, blocks, self._loss_hessians)
                part.batch_first = all(map(self._is_batch_first, self._loss_hessians))
                self.parts.append(part)
            held = [*self._loss_hessians, *self._penalties]
            self.parts += self._of_weights(self._curved, held, ResidualPart.name)
        elif self._second_order:
            self.parts = self._of_weights(seen | self._curved, self._penalties, WHOLE_HESSIAN)
        else:
            self.parts = self._of_weights(seen, self._loss_hessians, GaussNewtonPart.name)
        self.parts += [known] if known.mask else []

    @property
    def sweeps(self) -> bool:
        return any(isinstance(part, SweptPart) for part in self.parts)

    def stop_sweeping(self) -> None:
        self.parts = [p.by_backward_passes() if isinstance(p, SweptPart) else p for p in self.parts]

    def other_way(self) -> "Sampler | None":
        """The same curvature with the opposite ``split``, if that is another way to probe it."""
        if not (self._seen and self._can_sweep()):
            return None
        other = copy.copy(self)
        other._divide(not self.split)
        return other

    def difficulty(self) -> dict[str, Tensor] | None:
        """For each part, numbers in proportion to the examples' likely variances."""
        if self._layout is None or not self._loss_hessians or not _is_closed(self._local):
            return None
        sizes = torch.zeros(2, self._layout.count, dtype=torch.float64, device="cpu")
        for hessian in self._loss_hessians:
            rows = self._layout.examples(hessian.port)
            with torch.no_grad():
                if rows is None or (known := hessian.difficulty()) is None:
                    return None
                sizes += torch.stack([rows.totals(x) for x in known]).cpu()
        gauss_newton, residual = sizes[0].square(), sizes[1]
        return {
            GaussNewtonPart.name: gauss_newton,
            ResidualPart.name: residual,
            WHOLE_HESSIAN: gauss_newton + residual,
        }
