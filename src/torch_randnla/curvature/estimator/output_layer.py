"""The exact trace of a linear layer whose outputs go straight into the loss.

A row z = aW + b with the loss Hessian Λ adds |a|² tr Λ for W, and tr Λ for b. Probes would have
much of their variance here, where all the positions of an example push the same weights alike.
"""

from collections.abc import Collection, Mapping, Sequence

import torch
from torch import Tensor

from torch_randnla.autograd.graph import Graph, Op, Port, backward
from torch_randnla.autograd.loss_hessian import DiagonalHessian, LossHessian, SoftmaxHessian
from torch_randnla.autograd.nodes import signed
from torch_randnla.autograd.op_table import RESHAPES
from torch_randnla.autograd.weight_blocks import (
    ElementwiseBlock,
    Gradients,
    MatrixBlock,
    WeightBlock,
    gradient_products,
)
from torch_randnla.autograd.weight_uses import EmbeddingUse, LinearUse, WeightUse
from torch_randnla.core.precision import wide
from torch_randnla.core.random import Stream
from torch_randnla.curvature.estimator.parts import CurvaturePart, Pieces


def _axis_before(op: Op, axis: int) -> int | None:
    """The axis of a view's input that is this one of its output, whole. Both count from the end."""
    out, given = op.shapes[0], op.ports[0].shape
    if op.kind == "Transpose":
        first, second = (signed(op.saved(name)) % len(out) - len(out) for name in ("dim0", "dim1"))
        return {first: second, second: first}.get(axis, axis)
    if op.kind == "Permute":
        return signed(op.saved("dims")[axis]) % len(out) - len(out)
    return (
        axis
        if out[axis:] == given[axis:] or (op.kind == "Slice" and out[axis] == given[axis])
        else None
    )


def _layer_behind(hessian: LossHessian) -> Op | None:
    """The product whose rows reach this Hessian through views alone, and no other curved op."""
    port, axis = hessian.port, None
    if type(hessian) is SoftmaxHessian:
        axis = hessian.dim % len(port.shape) - len(port.shape)
    elif type(hessian) is not DiagonalHessian:
        return None
    while len({op for op, _ in port.op.consumers if not op.top}) == 1:
        op = port.op
        if op.kind in ("Mm", "Addmm"):
            return op if axis in (None, -1) else None
        if op.kind not in RESHAPES and op.kind not in ("Transpose", "Permute", "Slice"):
            return None
        if axis is not None and (axis := _axis_before(op, axis)) is None:
            return None
        port = op.ports[0]
    return None


def _use_at(block: WeightBlock, layers: Collection[Op], tied: bool) -> WeightUse | None:
    """The block's use as the matrix or the bias of one of the layers, if it has no other use.

    With ``tied``, it may also be the table of embeddings.
    """
    use, *others = [use for use in block.uses if use.op in layers] or [None]
    lookups = [other for other in block.uses if isinstance(other, EmbeddingUse) and tied]
    if use is None or others or len(lookups) + 1 < len(block.uses):
        return None
    if isinstance(block, MatrixBlock):
        return use if isinstance(use, LinearUse) else None
    is_bias = isinstance(block, ElementwiseBlock) and use.weight.shape == use.op.shapes[0][-1:]
    return use if is_bias else None


class TiedEmbedding(MatrixBlock):
    """Embeddings that are also the output layer, without that layer's own term in |g|²."""

    def norms(self, grads: Gradients) -> Tensor:
        found = []
        for _, pairs in self.in_chunks(grads, self.positions**2):
            lookups = [pair for pair in pairs if not all(x.is_floating_point() for x in pair)]
            layer = [pair for pair in pairs if all(x.is_floating_point() for x in pair)]
            total = wide(next(iter(grads.values())).new_zeros(len(pairs[0][0])))
            for lookup in lookups:
                total = total + sum(gradient_products(lookup, other) for other in lookups)
                total = total + sum(2 * gradient_products(lookup, other) for other in layer)
            found.append(total)
        return torch.cat(found)


class OutputLayerPart(CurvaturePart):
    """The output layers' own terms of G, for the parameters in ``mask``. A draw is exact.

    With ``tied`` it also takes that term of tied embeddings. Only output probes can leave it out.

    Attributes:
        rest: The blocks that hold what is left of G for each such parameter.
    """

    name = "output_layer"

    def __init__(
        self,
        graph: Graph,
        mask: int,
        blocks: Mapping[int, list[WeightBlock]],
        loss_hessians: Sequence[LossHessian],
        tied: bool,
    ) -> None:
        self._layers = {layer: h for h in loss_hessians if (layer := _layer_behind(h))}
        self._uses: dict[int, WeightUse] = {}
        self.rest: dict[int, list[WeightBlock]] = {}
        for k, block in ((k, found[0]) for k, found in blocks.items() if len(found) == 1):
            if mask >> k & 1 and (use := _use_at(block, self._layers, tied)):
                self._uses[k] = use
                if isinstance(block, MatrixBlock) and len(block.uses) > 1:
                    self.rest[k] = [TiedEmbedding(k, block.uses, block.transposed)]
        super().__init__(graph, sum(1 << k for k in self._uses), blocks, loss_hessians)

    def _row_traces(self, layer: Op) -> Tensor:
        """tr Λ for each row of the layer's output, as a column."""
        hessian, rows = self._layers[layer], layer.shapes[0][0]
        assert isinstance(hessian, SoftmaxHessian | DiagonalHessian)
        traces, port = hessian.traces(), hessian.port
        while port.op.kind in RESHAPES:
            port = port.op.ports[0]
        if port.op is not layer:
            shape = hessian.port.shape
            spread = (traces * (traces.numel() / torch.Size(shape).numel())).expand(shape)
            (found,) = backward([hessian.edge], [spread.to(port.dtype)], [Port(layer, 0).edge])
            assert found is not None
            traces = wide(found)
        return traces.reshape(rows, -1).sum(1, keepdim=True)

    def draw(self, rng: Stream, entrywise: bool = False) -> Pieces:
        assert not entrywise
        traces = {layer: self._row_traces(layer) for layer in {u.op for u in self._uses.values()}}
        pieces = []
        for k, use in self._uses.items():
            rows = traces[use.op]
            if isinstance(use, LinearUse):
                rows = rows * wide(use.input).square().sum(-1, keepdim=True)
            pieces.append((k, use.examples.totals(rows)))
        return pieces
