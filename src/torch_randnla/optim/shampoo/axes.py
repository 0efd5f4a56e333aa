"""The part of a stack of matrices that this process holds, and the sums over the other parts."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch.distributed as dist
from torch import Tensor

from torch_randnla.operators.shards import is_dtensor, local_part
from torch_randnla.optim.shampoo.routing import Route, matrix_shape


@dataclass(frozen=True)
class Axis:
    """A range of ``length`` out of ``size`` indices. The ranks of ``groups`` hold the others."""

    size: int
    start: int
    length: int
    groups: tuple[Any, ...] = ()

    def local(self, x: Tensor, dim: int = 1) -> Tensor:
        """This process's range of a tensor that spans the whole axis."""
        return x.narrow(dim, self.start, self.length) if self.groups else x

    def sum(self, x: Tensor) -> Tensor:
        """Finish a sum over this axis, of which ``x`` is the local term. It overwrites ``x``."""
        for group in self.groups:
            x = x.contiguous()
            dist.all_reduce(x, group=group)
        return x

    def gather(self, x: Tensor, dim: int = 1) -> Tensor:
        """The whole tensor of which ``x`` is the local range. Ranges may be unequal or empty."""
        if not self.groups:
            return x
        whole = x.new_zeros(*x.shape[:dim], self.size, *x.shape[dim + 1 :])
        self.local(whole, dim).copy_(x)
        return self.sum(whole)


class Axes(NamedTuple):
    stack: Axis
    rows: Axis
    columns: Axis


_SINGLE = Axis(1, 0, 1)


def _splits(parameter: Any) -> list[tuple[int, int]]:
    """Pairs of a mesh dimension and the tensor dimension that it cuts, in the order of cutting."""
    if not is_dtensor(parameter):
        return []
    cuts = [(i, place) for i, place in enumerate(parameter.placements) if hasattr(place, "dim")]
    # FSDP2 over tensor parallelism is listed first but cuts last, and marks that with a factor.
    cuts.sort(key=lambda cut: hasattr(cut[1], "split_factor"))
    return [(i, place.dim) for i, place in cuts if parameter.device_mesh.size(i) > 1]


def _axis(parameter: Any, dim: int, entries_per_index: int = 1) -> Axis:
    start, length, groups = 0, parameter.shape[dim], []
    for mesh_dim, cut in _splits(parameter):
        if cut == dim:
            mesh = parameter.device_mesh
            chunk = -(-length // mesh.size(mesh_dim))
            offset = min(chunk * mesh.get_local_rank(mesh_dim), length)
            start, length = start + offset, min(chunk, length - offset)
            groups.append(mesh.get_group(mesh_dim))
    size, start, length = (entries_per_index * n for n in (parameter.shape[dim], start, length))
    return Axis(size, start, length, tuple(groups))


def axes_of(parameter: Any, route: Route) -> Axes:
    """How a parameter is spread over the ranks. For AdamW it counts as a single column."""
    held = local_part(parameter).numel()
    if route == "adamw":
        groups = tuple(parameter.device_mesh.get_group(i) for i, _ in _splits(parameter))
        return Axes(_SINGLE, Axis(parameter.numel(), 0, held, groups), _SINGLE)
    first = int(route == "stack")
    columns = matrix_shape(parameter.shape, route)[2]
    axes = Axes(
        _axis(parameter, 0) if first else _SINGLE,
        _axis(parameter, first),
        _axis(parameter, first + 1, columns // parameter.shape[first + 1]),
    )
    too_deep = any(dim > first + 1 for _, dim in _splits(parameter))
    if too_deep or math.prod(axis.length for axis in axes) != held:
        raise ValueError(
            f"SketchedShampoo cannot precondition a parameter of shape {tuple(parameter.shape)} "
            f"with the placements {parameter.placements}. Shard it by rows or columns, or put it "
            'in a group with route="adamw".'
        )
    return axes
