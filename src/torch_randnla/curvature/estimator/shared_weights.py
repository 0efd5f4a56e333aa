"""The second-order term of a weight that is used again on something that it has already moved.

If the probe V has given the use's input the tangent t, the term is 2 g·(Vt), with g the loss's
gradient at the use's output. The other weights' probes have a part in t, but would add only noise.
So the term is found apart from the sweep, by a backward pass of 2V'g that only the shared weights
receive. Each class gives the root of that pass and its cotangent.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.examples import ExampleAxis
from torch_randnla.autograd.graph import Port
from torch_randnla.autograd.weight_blocks import MatrixBlock, WeightBlock
from torch_randnla.autograd.weight_uses import EmbeddingUse, LinearUse, WeightUse
from torch_randnla.core.precision import wide
from torch_randnla.curvature.estimator.probes import BlockProbe


def multiplied_by(use: WeightUse) -> Port:
    """The input that the weight multiplies."""
    # A norm has its input and its gain in the first two slots.
    slots = [slot for slot, _ in use.op.record.factors] or [0, 1]
    port = use.op.inputs[sum(slots) - use.slot]
    assert port is not None
    return port


class SharedWeight:
    """Any such use, by differentiating its tangent."""

    def __init__(self, block: WeightBlock, use: WeightUse, g: Tensor) -> None:
        self.block, self.use, self._twice = block, use, 2 * wide(g)

    def root(self, probe: BlockProbe) -> tuple[Any, Tensor]:
        with torch.enable_grad():
            return probe.tangent(self.use).expand(self._twice.shape), self._twice


class TiedOutput:
    """An output layer that shares its weight with the embeddings ``lookups``.

    Only the rows of V for an example's own tokens have moved the input. The others add nothing
    but variance, and leaving them out saves a product with the whole vocabulary.
    """

    def __init__(
        self, block: WeightBlock, use: WeightUse, g: Tensor, lookups: Sequence[EmbeddingUse]
    ) -> None:
        self.block, self.use, self._lookups = block, use, lookups
        ids = torch.cat([lookup.ids for lookup in lookups], dim=1)[:, None]
        rows = use.examples.split(g).reshape(len(ids), -1, g.shape[-1])
        # A token that occurs several times is still one row of V.
        repeats = (ids.mT == ids).sum(1, keepdim=True)
        self._twice = 2 * wide(rows.gather(2, ids.expand(-1, rows.shape[1], -1))) / repeats

    @staticmethod
    def applies(block: WeightBlock, use: WeightUse, others: Sequence[WeightUse]) -> bool:
        """Whether ``others``, the block's other uses, are a few plain lookups."""
        lookups = [
            other
            for other in others
            if isinstance(other, EmbeddingUse) and isinstance(other.examples, ExampleAxis)
        ]
        if not isinstance(use, LinearUse) or not lookups or len(lookups) < len(others):
            return False
        rows, columns = lookups[0].shape
        last = all(lookup.op.shapes[0][-1] == columns for lookup in lookups)
        transposed = block.transposed if isinstance(block, MatrixBlock) else ()
        turned = all((use in transposed) != (lookup in transposed) for lookup in lookups)
        return last and turned and sum(lookup.positions for lookup in lookups) < 2 * rows

    def root(self, probe: BlockProbe) -> tuple[Any, Tensor]:
        examples, port = self.use.examples, multiplied_by(self.use)
        *front, _, width = port.shape
        moves = (x.examples.split(probe.tangent(x)) for x in self._lookups)
        slope = self._twice @ torch.cat([x.reshape(len(x), -1, width) for x in moves], dim=1)
        slope = examples.join(slope.view(len(slope), *front, -1, examples.run, width))
        return port.edge, slope.to(port.dtype)
