"""`Sketch`: a module that holds a seed, not a matrix."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torch_randnla.backends.ops import DTYPES, MAX_COLUMNS, MAX_ROWS
from torch_randnla.core.blocks import TEMPORARY, identity_columns
from torch_randnla.core.checks import check_int
from torch_randnla.core.precision import working_dtype
from torch_randnla.core.random import Seed, resolve_seed
from torch_randnla.core.state import check_format
from torch_randnla.sketch.matrix import SketchMatrix, as_input
from torch_randnla.sketch.sparse import flatten_from

_FORMAT = 1
# A family's place in this list is stored in checkpoints, so new ones go at the end.
_FAMILIES = (
    "SparseSign",
    "SRHT",
    "Gaussian",
    "SRFT",
    "Rademacher",
    "CountSketch",
    "FJLT",
    "RowSampling",
    "LESS",
    "KhatriRao",
)


def seed_tensor(seed: Seed) -> Tensor:
    """The seed as the ops take it."""
    if seed is None:
        # The draw that resolve_seed makes, left in a tensor so that it can be traced.
        return torch.randint(-(2**63), 2**63 - 1, (), device="cpu")
    return torch.full((), resolve_seed(seed), dtype=torch.int64, device="cpu")


def check_sizes(in_features: int, out_features: int) -> tuple[int, int]:
    return (
        check_int("in_features", in_features, 1, MAX_COLUMNS),
        check_int("out_features", out_features, 1, MAX_ROWS),
    )


def _as_parts(tensors: Any, batch_dims: int) -> list[Tensor]:
    if isinstance(tensors, Tensor):
        raise TypeError("tensors must be a list or a dict of tensors. For one tensor, call S(x).")
    named = list(tensors.items() if isinstance(tensors, Mapping) else enumerate(tensors))
    parts: list[Tensor] = []
    for name, tensor in named:
        if tensor is None:
            raise ValueError(
                f"tensors[{name!r}] is None, as the gradient of an unused parameter is. Pass zeros "
                "for it, as torch.autograd.grad(..., materialize_grads=True) does."
            )
        parts.append(as_input(tensor))
        if tensor.ndim < batch_dims or tensor.shape[:batch_dims] != parts[0].shape[:batch_dims]:
            raise ValueError(
                f"The first batch_dims={batch_dims} axes must agree, but the first tensor has "
                f"shape {tuple(parts[0].shape)} and tensors[{name!r}] has {tuple(tensor.shape)}."
            )
    return parts


class Sketch(SketchMatrix, nn.Module):
    """A random matrix S of shape (out_features, in_features) with E S*S = I.

    ``S(x)`` maps the last axis, like ``nn.Linear``; ``S @ A`` maps the rows, and ``S.T @ Y`` maps
    them back. Results have the input's dtype and device, and are differentiable to any order. One
    seed gives one matrix on every device, and a ``state_dict`` holds the seed and the sizes.

    This is the base class. Build one of the families, such as `SparseSign`.

    Args:
        in_features: The length of the vectors that are sketched.
        out_features: The length of the sketches.
        seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's global
            generator.

    Examples:
        >>> import torch, torch_randnla as rla
        >>> S = rla.sketch.SparseSign(1000, 64, seed=0)
        >>> A = torch.randn(1000, 5)
        >>> tuple((S @ A).shape), tuple(S(A.T).shape), tuple((S.T @ (S @ A)).shape)
        ((64, 5), (5, 64), (1000, 5))
    """

    _family: ClassVar[str]
    _placement: Tensor

    def __init__(self, in_features: int, out_features: int, seed: Seed = None) -> None:
        super().__init__()
        self.in_features, self.out_features = check_sizes(in_features, out_features)
        # Not a buffer: it stays on the CPU, where reading it costs no synchronization.
        self._seed = seed_tensor(seed)
        self.register_buffer("_placement", torch.empty(0), persistent=False)

    @property
    def seed(self) -> int:
        """The integer that makes this same matrix when passed as ``seed=``."""
        return int(self._seed)

    def resample(self, seed: Seed = None) -> Self:
        """Become the matrix of a new seed. Results computed before keep their gradients.

        Args:
            seed: An integer or a ``torch.Generator``. By default the seed is drawn from torch's
                global generator.

        Returns:
            This sketch.
        """
        self._seed = seed_tensor(seed)
        return self

    def forward(self, x: Tensor, *, dim: int = -1) -> Tensor:
        # The usual call skips the conversions, which take as long as a small product.
        """Map one axis of ``x`` from ``in_features`` to ``out_features``.

        Args:
            x: A dense or sparse tensor, an array or a DTensor, with any other axes.
            dim: The axis to map; the last by default.

        Returns:
            A dense tensor with the dtype and the device of ``x``.
        """
        if type(x) is Tensor and type(dim) is int and x.dtype in DTYPES and not x.is_nested:
            shape, length = x.shape, self.in_features
            plain = dim == -1 and x.layout is torch.strided and self.out_features <= length
            if plain and shape and shape[-1] == length:
                return self._product(x, len(shape) - 1, False, 0, length)
        return self._along(x, dim)

    def concatenated(
        self, tensors: Iterable[Tensor] | Mapping[str, Tensor], *, batch_dims: int = 0
    ) -> Tensor:
        """``S(x)`` for the x that joins the flattened tensors, which is never formed.

        Args:
            tensors: A list or a dict of dense or sparse tensors, such as a model's gradient.
            batch_dims: How many leading axes are common to all tensors, and are kept; 0 by default.
                Pass 1 for per-example gradients.

        Returns:
            A tensor with those leading axes, and a last one of length ``out_features``.

        Examples:
            >>> import torch, torch_randnla as rla
            >>> S = rla.sketch.SparseSign(12 + 3, 8, seed=0)
            >>> tuple(S.concatenated([torch.ones(5, 3, 4), torch.ones(5, 3)], batch_dims=1).shape)
            (5, 8)
        """
        parts = _as_parts(tensors, check_int("batch_dims", batch_dims, 0))
        sizes = [math.prod(part.shape[batch_dims:]) for part in parts]
        if sum(sizes) != self.in_features:
            raise ValueError(
                f"The tensors hold {sum(sizes)} entries after batch_dims={batch_dims} axes, but "
                f"the sketch has in_features={self.in_features}."
            )
        dtype = functools.reduce(torch.promote_types, [part.dtype for part in parts])
        shape = (*parts[0].shape[:batch_dims], self.out_features)
        total, start = torch.zeros(shape, dtype=working_dtype(dtype), device=parts[0].device), 0
        for part, size in zip(parts, sizes, strict=True):
            flat = flatten_from(part, batch_dims).to(dtype)
            total = total + self.columns(start, start + size)(flat)
            start += size
        return total.to(dtype)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"

    def _product(self, x: Tensor, dim: int, transposed: bool, start: int, stop: int) -> Tensor:
        """Multiply an axis of a dense tensor by columns ``start:stop``, or by their transpose."""
        raise NotImplementedError("Sketch is a base class. Use a family such as SparseSign.")

    def _sparse_product(
        self, rows: Tensor, columns: Tensor, values: Tensor, count: int
    ) -> Tensor | None:
        """S times a sparse matrix of ``count`` columns, if the family has a fast way."""
        return None

    def _dense(self, start: int, stop: int, like: Tensor) -> Tensor:
        """Columns ``start:stop``, from products with the smaller identity."""
        transposed = self.out_features < stop - start
        size = min(self.out_features, stop - start)
        step = max(1, TEMPORARY // max(self.in_features, self.out_features))
        out = like.new_empty(size, max(self.out_features, stop - start))
        for first in range(0, size, step):
            units = identity_columns(size, first, step, like).T.contiguous()
            out[first : first + step] = self._product(units, 1, transposed, start, stop)
        return out if transposed else out.T

    def _parts(self) -> tuple["Sketch", int, int, bool, bool]:
        return self, 0, self.in_features, False, False

    def _like(self, dtype: torch.dtype | None, device: torch.device | str | None) -> Tensor:
        if dtype is not None and dtype not in DTYPES:
            raise TypeError(f"dtype must be one of {DTYPES}, but got {dtype!r}.")
        return self._placement.to(device=device, dtype=dtype)

    def _settings(self) -> dict[str, int]:
        """What defines the matrix besides the seed, in the order in which it is stored."""
        return {"in_features": self.in_features, "out_features": self.out_features}

    def get_extra_state(self) -> Tensor:
        # One int64 tensor: safetensors can hold it, and casting a model's floats leaves it alone.
        header = [_FORMAT, _FAMILIES.index(self._family), self.seed, *self._settings().values()]
        return torch.tensor(header, dtype=torch.int64, device="cpu")

    def set_extra_state(self, state: Any) -> None:
        name, settings = self._family, self._settings()
        valid = isinstance(state, Tensor) and state.dtype == torch.int64 and state.ndim == 1
        header = state[: 3 + len(settings)].tolist() if valid else []
        check_format(name, {"format": header[0]} if len(header) >= 5 else None, _FORMAT)
        if header[1] != _FAMILIES.index(name):
            saved = dict(enumerate(_FAMILIES)).get(header[1], "sketch of an unknown family")
            raise ValueError(f"The state is that of a {saved}, and cannot be loaded into a {name}.")
        if (stored := dict(zip(settings, header[3:], strict=False))) != settings:
            raise ValueError(
                f"The saved {name} has {stored}, but this one has {settings}. "
                "Build it with the saved arguments."
            )
        self._load_tail(state[len(header) :])
        self.resample(header[2])

    def _load_tail(self, tail: Tensor) -> None:
        """Check and take what a family stores after its settings."""
        if len(tail):
            raise ValueError(f"The saved {self._family} has {len(tail)} entries too many.")
