"""One layer's block of the approximation: two bases, and an eigenvalue for each pair of vectors."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_randnla.autograd.placement import Frame
from torch_randnla.curvature.kronecker.bases import Basis


class Site(NamedTuple):
    """Where a layer's weights are. It sees them as matrices (groups, outputs, inputs).

    Attributes:
        weight: The frame of the weight, in the order in which its block gives the factors.
        transposed: Whether the rows of that frame are the inputs.
        bias: The frame of a bias, which is the weight of one more input that is always 1.
        one_hot: For the outputs and the inputs, whether they are only ever looked up.
    """

    weight: Frame
    groups: int
    transposed: bool
    bias: Frame | None
    one_hot: tuple[bool, bool]

    @property
    def frames(self) -> tuple[Frame, ...]:
        return (self.weight,) if self.bias is None else (self.weight, self.bias)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.weight.shape[0] // self.groups, self.weight.shape[1]
        outputs, inputs = (columns, rows) if self.transposed else (rows, columns)
        return outputs, inputs + (self.bias is not None)

    def read(self, parts: Sequence[Tensor]) -> Tensor:
        """The matrices of some vectors, given as (vectors, entries) for each parameter."""
        weight = self.weight.view(parts[self.weight.parameter])
        x = weight.reshape(len(weight), self.groups, -1, self.weight.shape[1])
        x = x.mT if self.transposed else x
        if self.bias is None:
            return x
        bias = self.bias.view(parts[self.bias.parameter])
        return torch.cat((x, bias.reshape(*x.shape[:-1], 1)), -1)

    def write(self, parts: Sequence[Tensor], x: Tensor) -> None:
        """The inverse of `read`."""
        if self.bias is not None:
            bias = self.bias.view(parts[self.bias.parameter])
            bias.copy_(x[..., -1].reshape(bias.shape))
            x = x[..., :-1]
        weight = self.weight.view(parts[self.weight.parameter])
        weight.copy_((x.mT if self.transposed else x).reshape(weight.shape))


class Layer:
    """The matrix with these two bases and ``values``, of shape (groups, spectrum, spectrum).

    A shift is given as one number for each parameter. If the bias's differs from the weight's, that
    is an update of rank one for each output vector, which the Sherman-Morrison formula inverts.
    """

    def __init__(self, site: Site, outputs: Basis, inputs: Basis, values: Tensor) -> None:
        self.site, self.outputs, self.inputs, self.values = site, outputs, inputs, values

    def rotate(self, x: Tensor) -> Tensor:
        return self.outputs.rotate(self.inputs.rotate(x).mT).mT

    def _unrotate(self, x: Tensor) -> Tensor:
        return self.inputs.unrotate(self.outputs.unrotate(x.mT).mT)

    def _by_output(self, spectrum: Tensor) -> Tensor:
        return self.outputs.spread(spectrum.mT).mT

    def multiply(self, x: Tensor) -> Tensor:
        return self._unrotate(self.rotate(x) * self._by_output(self.inputs.spread(self.values)))

    def _update(self, inverse: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For the update δee': δ, the coordinates of (Λ + shift)⁻¹e, and 1 + δe'(Λ + shift)⁻¹e."""
        assert self.site.bias is not None
        unit = self.values.new_zeros(self.site.groups, 1, self.inputs.size)
        unit[..., -1] = 1
        e = self.inputs.rotate(unit)
        delta = shifts[self.site.bias.parameter] - shifts[self.site.weight.parameter]
        solved = self.inputs.spread(inverse) * e
        # Since |e| = 1, this equals the sum in the docstring, and it has no cancellation.
        with_bias = self.inputs.spread(self.values + shifts[self.site.bias.parameter])
        return delta, solved, (with_bias * solved * e).sum(-1, keepdim=True)

    def shifted(self, shifts: Tensor) -> Tensor:
        return self.values + shifts[self.site.weight.parameter]

    def solve(self, x: Tensor, shifts: Tensor) -> Tensor:
        inverse, rotated = self.shifted(shifts).reciprocal(), self.rotate(x)
        y = rotated * self._by_output(self.inputs.spread(inverse))
        if self.site.bias is not None:
            delta, solved, pivots = self._update(inverse, shifts)
            solved, factors = self._by_output(solved), self._by_output(delta / pivots)
            y = y - solved * factors * (solved * rotated).sum(-1, keepdim=True)
        return self._unrotate(y)

    def log_determinants(self, shifts: Tensor) -> Tensor:
        """Terms that add up to the logarithm of the shifted block's determinant."""
        shifted = self.shifted(shifts)
        logs = (shifted.log() * self.inputs.multiplicities(shifted)).sum(-1)
        if self.site.bias is not None:
            logs = logs + self._update(shifted.reciprocal(), shifts)[2][..., 0].log()
        return logs * self.outputs.multiplicities(shifted)

    def diagonal(self, shifts: Tensor | None = None) -> Tensor:
        """The diagonal of the block, or with ``shifts`` that of the shifted block's inverse."""
        values = self.values if shifts is None else self.shifted(shifts).reciprocal()
        by_input = self.inputs.diagonal(values)
        if shifts is not None and self.site.bias is not None:
            delta, solved, pivots = self._update(values, shifts)
            by_input = by_input - delta / pivots * self.inputs.unrotate(solved).square()
        return self.outputs.diagonal(by_input.mT).mT
