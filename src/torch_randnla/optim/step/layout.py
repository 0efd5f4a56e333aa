"""Parameters seen as one flat vector."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torch_randnla.compat import flatten_tensors, unflatten_tensors
from torch_randnla.core.precision import eps, to_device, working_dtype

Map: TypeAlias = Callable[[Tensor], Tensor]


def check_parameters(owner: str, params: Sequence[Tensor]) -> None:
    """Refuse parameters that cannot be part of one real dense vector."""
    for p in params:
        if p.is_complex():
            raise TypeError(
                f"{owner} takes real parameters, but one is {p.dtype}. Store it as a real tensor "
                "with a last axis of 2, and apply torch.view_as_complex in the model."
            )
        if p.layout != torch.strided or hasattr(p, "device_mesh"):
            raise TypeError(
                f"{owner} takes dense parameters that each process holds whole, but one of shape "
                f"{tuple(p.shape)} is sparse or sharded. Train it with another optimizer."
            )
    if len({id(p) for p in params}) < len(params):
        raise ValueError(f"{owner} got the same parameter twice. List a tied weight once.")


def signature(groups: Iterable[dict[str, Any]]) -> list[tuple[Any, ...]]:
    """Changes whenever `FlatParameters.of` would, as long as the old layout is alive."""
    return [
        (id(group), id(p), p.requires_grad, p.dtype, p.device, p.shape)
        for group in groups
        for p in group["params"]
    ]


class FlatParameters:
    """Some parameters of an optimizer, in the order of ``parameters_to_vector``.

    Attributes:
        params: The parameters.
        positions: The place of each among all the parameters of the optimizer.
        groups: The parameter group of each.
        dtype: That of flat vectors: the widest of the parameters, and at least float32.
    """

    def __init__(self, members: Sequence[tuple[int, Tensor, dict[str, Any]]]) -> None:
        self._members = list(members)
        self.positions = [position for position, _, _ in members]
        self.params = [p for _, p, _ in members]
        self.groups = [group for _, _, group in members]
        self.sizes = [p.numel() for p in self.params]
        self.offsets = [0, *itertools.accumulate(self.sizes)]
        self.size = self.offsets[-1]
        dtypes = (working_dtype(p.dtype) for p in self.params)
        self.dtype = functools.reduce(torch.promote_types, dtypes, torch.float32)
        devices = {p.device for p in self.params}
        if len(devices) > 1:
            raise ValueError(
                f"The parameters are on several devices ({', '.join(sorted(map(str, devices)))}). "
                "Move them to one, or give each device its own optimizer."
            )
        self.device = devices.pop() if devices else torch.device("cpu")
        self._uniform = all(p.dtype == self.dtype and p.numel() for p in self.params)

    @classmethod
    def of(cls, groups: Iterable[dict[str, Any]]) -> "FlatParameters":
        """The parameters that require grad."""
        everything = enumerate((p, group) for group in groups for p in group["params"])
        return cls([(i, p, group) for i, (p, group) in everything if p.requires_grad])

    def select(self, keep: Iterable[bool]) -> "FlatParameters":
        return FlatParameters(list(itertools.compress(self._members, keep)))

    @property
    def precision(self) -> float:
        """The relative rounding error of the coarsest parameter."""
        return max(eps(p.dtype) for p in self.params)

    def zeros(self, *leading: int) -> Tensor:
        return torch.zeros(*leading, self.size, dtype=self.dtype, device=self.device)

    def flatten(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """A new vector from one tensor per parameter, where None stands for zeros."""
        if len(tensors) > 1 and not [t for t in tensors if t is None or t.is_sparse]:
            # One call, since a small model's step is all overhead.
            flat = flatten_tensors(tensors)
            if flat.dtype == self.dtype and not flat.requires_grad:
                return flat
            return flat.detach().to(self.dtype)
        pieces = [
            p.new_zeros(p.numel()) if t is None else t.detach().to_dense().reshape(-1)
            for p, t in zip(self.params, tensors, strict=True)
        ]
        return torch.cat(pieces).to(self.dtype)

    def split(self, vector: Tensor) -> list[Tensor]:
        """The parts of a vector, each in the shape and dtype of its parameter."""
        if self._uniform and vector.dtype == self.dtype:
            return unflatten_tensors(vector, self.params)
        parts = vector.split_with_sizes(self.sizes)
        return [part.view(p.shape).to(p.dtype) for part, p in zip(parts, self.params, strict=True)]

    def spread(self, values: Sequence[float]) -> Tensor:
        """One number per parameter as a vector, or as a scalar if they are all equal."""
        if len(set(values)) == 1:
            return torch.full((), values[0], dtype=self.dtype, device=self.device)
        table = to_device(torch.tensor(values, dtype=self.dtype), self.device)
        return torch.cat(
            [x.expand(size) for x, size in zip(table, self.sizes, strict=True)] or [table]
        )

    def option(self, name: str) -> list[float]:
        """The value of a group option for each parameter."""
        return [float(group[name]) for group in self.groups]

    def weights(self) -> Tensor:
        return self.flatten([p.data for p in self.params])

    @torch.no_grad()
    def assign(self, vector: Tensor, *, temporary: bool = False) -> None:
        """Overwrite the parameters.

        A ``temporary`` change is hidden from autograd, so that a graph built at the old values
        can be used again once they are back.
        """
        for p, part in zip(self.params, self.split(vector), strict=True):
            (p.data if temporary else p).copy_(part)
        # Autocast would go on using its rounded copies of the old values.
        torch.clear_autocast_cache()
