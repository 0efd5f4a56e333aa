"""Sketching without a module, and the Hadamard transform."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_randnla.backends import ops
from torch_randnla.compat import is_transformed
from torch_randnla.core.random import Seed
from torch_randnla.operators.shards import is_dtensor, shards_of
from torch_randnla.sketch.base import Sketch, check_sizes, seed_tensor
from torch_randnla.sketch.families import SRHT, SparseSign, check_nnz, padded_length
from torch_randnla.sketch.matrix import as_axis, as_input, check_result_fits


def sparse_sign(
    x: Tensor, out_features: int, dim: int = -1, nnz: int | None = None, seed: Seed = None
) -> Tensor:
    """Map axis ``dim`` of ``x`` to ``out_features`` with the `SparseSign` sketch of this seed.

    This is the sketch of Kane and Nelson (2014), with no module to build.

    Args:
        x: A dense or sparse tensor, an array or a DTensor.
        out_features: The new length of the axis.
        dim: The axis to map; the last by default.
        nnz: The nonzeros in each column; by default 8, or ``out_features`` if that is less.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Returns:
        A dense tensor with the dtype and the device of ``x``. It is differentiable to any order.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> x = torch.randn(3, 1000)
        >>> y = rla.sketch.sparse_sign(x, 64, seed=0)
        >>> torch.equal(y, rla.sketch.SparseSign(1000, 64, seed=0)(x))
        True
    """
    if is_dtensor(x):
        return _on_shards(lambda n, seed: SparseSign(n, out_features, nnz, seed), x, dim, seed)
    x = as_input(x)
    dim = as_axis(x, dim)
    if x.layout != torch.strided:
        return SparseSign(x.shape[dim], out_features, nnz, seed)(x, dim=dim)
    length, rows = check_sizes(x.shape[dim], out_features)
    nnz = check_nnz(nnz, rows)
    check_result_fits(x, dim, rows)
    return ops.sparse_sign(x, dim, seed_tensor(seed), False, rows, 0, length, nnz)


def srht(x: Tensor, out_features: int, dim: int = -1, seed: Seed = None) -> Tensor:
    """Map axis ``dim`` of ``x`` to ``out_features`` with the `SRHT` of this seed.

    This is the sketch of Ailon and Chazelle (2006), with no module to build.

    Args:
        x: A dense or sparse tensor, an array or a DTensor.
        out_features: The new length of the axis: at most the next power of two from its old one.
        dim: The axis to map; the last by default.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Returns:
        A dense tensor with the dtype and the device of ``x``. It is differentiable to any order.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> tuple(rla.sketch.srht(torch.randn(1000, 3), 64, dim=0, seed=0).shape)
        (64, 3)
    """
    if is_dtensor(x):
        return _on_shards(lambda n, seed: SRHT(n, out_features, seed), x, dim, seed)
    x = as_input(x)
    dim = as_axis(x, dim)
    if x.layout != torch.strided:
        return SRHT(x.shape[dim], out_features, seed)(x, dim=dim)
    length, rows = check_sizes(x.shape[dim], out_features)
    padded = padded_length(length, rows)
    return ops.srht(x, dim, seed_tensor(seed), False, rows, 0, length, padded)


def hadamard_transform(x: Tensor, dim: int = -1, out: Tensor | None = None) -> Tensor:
    """The orthonormal Walsh-Hadamard transform of one axis, in Sylvester's order.

    It is its own inverse, and takes n log n additions (Fino and Algazi, 1976).

    Args:
        x: A dense tensor or an array.
        dim: The axis to transform, whose length must be a power of two; the last by default.
        out: Where to write; by default a new tensor. ``out=x`` works in place, with no temporary if
            ``x`` is contiguous and needs no gradient.

    Returns:
        A tensor with the shape, the dtype and the device of ``x``.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> rla.sketch.hadamard_transform(torch.tensor([1.0, 0.0, 1.0, 0.0]))
        tensor([1., 1., 0., 0.])
    """
    x = as_input(x)
    dim = as_axis(x, dim)
    if is_dtensor(x):
        raise TypeError("The transform takes no DTensor. Pass x.to_local() or x.full_tensor().")
    if x.layout != torch.strided:
        raise TypeError("The transform of a sparse tensor is dense. Pass x.to_dense().")
    if not ops.is_power_of_two(x.shape[dim]):
        raise ValueError(
            f"The length must be a power of two, but axis {dim} has {x.shape[dim]}. Pad it with "
            f"zeros to {padded_length(x.shape[dim])}, or use srht, which pads."
        )
    if out is None:
        return ops.hadamard(x, dim)
    if not isinstance(out, Tensor):
        raise TypeError(f"out must be a tensor, but got {type(out).__name__}.")
    if (out.shape, out.dtype, out.device) != (x.shape, x.dtype, x.device):
        raise ValueError(
            f"out must be {x.dtype} of shape {tuple(x.shape)} on {x.device}, but is {out.dtype} of "
            f"shape {tuple(out.shape)} on {out.device}."
        )
    if not _can_overwrite(x, out):
        return out.copy_(ops.hadamard(x, dim))
    if out is not x:
        out.copy_(x)
    torch.autograd.graph.increment_version(out)
    ops.hadamard_(out, dim)
    return out


def _can_overwrite(x: Tensor, out: Tensor) -> bool:
    """Whether a kernel may write to ``out`` with nothing having to record or refuse it."""
    if torch.compiler.is_compiling() or is_transformed():
        return False
    if torch.is_grad_enabled() and (x.requires_grad or out.requires_grad):
        return False
    return out.is_contiguous() and (torch.is_inference_mode_enabled() or not out.is_inference())


def _on_shards(draw: Callable[[int, int], Sketch], x: Tensor, dim: int, seed: Seed) -> Tensor:
    """Apply the sketch ``draw(in_features, seed)`` to a DTensor, with the first rank's seed."""
    with shards_of("The input", x, None) as shards:
        return draw(x.shape[as_axis(x, dim)], shards.seed(seed))._along_shards(x, dim, shards)
