"""What a kernel is told about the matrix that it applies."""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_randnla.core import counter
from torch_randnla.core.precision import working_dtype

_T = TypeVar("_T")

_CAST_ENTRIES = 1 << 21  # Keeps the widened copy of a half-precision input small.
_kept: dict[int, dict[Hashable, Any]] = {}
_derive_key = functools.lru_cache(maxsize=256)(counter.derive_key)


class Window(NamedTuple):
    """Columns ``start:stop`` of the matrix with ``rows`` rows that ``seed`` stands for.

    A kernel is a function ``(x, window, *options)``. It multiplies the middle axis of a nonempty
    ``x``, shaped (outer, length, inner) with any strides, by these columns or by their transpose,
    and returns a new contiguous tensor of the same dtype.
    """

    seed: Tensor
    transposed: bool
    rows: int
    start: int
    stop: int

    @property
    def width(self) -> int:
        return self.stop - self.start

    @property
    def out_length(self) -> int:
        return self.stop - self.start if self.transposed else self.rows

    def key(self, stream: int = 0) -> int:
        return _derive_key(int(self.seed.item()), stream)

    def keep(self, label: Hashable, make: Callable[[], _T]) -> _T:
        """``make()``, remembered while the sketch that holds this seed tensor holds it."""
        store = _kept.get(id(self.seed))
        if store is None:
            store = _kept[id(self.seed)] = {}
            weakref.finalize(self.seed, _kept.pop, id(self.seed), None)
        label = (label, self.seed.item(), self.rows)
        if label not in store:
            store[label] = make()
        return store[label]


def widened(kernel: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Let a kernel for float32 and float64 take half types, which are summed in float32."""

    @functools.wraps(kernel)
    def wrapper(x: Tensor, *args: Any) -> Tensor:
        if x.dtype.itemsize >= 4:
            return kernel(x, *args)
        return kernel(x.to(working_dtype(x.dtype)), *args).to(x.dtype)

    return wrapper


def widened_in_parts(kernel: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Like `widened` with no full-size copy, for a kernel whose cost follows the window's width."""

    @functools.wraps(kernel)
    def wrapper(x: Tensor, window: Window, *options: Any) -> Tensor:
        if x.dtype.itemsize >= 4:
            return kernel(x, window, *options)
        if window.transposed:
            return kernel(x.float(), window, *options).to(x.dtype)
        step = max(_CAST_ENTRIES * window.width // x.numel(), 4 * window.rows)
        total = x.new_zeros(x.shape[0], window.rows, x.shape[2], dtype=torch.float32)
        for start, part in zip(
            range(window.start, window.stop, step), x.split(step, 1), strict=True
        ):
            columns = window._replace(start=start, stop=start + part.shape[1])
            total += kernel(part.float(), columns, *options)
        return total.to(x.dtype)

    return wrapper
