"""Where the rows of a tall matrix are: all in this process, or spread over ranks by a DTensor.

An algorithm works on its own rows, and passes whatever it adds up over them through `RowRange`.
All else it computes is small, and every rank computes it from the same sums.
"""

import contextlib
import functools
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_randnla.core.group import Group
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import wide
from torch_randnla.core.random import Seed, resolve_seed

_T = TypeVar("_T")

# What a rank announces that it will do next, unless that is a sum of some number of entries.
_GATHERING, _FINISHED, _FAILED = -1, -2, -3
_DIVERGED = (
    "The ranks computed different results from the same sums. Give them all the same kind of "
    "processor, build of torch and number of threads."
)


def is_dtensor(x: Any) -> bool:
    # Naming the class would import it, which is slow.
    return type(x) is not Tensor and isinstance(x, Tensor) and hasattr(x, "device_mesh")


def local_part(x: Any) -> Tensor:
    """A view of the entries that this process holds."""
    return x.to_local() if is_dtensor(x) else x


class RowRange:
    """Rows ``start:stop`` of ``total`` are here. This class has all of them."""

    def __init__(self, total: int) -> None:
        self.total, self.start, self.stop = total, 0, total
        self.counts, self.position = [total], 0

    def sum(self, partial: Tensor) -> Tensor:
        """The sum over all rows, from that over these."""
        return partial

    def stack(self, block: Tensor, heights: Sequence[int]) -> Tensor:
        """The blocks of all shards, one above the other."""
        return block

    def own(self, stacked: Tensor, heights: Sequence[int]) -> Tensor:
        """This shard's part of such a stack."""
        return stacked.split(list(heights))[self.position]

    def hypot(self, lengths: Tensor) -> Tensor:
        """The lengths of whole columns, from those of their parts here."""
        return functools.reduce(torch.hypot, self.stack(lengths[None], [1] * len(self.counts)))


class Shards(RowRange):
    """The shards of a DTensor along one axis, in any sizes. Use it through `shards_of`.

    Ranks announce each collective before they enter it. So one that has raised, or has taken
    another branch, makes all of them raise, where they would otherwise wait for ever.

    Attributes:
        local: This rank's shard, which autograd follows.
    """

    def __init__(self, x: Any) -> None:
        self.mesh, self.local, self._ended = x.device_mesh, x.to_local(), False
        if self.mesh.ndim != 1:
            raise ValueError(
                f"A DTensor must be on a mesh of one dimension, but this has {self.mesh.ndim}. "
                'Put it on the one that shards it, such as mesh["dp"].'
            )
        self.group = Group(self.mesh.get_group())

    def _locate(self, name: str, x: Any, axis: int | None) -> None:
        self.check_same(f"the placement and dtype of {name}", (x.placements, x.dtype, axis))
        placement = x.placements[0]
        if axis is not None and not placement.is_shard(axis):
            raise ValueError(
                f"{name} must be sharded by rows, but its placement is {placement!r}. Call "
                f"{name}.redistribute(placements=[Shard({axis})]), or pass {name}.full_tensor()."
            )
        if not (placement.is_shard() or placement.is_replicate()):
            raise ValueError(f"{name} holds partial results. Call {name}.redistribute() first.")
        self.position, self.placement = self.mesh.get_coordinate()[0], placement
        shards = sorted(self._gather((self.position, tuple(self.local.shape), tuple(x.shape))))
        axis = placement.dim if placement.is_shard() else None
        self.counts = [0 if axis is None else local[axis] for _, local, _ in shards]
        self.total, self.start = sum(self.counts), sum(self.counts[: self.position])
        self.stop = self.start + self.counts[self.position]
        whole = {tuple(self.total if i == axis else n for i, n in enumerate(s[1])) for s in shards}
        if len(whole | {declared for _, _, declared in shards}) > 1:
            raise ValueError(
                f"{name} has shape {tuple(x.shape)}, but its shards have {[s[1] for s in shards]}. "
                "For unequal shards, pass the whole shape= and stride= to DTensor.from_local."
            )

    def _announce(self, step: int) -> list[int]:
        steps = torch.zeros(self.group.size, dtype=torch.int64, device=self.local.device)
        steps[self.group.rank] = step
        return self.group.sum(steps).tolist()

    def _meet(self, step: int) -> None:
        if len(steps := set(self._announce(step))) > 1:
            self._ended = True
            if _FAILED in steps:
                with self.group.agree():
                    pass
            raise RuntimeError(_DIVERGED)

    def _gather(self, value: _T) -> list[_T]:
        self._meet(_GATHERING)
        return self.group.gather(value)

    def sum(self, partial: Tensor) -> Tensor:
        partial = partial.resolve_conj()
        self._meet(partial.numel())
        return self.group.sum(partial)

    def stack(self, block: Tensor, heights: Sequence[int]) -> Tensor:
        shape, remedy = (sum(heights), *block.shape[1:]), "Shard the longer side of the matrix."
        check_fits("What the ranks must share", shape, block.dtype, block.device, remedy)
        stacked = block.new_zeros(shape)
        self.own(stacked, heights).copy_(block)
        return self.sum(stacked)

    def seed(self, seed: Seed) -> int:
        """The first rank's seed."""
        return self._gather(resolve_seed(seed))[0]

    def _differs(self, value: Any) -> bool:
        return len(set(self._gather(hashlib.sha256(_as_bytes(value)).digest()))) > 1

    def check_same(self, name: str, value: Any) -> None:
        """Refuse tensors, sketches or plain values, or containers of them, that vary by rank."""
        if self._differs(value):
            raise ValueError(f"The ranks differ in {name}. Pass the same on every rank.")

    def part_of(self, name: str, x: Tensor) -> Tensor:
        """These rows of a tensor that is sharded alike, or that every rank holds whole."""
        if x.ndim == 0 or len(x) != self.total:
            raise ValueError(f"{name} must have {self.total} rows, but has shape {tuple(x.shape)}.")
        given: Any = x
        if not is_dtensor(x) or given.placements[0].is_replicate():
            return whole(name, x)[self.start : self.stop]
        local = given.to_local()
        alike = given.device_mesh == self.mesh and given.placements[0].is_shard(0)
        if not alike or len(local) != self.stop - self.start:
            raise ValueError(f"{name} must be sharded by rows exactly like A, or not at all.")
        return local

    def _wrap(self, local: Tensor, placement: Any, shape: Sequence[int]) -> Tensor:
        from torch.distributed.tensor import DTensor

        stride = torch.empty(shape, device="meta").stride()
        return DTensor.from_local(
            local.contiguous(), self.mesh, [placement], shape=torch.Size(shape), stride=stride
        )

    def sharded(self, local: Tensor) -> Tensor:
        """A result that is laid out like the input, as a DTensor."""
        shape = list(local.shape)
        if self.placement.is_shard():
            shape[self.placement.dim] = self.total
        return self._wrap(local, self.placement, shape)

    def replicated(self, *results: Tensor) -> list[Tensor]:
        """Results that every rank has computed, as DTensors, once they prove to be the same."""
        from torch.distributed.tensor import Replicate

        if self._differs(results):
            raise RuntimeError(_DIVERGED)
        return [self._wrap(result, Replicate(), result.shape) for result in results]

    def summed(self, partial: Tensor) -> Tensor:
        """`sum` as a replicated DTensor, which is differentiable to any order."""
        from torch.distributed.tensor import Replicate

        self._meet(partial.numel())
        return self._wrap(_Sum.apply(partial, self.group), Replicate(), partial.shape)


class _Sum(torch.autograd.Function):
    """From a term on each rank to one total, of which each holds a copy."""

    @staticmethod
    def forward(ctx: Any, partial: Tensor, group: Group) -> Tensor:
        ctx.group = group
        return group.sum(partial.resolve_conj()).view_as(partial)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Spread.apply(gradient, ctx.group), None


class _Spread(torch.autograd.Function):
    """The adjoint of `_Sum`: each rank goes on to use its copy in its own way."""

    @staticmethod
    def forward(ctx: Any, total: Tensor, group: Group) -> Tensor:
        ctx.group = group
        return total.view_as(total)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Sum.apply(gradient, ctx.group), None


def _as_bytes(value: Any) -> bytes:
    if isinstance(value, Tensor):
        entries = value.detach().to_dense().flatten()
        entries = wide(entries) if entries.is_floating_point() else entries
        return repr(value.shape).encode() + entries.numpy(force=True).tobytes()
    if isinstance(value, torch.nn.Module):
        return _as_bytes(value.state_dict())
    if isinstance(value, dict):
        return _as_bytes(list(value.items()))
    if isinstance(value, list | tuple):
        return b",".join(map(_as_bytes, value))
    return repr(value).encode()


def whole(name: str, x: Any) -> Any:
    """The tensor inside a replicated DTensor. Anything but a DTensor is left as it is."""
    if not is_dtensor(x):
        return x
    if not all(placement.is_replicate() for placement in x.placements):
        raise ValueError(f"Every rank needs all of {name}. Pass {name}.full_tensor().")
    return x.to_local()


def check_detached(caller: str, **inputs: Any) -> None:
    for name, x in inputs.items():
        if isinstance(x, Tensor) and x.requires_grad and torch.is_grad_enabled():
            raise ValueError(
                f"{caller} of a DTensor has no gradient, but {name} requires one. Pass "
                f"{name}.detach(), or whole tensors from full_tensor()."
            )


@contextlib.contextmanager
def shards_of(name: str, x: Tensor, axis: int | None = 0) -> Iterator[Shards]:
    """Work on a DTensor that is sharded along ``axis``, or if that is None along any or none.

    An exception inside the block is raised on every rank.
    """
    shards = Shards(x)
    try:
        shards._locate(name, x, axis)
        yield shards
    except Exception:
        if shards._ended:
            raise
        shards._announce(_FAILED)
        with shards.group.agree():
            raise
    shards._meet(_FINISHED)
