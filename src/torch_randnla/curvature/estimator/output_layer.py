"""The exact trace of a linear layer whose outputs go straight into the loss.

A row z = aW + b with the loss Hessian Λ adds |a|² tr Λ for W, and tr Λ for b. Probes would have
much of their variance here, where all the positions of an example push the same weights alike.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_randnla.autograd.graph import Graph, Op, Port, backward
from torch_randnla.autograd.loss_hessian import DiagonalHessian, LossHessian, SoftmaxHessian
from torch_randnla.autograd.nodes import signed
from torch_randnla.autograd.op_table import RESHAPES
from torch_randnla.autograd.weight_blocks import ElementwiseBlock, MatrixBlock, WeightBlock
from torch_randnla.autograd.weight_uses import LinearUse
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


def _is_own(block: WeightBlock, layer: Op) -> bool:
    """Whether the block is the layer's matrix or its bias, and is used nowhere else."""
    use = block.uses[0]
    if len(block.uses) > 1 or use.op is not layer:
        return False
    if isinstance(block, MatrixBlock):
        return isinstance(use, LinearUse)
    return isinstance(block, ElementwiseBlock) and use.weight.shape == layer.shapes[0][-1:]


class OutputLayerPart(CurvaturePart):
    """G for the parameters in ``mask`` that belong to such layers. A draw is the exact trace."""

    name = "output_layer"

    def __init__(
        self,
        graph: Graph,
        mask: int,
        blocks: Mapping[int, list[WeightBlock]],
        loss_hessians: Sequence[LossHessian],
    ) -> None:
        self._layers = {layer: h for h in loss_hessians if (layer := _layer_behind(h))}
        own = (
            k
            for k, found in blocks.items()
            if len(found) == 1 and any(_is_own(found[0], layer) for layer in self._layers)
        )
        super().__init__(graph, mask & sum(1 << k for k in own), blocks, loss_hessians)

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
        traces, pieces = {layer: self._row_traces(layer) for layer in self.by_op}, []
        for block in self.blocks:
            use = block.uses[0]
            rows = traces[use.op]
            if isinstance(use, LinearUse):
                rows = rows * wide(use.input).square().sum(-1, keepdim=True)
            pieces.append((block.parameter, use.examples.totals(rows)))
        return pieces
