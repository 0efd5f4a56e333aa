"""The places where one weight is applied to every example.

Each knows, from what its op saved, every example's gradient for the weight, and the change in its
output if each example moved the weight in a direction of its own.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_randnla.autograd.example_axis import ExampleAxis
from torch_randnla.autograd.graph import Op, Port
from torch_randnla.autograd.nodes import signed
from torch_randnla.autograd.op_table import (
    BATCH_NORMS,
    MATMULS,
    RESHAPES,
    TRANSPOSES,
)
from torch_randnla.core.precision import wide

#: Temporaries stay near the size of a core's cache on a CPU, and fill a GPU.
_CHUNK_ENTRIES = {"cpu": 1 << 19}
#: With fewer channels than this, patches are copied faster along the image's rows.
_LONG_RUN = 4


def chunks(count: int, entries: int, device: torch.device) -> Iterator[slice]:
    """Slices of ``count`` examples, for a temporary with so many entries for each."""
    step = max(1, _CHUNK_ENTRIES.get(device.type, 1 << 25) // max(entries, 1))
    return (slice(start, start + step) for start in range(0, count, step))


class Flips(NamedTuple):
    """Example i moves a weight matrix along diag(left[i]) · shared · diag(right[i])."""

    left: Tensor
    shared: Tensor
    right: Tensor

    @property
    def T(self) -> "Flips":
        return Flips(self.right, self.shared.T, self.left)


class WeightUse:
    """An op that takes a weight in ``slot``, and whose output has these ``examples``."""

    def __init__(self, op: Op, slot: int, examples: ExampleAxis) -> None:
        weight = op.inputs[slot]
        assert weight is not None
        self.op, self.slot, self.examples, self.weight = op, slot, examples, weight

    def feeds_on(self, parameter: int) -> bool:
        """Whether what the weight multiplies depends on this parameter bit."""
        pair = [slot for slot, _ in self.op.record.factors] or [0, 1]
        multiplies = self.op.kind not in ("Add", "Sub", "Expand", "Embedding") and self.slot in pair
        return multiplies and bool(self.op.behind(sum(pair) - self.slot) & parameter)


class MatrixUse(WeightUse):
    """A use at which an example's gradient is a sum of outer products, one for each position."""

    #: The weight as a matrix, the positions of one example, and the blocks along the first axis.
    shape: tuple[int, int]
    positions: int
    groups = 1

    def factors(self, g: Tensor, part: slice) -> tuple[Tensor, Tensor]:
        """L and R of shape (examples, groups, positions, ·), for gradients L'R.

        An integer L holds the places of the ones in one-hot rows, and has no last axis.
        """
        raise NotImplementedError

    def tangent(self, flips: Flips) -> Tensor:
        raise NotImplementedError

    def as_weight(self, matrix: Tensor) -> Tensor:
        """A matrix of `shape`, or a stack of them, in the order of the weight's own entries."""
        return matrix.reshape(-1, *self.weight.shape[1:])

    def _by_position(self, x: Tensor, part: slice) -> Tensor:
        return wide(self.examples.split(x)[part].reshape(-1, 1, self.positions, x.shape[-1]))

    def _as_output(self, x: Tensor) -> Tensor:
        """From (examples, positions, features) to the op's own layout."""
        shape, axis = self.op.shapes[0], self.examples.axis
        return self.examples.join(
            x.view(len(x), *shape[:axis], -1, self.examples.run, *shape[axis + 1 :])
        )


class LinearUse(MatrixUse):
    """z = aW: a linear layer, however it was written."""

    def __init__(self, op: Op, slot: int, examples: ExampleAxis) -> None:
        super().__init__(op, slot, examples)
        self.input: Tensor = op.factor(0)
        self.shape = (self.weight.shape[-2], self.weight.shape[-1])
        self.positions = op.shapes[0][-2] // examples.count

    def factors(self, g: Tensor, part: slice) -> tuple[Tensor, Tensor]:
        return self._by_position(self.input, part), self._by_position(g, part)

    def tangent(self, flips: Flips) -> Tensor:
        a = self._by_position(self.input, slice(None))[:, 0] * flips.left[:, None]
        return self._as_output((a @ flips.shared).mul_(flips.right[:, None]))

    def isotropic_tangent(self, signs: Tensor) -> Tensor:
        """At a single position, |a|·signs has the same covariance and less variance."""
        a = self._by_position(self.input, slice(None))[:, 0]
        return self._as_output(torch.linalg.vector_norm(a, dim=2, keepdim=True) * signs[:, None])


class EmbeddingUse(MatrixUse):
    """z = W[ids]."""

    def __init__(self, op: Op, slot: int, examples: ExampleAxis) -> None:
        super().__init__(op, slot, examples)
        self.ids = examples.split(op.saved("indices")).reshape(examples.count, -1).long()
        self.kept = self.ids != signed(op.saved("padding_idx"))
        self.shape = (self.weight.shape[0], self.weight.shape[1])
        self.positions = self.ids.shape[1]

    def factors(self, g: Tensor, part: slice) -> tuple[Tensor, Tensor]:
        return self.ids[part, None], self._by_position(g, part) * self.kept[part, None, :, None]

    def tangent(self, flips: Flips) -> Tensor:
        left = flips.left.gather(1, self.ids) * self.kept
        return self._as_output(flips.shared[self.ids] * left[..., None] * flips.right[:, None])


class ConvolutionUse(MatrixUse):
    """A convolution or its transpose, which is a product with patches."""

    def __init__(self, op: Op, slot: int, examples: ExampleAxis) -> None:
        super().__init__(op, slot, examples)
        self.input: Tensor = op.saved("input")
        self.groups, self.transposed = op.saved("groups"), op.saved("transposed")
        self.kernel = self.weight.shape[2:]
        self.stride, self.padding, self.dilation, self.extra = (
            tuple(op.saved(name)) * (len(self.kernel) // len(op.saved(name)))
            for name in ("stride", "padding", "dilation", "output_padding")
        )
        self.shape = (self.weight.shape[0], math.prod(self.weight.shape[1:]))
        coarse = self.input.shape if self.transposed else op.shapes[0]
        self.positions = coarse[0] // examples.count * math.prod(coarse[2:])

    def _frames(self, x: Tensor, part: slice) -> Tensor:
        """(examples, groups, frames, *space, channels), for an example of several frames."""
        x = self.examples.split(x)[part].flatten(1, 2).unflatten(2, (self.groups, -1))
        return wide(x.movedim((2, 3), (1, -1)))

    def factors(self, g: Tensor, part: slice) -> tuple[Tensor, Tensor]:
        """A patch has its channels last, so that it is copied in long runs."""
        coarse, fine = (self.input, g) if self.transposed else (g, self.input)
        coarse, patches = self._frames(coarse, part), self._frames(fine, part)
        if any(self.padding):
            patches = F.pad(patches, [0, 0, *(p for p in self.padding[::-1] for _ in range(2))])
        patches, rank = patches.contiguous(), len(self.kernel)
        for k, size in enumerate(self.kernel):
            patches = patches.unfold(3 + k, (size - 1) * self.dilation[k] + 1, self.stride[k])
            patches = patches.narrow(3 + k, 0, coarse.shape[3 + k])[..., :: self.dilation[k]]
        patches, front = patches.movedim(3 + rank, -1), (len(coarse), self.groups)
        coarse = coarse.reshape(*front, self.positions, -1)
        if patches.shape[-1] >= _LONG_RUN:
            return coarse, patches.reshape(*front, self.positions, -1)
        patches = patches.movedim(tuple(range(-1 - rank, 0)), tuple(range(2, 3 + rank)))
        return coarse, patches.reshape(*front, -1, self.positions).mT

    def as_weight(self, matrix: Tensor) -> Tensor:
        return matrix.reshape(-1, *self.kernel, self.weight.shape[1]).movedim(-1, 1)

    def tangent(self, flips: Flips) -> Tensor:
        parts = []
        for part in chunks(self.examples.count, flips.shared.numel() // 8, self.input.device):
            kernels = flips.left[part, :, None] * flips.shared * flips.right[part, None]
            x = wide(self.examples.split(self.input)[part].flatten(1, 2))
            z = torch.convolution(
                x.transpose(0, 1).flatten(1, 2),
                self.as_weight(kernels),
                None,
                self.stride,
                self.padding,
                self.dilation,
                self.transposed,
                self.extra,
                self.groups * len(x),
            )
            parts.append(z.unflatten(1, (len(x), -1)).transpose(0, 1))
        return self.examples.join(torch.cat(parts).unflatten(1, (-1, self.examples.run)))


class ElementwiseUse(WeightUse):
    """z = m∘w with w broadcast over the examples: a bias, a norm's gain, a position code."""

    def __init__(self, op: Op, slot: int, examples: ExampleAxis, shape: tuple[int, ...]) -> None:
        super().__init__(op, slot, examples)
        #: The weight's shape against `ExampleAxis.split` of the output.
        self.shape = (examples.count, *shape[: examples.axis], 1, *shape[examples.axis :])
        self._standardized: Tensor | None = None

    def multiplier(self) -> Tensor | float:
        op, slot = self.op, self.slot
        if self._standardized is not None:
            return self._standardized
        if op.kind == "Mul":
            return wide(op.factor(1 - slot))
        if op.kind in ("Add", "Sub") and slot == 1:
            return float(op.saved("alpha")) * (1 if op.kind == "Add" else -1)
        if slot != 1:
            return 1.0
        x, mean, scale = wide(op.saved("input")), op.saved("result1"), op.saved("result2")
        if op.kind == "NativeLayerNorm":
            self._standardized = (x - mean) * scale
            return self._standardized
        if op.kind == "NativeGroupNorm":
            return ((x.reshape(*mean.shape, -1) - mean[..., None]) * scale[..., None]).view(x.shape)
        if not op.saved("training"):
            variance = op.saved("running_var") + op.saved("eps" if op.has("eps") else "epsilon")
            mean, scale = op.saved("running_mean"), variance.rsqrt()
        channels = (-1, *[1] * (x.ndim - 2))
        return (x - mean.view(channels)).mul_(scale.view(channels))

    def _scaled(self, x: Tensor) -> Tensor:
        m = self.multiplier()
        return x * m if isinstance(m, Tensor) or m != 1 else x

    def gradients(self, g: Tensor) -> Tensor:
        """(examples, entries of the weight)."""
        return self.examples.split(self._scaled(wide(g))).sum_to_size(self.shape).flatten(1)

    def tangent(self, directions: Tensor) -> Tensor:
        axis, size = self.examples.axis, list(self.shape)
        size[axis + 1] = self.op.shapes[0][axis] // (self.examples.count * self.examples.run)
        size[axis + 2] = self.examples.run
        return self._scaled(self.examples.join(directions.view(self.shape).expand(size)))


def is_reshape(op: Op) -> bool:
    """Whether the op's output holds the entries of its input in the same order."""
    if op.kind == "Expand":
        return math.prod(op.shapes[0]) == math.prod(op.ports[0].shape)
    return op.kind in RESHAPES


def _swaps_axes(op: Op) -> bool:
    if op.kind == "Permute":
        return op.saved("dims")[0] % 2 == 1
    return op.kind == "T" or (op.saved("dim0") + op.saved("dim1")) % 2 == 1


class Consumer(NamedTuple):
    """An op that takes a weight in ``slot``, perhaps reshaped, or as a ``transposed`` matrix."""

    op: Op
    slot: int
    transposed: bool


def consumers_behind_views(
    port: Port, skip: Callable[[Op], bool], transposed: tuple[int, ...] | None = None
) -> Iterator[Consumer | None]:
    """The ops that take a weight, found through reshapes and the transposes of a matrix.

    None stands for one that takes the entries in another order, or for the end of the graph.
    ``transposed`` is the shape into which an earlier op has transposed the weight.
    """
    if not port.op.consumers:
        yield None
    for op, slot in port.op.consumers:
        if op.inputs[slot] != port or skip(op):
            continue
        out, of_matrix = Port(op, 0), op.kind in TRANSPOSES and len(port.shape) == 2
        if is_reshape(op) or (of_matrix and not _swaps_axes(op)):
            yield from consumers_behind_views(out, skip, transposed)
        elif transposed not in (None, port.shape[-2:]):
            yield None
        elif of_matrix:
            yield from consumers_behind_views(out, skip, None if transposed else out.shape)
        else:
            yield Consumer(op, slot, transposed is not None)


def _broadcast_shape(op: Op, slot: int, weight: Port) -> tuple[int, ...] | None:
    """The weight's shape against the output, if it enters elementwise."""
    rank = len(op.shapes[0])
    by_channel = op.kind in BATCH_NORMS or op.kind == "NativeGroupNorm"
    if (by_channel and slot > 0) or (op.kind == "Convolution" and slot == 2):
        return (1, *weight.shape, *[1] * (rank - 2))
    if (
        op.kind in ("Add", "Sub", "Mul", "Expand")
        or (op.kind == "NativeLayerNorm" and slot > 0)
        or (op.kind in ("Addmm", "Baddbmm") and slot == 0 and op.saved("beta") == 1)
    ):
        return (*[1] * (rank - len(weight.shape)), *weight.shape)
    return None


def find_use(op: Op, slot: int, examples: ExampleAxis | None) -> WeightUse | None:
    """How ``op``, whose output has these examples, uses the weight in ``slot``, if known."""
    weight = op.inputs[slot]
    if examples is None or weight is None or Port(op, 0).dtype.is_complex:
        return None
    out = op.shapes[0]
    if op.kind in MATMULS and slot == op.record.factors[1][0]:
        plain = op.coefficient() == 1 and math.prod(out[:-2]) == 1
        return LinearUse(op, slot, examples) if plain and examples.axis == len(out) - 2 else None
    if op.kind == "Convolution" and slot == 1:
        return ConvolutionUse(op, slot, examples) if examples.axis == 0 else None
    if op.kind == "Embedding":
        plain = not (op.saved("sparse") or op.saved("scale_grad_by_freq"))
        return EmbeddingUse(op, slot, examples) if plain and examples.axis < len(out) - 1 else None
    shape = _broadcast_shape(op, slot, weight)
    if shape is None or shape[examples.axis] != 1:
        return None
    return ElementwiseUse(op, slot, examples, shape)


def outer_products(left: Tensor, right: Tensor, shape: tuple[int, int]) -> Tensor:
    """Each example's gradient, as a matrix of this shape."""
    if not right.is_floating_point():
        return outer_products(right, left, shape[::-1]).mT
    if left.is_floating_point():
        return (left.mT @ right).flatten(1, 2)
    places = left[:, 0, :, None].expand_as(right[:, 0])
    return right.new_zeros(len(right), *shape).scatter_add_(1, places, right[:, 0])
