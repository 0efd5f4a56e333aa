"""What all streams share: buffers that are linear in the matrix, updated all or not at all."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self, TypeAlias

import torch
from torch import Tensor, nn

from torch_randnla.compat import own_buffers
from torch_randnla.core.checks import check_int, check_real, is_finite
from torch_randnla.core.memory import check_fits
from torch_randnla.core.precision import cast_like, working_dtype
from torch_randnla.core.progress import progress_bar
from torch_randnla.core.random import Seed, resolve_seed
from torch_randnla.core.state import check_format
from torch_randnla.lowrank.budget import Budget
from torch_randnla.operators.arrays import as_tensor
from torch_randnla.operators.base import LinearOperator
from torch_randnla.operators.convert import MatrixLike, as_operator

_FORMAT = 1

# A part of a buffer, and what is to be added to it.
Increment: TypeAlias = tuple[Tensor, Tensor]


def check_factor(name: str, value: Any) -> float:
    return check_real(name, value, -torch.inf)


class LinearSketch(nn.Module):
    """Sketches of a matrix that starts at zero and is never stored.

    The extra state is one int64 tensor: the format, the kind of stream, the seed, ``rows_seen``,
    and the values of `_settings`.
    """

    _kind: ClassVar[int]
    range_sketch: Tensor
    rank: int
    size: int

    def __init__(self, seed: Seed) -> None:
        super().__init__()
        self.seed = resolve_seed(seed)
        self.rows_seen = 0

    def _allocate(
        self,
        shapes: Mapping[str, tuple[int, ...]],
        dtype: torch.dtype | None,
        device: torch.device | str | None,
    ) -> None:
        dtype = working_dtype(dtype or torch.get_default_dtype())
        device = torch.get_default_device() if device is None else torch.device(device)
        entries = sum(torch.Size(shape).numel() for shape in shapes.values())
        check_fits("The sketch", (entries,), dtype, device, "Lower rank or size.")
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=dtype, device=device))

    @property
    def dtype(self) -> torch.dtype:
        return self.range_sketch.dtype

    @property
    def device(self) -> torch.device:
        return self.range_sketch.device

    def _settings(self) -> dict[str, int]:
        """What defines the sketch besides the seed, in the order in which it is stored."""
        raise NotImplementedError

    def _make_maps(self) -> None:
        """Renew what was made from the seed."""
        raise NotImplementedError

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keeping_precision(buffer: Tensor) -> Tensor:
            # model.half() must not round away what has been summed.
            moved = fn(buffer)
            same_field = moved.is_complex() == buffer.is_complex()
            allowed = same_field and moved.dtype == working_dtype(moved.dtype)
            return moved if allowed else buffer.to(moved.device)

        return super()._apply(keeping_precision, recurse)

    def _operand(self, name: str, value: MatrixLike, vector: tuple[int, int]) -> LinearOperator:
        """``value`` as a matrix in the stream's dtype. A vector takes the shape ``vector``."""
        tensor = as_tensor(value)
        matrix = as_operator(value) if tensor is None else tensor
        if matrix.dtype.is_complex and not self.dtype.is_complex:
            raise TypeError(f"{name} is complex, but the stream is not. Give it a complex dtype=.")
        if tensor is None:
            A = as_operator(value)
            return as_operator(
                A.__matmul__, A.shape, A.H.__matmul__, dtype=self.dtype, device=self.device
            )
        if tensor.ndim == 1:
            tensor = tensor.to_dense().reshape(vector)
        if tensor.ndim != 2:
            raise ValueError(
                f"{name} must be a vector or a matrix, but has shape {tuple(tensor.shape)}. "
                "Flatten it first."
            )
        return as_operator(cast_like(tensor.detach(), self))

    def _budget(self, rank: int | None, tol: float | None) -> Budget:
        if rank is None:
            rank = self.rank if tol is None else self.size
        elif check_int("rank", rank) > self.size:
            raise ValueError(
                f"rank is {rank}, but this stream holds at most rank {self.size}. Lower rank, or "
                "build the stream with a larger size."
            )
        return Budget.of(type(self).__name__, (self.size, self.size), rank, tol)

    def _commit(self, increments: Iterable[Increment], alpha: float, decay: float = 1.0) -> None:
        """Set each part to decay·part + alpha·increment, but only if all stay finite."""
        staged = [
            (part, torch.add(part if decay == 1 else decay * part, increment, alpha=alpha))
            for part, increment in increments
        ]
        if not all(is_finite(value) for _, value in staged):
            raise ValueError(
                f"The update contains NaN or Inf, or overflows {self.dtype}. It was not applied."
            )
        for part, value in staged:
            part.copy_(value)

    @torch.no_grad()
    def scale(self, factor: float) -> Self:
        """Multiply the matrix by a number, for instance to forget old data gradually.

        Args:
            factor: Any finite number.

        Returns:
            This stream.
        """
        factor = check_factor("factor", factor)
        self._commit(((buffer, buffer) for buffer in self.buffers()), 0.0, factor)
        return self

    @torch.no_grad()
    def merge(self, other: Self) -> Self:
        """Add the matrix of a stream that was built with the same arguments and seed.

        Args:
            other: That stream, which may be on another device, and which does not change.

        Returns:
            This stream.
        """
        if not isinstance(other, LinearSketch) or other._kind != self._kind:
            raise TypeError(
                f"other must be a {type(self).__name__}, but got {type(other).__name__}."
            )
        mine, theirs = ({**x._settings(), "seed": x.seed} for x in (self, other))
        if differing := [name for name in mine if mine[name] != theirs[name]]:
            raise ValueError(
                f"The streams differ in {', '.join(differing)}. Build both with the same arguments "
                "and the same integer seed."
            )
        pairs = zip(self.buffers(), other.buffers(), strict=True)
        self._commit(((own, cast_like(new, own)) for own, new in pairs), 1.0)
        self.rows_seen = max(self.rows_seen, other.rows_seen)
        return self

    def _feed(
        self, batches: Iterable[Any], take: Callable[[Tensor], object], progress: bool | None
    ) -> None:
        """Hand ``take`` the samples of each batch, one a row."""
        if as_tensor(batches) is not None:
            raise TypeError("batches must be an iterable of batches, not a matrix. Pass [matrix].")
        with progress_bar(progress, type(self).__name__, unit="row") as advance:
            for number, batch in enumerate(batches):
                rows = as_tensor(batch[0] if isinstance(batch, tuple | list) and batch else batch)
                if rows is None:
                    raise TypeError(
                        f"A batch must be a tensor, or a tuple that starts with one, but batch "
                        f"{number} is a {type(batch).__name__}. Pass a generator that picks it."
                    )
                rows = rows.flatten(1) if rows.ndim > 2 else rows
                try:
                    take(rows)
                except ValueError as error:
                    raise ValueError(
                        f"Batch {number} was rejected, and those before it are kept: {error}"
                    ) from error
                advance(rows.shape[0] if rows.ndim == 2 else 1)

    def get_extra_state(self) -> Tensor:
        header = [_FORMAT, self._kind, self.seed, self.rows_seen, *self._settings().values()]
        return torch.tensor(header, dtype=torch.int64, device="cpu")

    def _check_header(self, state: Any) -> list[int]:
        name, settings = type(self).__name__, self._settings()
        valid = isinstance(state, Tensor) and state.dtype == torch.int64 and state.ndim == 1
        header = state.tolist() if valid else []
        check_format(name, {"format": header[0]} if len(header) > 4 else None, _FORMAT)
        if header[1] != self._kind:
            raise ValueError(f"The state is that of another kind of stream than a {name}.")
        stored = dict(zip(settings, header[4:], strict=False))
        if differing := [key for key in settings if stored.get(key) != settings[key]]:
            raise ValueError(
                f"The saved {name} differs from this one in {', '.join(differing)}. Build it with "
                "the saved arguments."
            )
        return header

    def set_extra_state(self, state: Any) -> None:
        _, _, self.seed, self.rows_seen, *_ = self._check_header(state)
        self._make_maps()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # Torch would copy whichever buffers fit before it came to the header, and so mix two seeds.
        if any(prefix + name in state_dict for name in ("_extra_state", *own_buffers(self))):
            self._check_header(state_dict.get(prefix + "_extra_state"))
            for name, buffer in self.named_buffers():
                saved = state_dict.get(prefix + name)
                if not isinstance(saved, Tensor) or saved.shape != buffer.shape:
                    raise ValueError(
                        f"The saved state lacks {name} of shape {tuple(buffer.shape)}."
                    )
        super()._load_from_state_dict(state_dict, prefix, *args)


def sketch_size(rank: int, size: int | None, most: int) -> int:
    """The number of columns of a range sketch."""
    return min(most, max(4 * rank, rank + 10) if size is None else check_int("size", size, rank))
