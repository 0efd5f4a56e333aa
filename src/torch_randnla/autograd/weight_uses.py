"""The places where one weight is applied to every example.

Each knows, from what its op saved, every example's gradient for the weight, and the change in its
output if each example moved the weight in a direction of its own.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_randnla.autograd.examples import ExampleAxis, ExampleRows, Examples, Rows, Shape, numbers
from torch_randnla.autograd.graph import Op, Port, filled
from torch_randnla.autograd.nodes import signed
from torch_randnla.autograd.op_table import (
    COPIES,
)
from torch_randnla.core.precision import wide

#: Temporaries stay near the size of a core's cache on a CPU, and fill a GPU.
_CHUNK_ENTRIES = {"cpu": 1 << 19}
#: With fewer channels than this, patches are copied faster along the image's rows.
_LONG_RUN = 4
#: Further elementwise ops that may take a weight. Only a divisor enters one of them nonlinearly.
SLOPED = ("Div", "Addcmul", "Lerp", "PreluKernel", "Where", "Maximum", "Minimum")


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

    def __init__(self, op: Op, slot: int, examples: Any) -> None:
        weight = op.inputs[slot]
        assert weight is not None
        self.op, self.slot, self.examples, self.weight = op, slot, examples, weight

    @property
    def divides(self) -> bool:
        """Whether the weight is a divisor. Every other use is linear in its weight."""
        return self.op.kind == "Div" and self.slot == 1

    def feeds_on(self, parameter: int) -> bool:
        """Whether what the weight multiplies depends on this parameter bit."""
        pair = [slot for slot, _ in self.op.record.factors] or [0, 1]
        if self.op.kind == "Lerp":
            return any(self.op.behind(k) & parameter for k in ((0, 1) if self.slot == 2 else (2,)))
        multiplies = not self.op.record.linear and self.slot in pair
        return multiplies and bool(self.op.behind(sum(pair) - self.slot) & parameter)

    def gradients(self, g: Tensor) -> Tensor:
        """Each example's gradient, as (examples, entries of the weight)."""
        raise NotImplementedError

    def tangent_along(self, directions: Tensor) -> Tensor:
        """The change in the output for directions of shape (examples, entries of the weight)."""
        raise NotImplementedError


class MatrixUse(WeightUse):
    """A use at which an example's gradient is a sum of outer products, one for each position."""

    #: The weight as a matrix, the positions of one example, and the blocks along the first axis.
    shape: tuple[int, int]
    positions: int
    groups = 1
    #: Whether the left factor holds places.
    one_hot = False
    #: Whether the left factor is the op's input, and the right one the gradient at its output.
    input_on_left = True

    def factors(self, g: Tensor, part: slice) -> tuple[Tensor, Tensor]:
        """L and R of shape (examples, groups, positions, ·), for gradients L'R.

        An integer L holds the places of the ones in one-hot rows, and has no last axis.
        """
        raise NotImplementedError

    def tangent(self, flips: Flips) -> Tensor:
        raise NotImplementedError

    def squared_norms(self, g: Tensor) -> Tensor | None:
        """The squared norm of each example's gradient, if there is a shortcut to it."""
        return None

    def gradients(self, g: Tensor) -> Tensor:
        matrices = outer_products(*self.factors(g, slice(None)), self.shape)
        return self.as_weight(matrices).reshape(len(matrices), -1)

    def as_weight(self, matrix: Tensor) -> Tensor:
        """A matrix of `shape`, or a stack of them, in the order of the weight's own entries."""
        return matrix.reshape(-1, *self.weight.shape[1:])

    def column_axes(self) -> list[int]:
        """The weight's axes that make up the columns of the matrix, the outermost first."""
        sizes = self.weight.shape
        first = next(k for k in range(len(sizes) + 1) if math.prod(sizes[k:]) == self.shape[1])
        return list(range(first, len(sizes)))

    def as_matrix(self, weight: Tensor) -> Tensor:
        """The inverse of `as_weight`, for one weight."""
        last = self.column_axes()
        order = [axis for axis in range(len(self.weight.shape)) if axis not in last] + last
        return weight.reshape(self.weight.shape).permute(order).reshape(self.shape)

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

    def tangent_along(self, directions: Tensor) -> Tensor:
        a = self._by_position(self.input, slice(None))[:, 0]
        return self._as_output(a @ directions.view(-1, *self.shape))

    def isotropic_tangent(self, signs: Tensor) -> Tensor:
        """At a single position, |a|·signs has the same covariance and less variance."""
        a = self._by_position(self.input, slice(None))[:, 0]
        return self._as_output(torch.linalg.vector_norm(a, dim=2, keepdim=True) * signs[:, None])


class ProductUse(MatrixUse):
    """Any other dense product with a weight.

    The rows may be routed or packed, the weight may stand on the left, and it may be a vector or a
    stack of matrices, one for each expert.
    """

    def __init__(self, op: Op, slot: int, examples: Examples, owners: Tensor) -> None:
        """``owners`` has those of the rows that are multiplied, as (groups, rows)."""
        super().__init__(op, slot, examples)
        self._on_left = slot == op.record.factors[0][0]
        self.input_on_left = not self._on_left
        self._data = data = op.factor(int(self._on_left))
        self.groups, columns = len(owners), self.weight.shape[-1] if op.kind != "Mv" else 1
        self.shape = (math.prod(self.weight.shape) // columns, columns)
        self._owners = self._cells = owners.clamp_min(0).to(data.device)
        rows = examples.along(0, op.shapes[0]) if op.kind != "Mv" else None
        if not isinstance(rows, ExampleRows) or len(op.shapes[0]) > 2 or self._on_left:
            # A cell holds the rows of one example in one group.
            cells = (owners * self.groups + numbers(self.groups)[:, None]).where(
                owners >= 0, owners
            )
            rows = ExampleRows(cells.reshape(-1, 1), examples.count * self.groups, 0)
            self._cells = cells.clamp_min(0).to(data.device)
        self._rows, self.positions = rows, rows.run

    @property
    def _input(self) -> Tensor:
        """The rows that are multiplied. A view that was taken without grad mode has no graph."""
        return (self._data.mT if self._on_left else self._data).reshape(*self._cells.shape, -1)

    def _by_position(self, x: Tensor, part: slice) -> Tensor:
        rows = self._rows.split(wide(x).reshape(self._cells.numel(), -1))
        return rows.view(-1, self.groups, self.positions, rows.shape[-1])[part]

    def _as_output(self, x: Tensor) -> Tensor:
        x = x.view(*self._cells.shape, -1)
        return (x.mT if self._on_left else x).reshape(self.op.shapes[0])

    def factors(self, g: Tensor, part: slice) -> tuple[Tensor, Tensor]:
        a = self._by_position(self._input, part)
        if self._on_left:
            return self._by_position(g.mT, part), a
        return a, self._by_position(g, part)

    def tangent(self, flips: Flips) -> Tensor:
        shared = flips.shared.reshape(self.groups, -1, self.shape[1])
        first = F.embedding(self._cells, flips.left.reshape(-1, shared.shape[1]))
        last = F.embedding(self._owners, flips.right)
        if self._on_left:
            first, shared, last = last, shared.mT, first
        return self._as_output(((wide(self._input) * first) @ shared).mul_(last))

    def tangent_along(self, directions: Tensor) -> Tensor:
        matrices = directions.view(len(directions), self.groups, -1, self.shape[1])
        z = self._by_position(self._input, slice(None)) @ (
            matrices.mT if self._on_left else matrices
        )
        return self._as_output(self._rows.join(z.flatten(0, 1)[:, None]))


class SparseUse(MatrixUse):
    """z = aW for a sparse a. Each of its nonzeros is a position, as a token is in an embedding."""

    one_hot = True

    def __init__(self, op: Op, slot: int, examples: Examples, owners: Tensor) -> None:
        """``owners`` has those of the rows of a."""
        super().__init__(op, slot, examples)
        data = op.factor(0).detach().to_sparse_coo().coalesce()
        self._row, self._column = data.indices()
        self._values, self.shape = wide(data.values()), (data.shape[1], op.shapes[0][1])
        self._nonzeros = ExampleRows(owners[self._row.cpu()], examples.count, 0)
        self.positions = self._nonzeros.run
        self._owners = owners.clamp_min(0).to(data.device)
        self._one_row_each = len(owners.unique()) == len(owners)

    def factors(self, g: Tensor, part: slice) -> tuple[Tensor, Tensor]:
        right = wide(g)[self._row] * self._values[:, None]
        return self._nonzeros.split(self._column)[part], self._nonzeros.split(right)[part]

    def squared_norms(self, g: Tensor) -> Tensor | None:
        if not self._one_row_each:
            return None
        return self._nonzeros.totals(self._values.square()) * self.examples.totals(wide(g).square())

    def _summed(self, terms: Tensor, values: Tensor) -> Tensor:
        return terms.new_zeros(self.op.shapes[0]).index_add_(0, self._row, terms * values[:, None])

    def tangent(self, flips: Flips) -> Tensor:
        values = self._values * flips.left[self._owners[self._row], self._column]
        return self._summed(flips.shared[self._column], values) * flips.right[self._owners]

    def tangent_along(self, directions: Tensor) -> Tensor:
        rows = directions.view(-1, *self.shape)[self._owners[self._row], self._column]
        return self._summed(rows, self._values)


class EmbeddingUse(MatrixUse):
    """z = W[ids]."""

    one_hot = True

    def __init__(self, op: Op, slot: int, examples: Rows, ids: Tensor) -> None:
        super().__init__(op, slot, examples)
        self.shape = (self.weight.shape[0], math.prod(self.weight.shape[1:]))
        self.ids = examples.split(ids).reshape(examples.count, -1).long() % self.shape[0]
        self.kept = self.ids != (signed(op.saved("padding_idx")) if op.has("padding_idx") else -1)
        self.positions, self._rank = self.ids.shape[1], ids.ndim

    def factors(self, g: Tensor, part: slice) -> tuple[Tensor, Tensor]:
        rows = self._by_position(g.flatten(self._rank), part)
        return self.ids[part, None], rows * self.kept[part, None, :, None]

    def tangent(self, flips: Flips) -> Tensor:
        left = flips.left.gather(1, self.ids) * self.kept
        return self._as_output(flips.shared[self.ids] * left[..., None] * flips.right[:, None])

    def tangent_along(self, directions: Tensor) -> Tensor:
        rows = directions.view(-1, *self.shape).take_along_dim(self.ids[..., None], 1)
        return self._as_output(rows * self.kept[..., None])


class ConvolutionUse(MatrixUse):
    """A convolution or its transpose, which is a product with patches."""

    def __init__(self, op: Op, slot: int, examples: Rows) -> None:
        super().__init__(op, slot, examples)
        self.input: Tensor = op.saved("input")
        self.groups, self.transposed = op.saved("groups"), op.saved("transposed")
        self.input_on_left = self.transposed
        self.kernel = self.weight.shape[2:]
        self.stride, self.padding, self.dilation, self.extra = (
            tuple(op.saved(name)) * (len(self.kernel) // len(op.saved(name)))
            for name in ("stride", "padding", "dilation", "output_padding")
        )
        self.shape = (self.weight.shape[0], math.prod(self.weight.shape[1:]))
        coarse = self.input.shape if self.transposed else op.shapes[0]
        self.positions = examples.share(coarse) * math.prod(coarse[2:])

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

    def column_axes(self) -> list[int]:
        return [*range(2, len(self.weight.shape)), 1]

    def tangent(self, flips: Flips) -> Tensor:
        left, shared, right = flips
        return self._convolved(lambda i: self.as_weight(left[i, :, None] * shared * right[i, None]))

    def tangent_along(self, directions: Tensor) -> Tensor:
        return self._convolved(lambda part: directions[part].reshape(-1, *self.weight.shape[1:]))

    def _convolved(self, kernels: Callable[[slice], Tensor]) -> Tensor:
        """The output if each example has kernels of its own."""
        parts, inputs = [], self.examples.split(self.input)
        for part in chunks(self.examples.count, math.prod(self.shape) // 8, self.input.device):
            x = wide(inputs[part].flatten(1, 2))
            z = torch.convolution(
                x.transpose(0, 1).flatten(1, 2),
                kernels(part),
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


def _standardized(op: Op) -> Tensor:
    """A layer norm's standardized input, with its graph. The saved statistics have none."""
    x, axes = wide(op.saved("input")), tuple(range(-len(op.saved("normalized_shape")), 0))
    centred = x - x.mean(axes, keepdim=True)
    variance = centred.square().mean(axes, keepdim=True)
    return centred * (op.saved("result2").detach() ** -2 + (variance - variance.detach())).rsqrt()


class EntrywiseUse(WeightUse):
    """Each entry of the output takes one entry of the weight, times a `multiplier`."""

    def __init__(self, op: Op, slot: int, examples: Examples) -> None:
        super().__init__(op, slot, examples)
        self._multiplier: Tensor | None = None
        if op.kind in SLOPED:
            # Inside a backward pass, a node would compute only what that pass needs.
            slope = op.vjp([filled(Port(op, 0).edge, 1.0)])[slot]
            assert slope is not None
            self._multiplier = wide(slope)

    def multiplier(self) -> Tensor | float:
        op, slot = self.op, self.slot
        if op.kind == "NativeLayerNorm" and slot == 1 and torch.is_grad_enabled():
            return _standardized(op)
        if self._multiplier is not None:
            return self._multiplier
        if op.kind == "Mul":
            return wide(op.factor(1 - slot))
        if op.kind in ("Add", "Sub") and slot == 1:
            return float(op.saved("alpha")) * (1 if op.kind == "Add" else -1)
        if slot != 1 or op.kind in COPIES:
            return 1.0
        x, mean, scale = wide(op.saved("input")), op.saved("result1"), op.saved("result2")
        if op.kind == "NativeLayerNorm":
            self._multiplier = (x - mean) * scale
            return self._multiplier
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

    def tangent(self, directions: Tensor) -> Tensor:
        return self.tangent_along(directions)


class ElementwiseUse(EntrywiseUse):
    """z = m∘w with w broadcast over the examples: a bias, a norm's gain, a position code."""

    def __init__(self, op: Op, slot: int, examples: Rows, shape: Shape) -> None:
        super().__init__(op, slot, examples)
        #: The weight's shape against `ExampleAxis.split` of the output.
        self.shape = (examples.count, *shape[: examples.axis], 1, *shape[examples.axis :])

    def gradients(self, g: Tensor) -> Tensor:
        return self.examples.split(self._scaled(wide(g))).sum_to_size(self.shape).flatten(1)

    def tangent_along(self, directions: Tensor) -> Tensor:
        axis, size = self.examples.axis, list(self.shape)
        size[axis + 1] = self.examples.share(self.op.shapes[0]) // self.examples.run
        size[axis + 2] = self.examples.run
        return self._scaled(self.examples.join(directions.view(self.shape).expand(size)))


class ScatteredUse(EntrywiseUse):
    """z = m∘w[index], in any arrangement: a repeated token, or a bias for each expert."""

    def __init__(self, op: Op, slot: int, examples: Examples, index: Tensor) -> None:
        """``index`` broadcasts against the output, and is negative where that is constant."""
        super().__init__(op, slot, examples)
        size, owners = math.prod(self.weight.shape), examples.owners(op.shapes[0]).to(index.device)
        self._size = examples.count * size
        self._places = (owners * size + index).where((owners >= 0) & (index >= 0), self._size)

    def gradients(self, g: Tensor) -> Tensor:
        terms = self._scaled(wide(g)).sum_to_size(self._places.shape).flatten()
        sums = terms.new_zeros(self._size + 1).index_add(0, self._places.flatten(), terms)
        return sums[:-1].view(self.examples.count, -1)

    def tangent_along(self, directions: Tensor) -> Tensor:
        return self._scaled(F.pad(directions.flatten(), (0, 1))[self._places])


def outer_products(left: Tensor, right: Tensor, shape: tuple[int, int]) -> Tensor:
    """Each example's gradient, as a matrix of this shape."""
    if not right.is_floating_point():
        return outer_products(right, left, shape[::-1]).mT
    if left.is_floating_point():
        return (left.mT @ right).flatten(1, 2)
    places = left[:, 0, :, None].expand_as(right[:, 0])
    return right.new_zeros(len(right), *shape).scatter_add_(1, places, right[:, 0])
