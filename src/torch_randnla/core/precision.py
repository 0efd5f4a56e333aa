"""Which precision a computation runs in, on every device.

Autocast and TF32 are kept out by `full_precision`. Apple's GPUs have no float64, so there
`in_double` moves a small matrix to the host, `cast_like` brings a result back, and long sums are
compensated on the device.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import ParamSpec, Protocol, TypeVar

import torch
from torch import Tensor

from torch_randnla.core.tf32 import exact_products

_P = ParamSpec("_P")
_R = TypeVar("_R")

HOST = torch.device("cpu")
_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")
# A compensated sum of this many float32 terms keeps about 36 bits, and one pair goes to the host.
_COMPENSATED_TERMS = 512


class Typed(Protocol):
    """Anything with a dtype and a device: a tensor or an operator."""

    @property
    def dtype(self) -> torch.dtype: ...

    @property
    def device(self) -> torch.device: ...


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half types are summed in single precision, and integers promoted to the default dtype."""
    if dtype.is_complex:
        return torch.complex128 if dtype == torch.complex128 else torch.complex64
    if not dtype.is_floating_point:
        dtype = torch.get_default_dtype()
    return torch.float64 if dtype == torch.float64 else torch.float32


def wide(x: Tensor) -> Tensor:
    """``x`` in its `working_dtype`."""
    return x.to(working_dtype(x.dtype))


def eps(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps


def has_float64(device: torch.device) -> bool:
    """Whether ``device`` computes in float64."""
    return device.type in ("cpu", "cuda") or _allocates_float64(device)


@functools.cache
def _allocates_float64(device: torch.device) -> bool:
    if device.type == "xpu":
        return bool(torch.xpu.get_device_properties(device).has_fp64)
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def double_device(device: torch.device) -> torch.device:
    """Where the float64 side of a computation on ``device`` lives: there, or else on the host."""
    return device if has_float64(device) else HOST


def in_double(x: Tensor) -> Tensor:
    """``x`` in float64 or complex128 on its `double_device`, as all the small matrices are kept."""
    double = torch.complex128 if x.is_complex() else torch.float64
    return (x if x.is_cpu or has_float64(x.device) else x.cpu()).to(double)


def to_device(x: Tensor, device: torch.device) -> Tensor:
    """``x`` on ``device``. A copy from the host does not wait for the device's queue to empty."""
    # Pinned memory, and any memory for Metal, would be read later, when it may have changed.
    staged = x.is_cpu and device.type not in ("cpu", "mps") and not x.is_pinned()
    return x.to(device, non_blocking=staged)


def cast_like(x: Tensor, like: Typed) -> Tensor:
    """``x`` in the dtype and on the device of ``like``. This is the way back from `in_double`."""
    if x.device == like.device:
        return x.to(like.dtype)
    if not has_float64(x.device):
        return x.to(like.device).to(like.dtype)
    return to_device(x.to(like.dtype), like.device)


def sum_in_double(x: Tensor, dim: int | None = None) -> Tensor:
    """The sum of a large ``x`` along ``dim``, or of all of it, as `in_double` would keep it."""
    if dim is None:
        x, dim = x.reshape(-1), 0
    if has_float64(x.device):
        return x.sum(dim, dtype=torch.promote_types(x.dtype, torch.float64))
    x = wide(x).movedim(dim, -1)
    if x.shape[-1] <= _COMPENSATED_TERMS:
        return in_double(x).sum(-1)
    if x.is_complex():
        return torch.complex(sum_in_double(x.real, -1), sum_in_double(x.imag, -1))
    padded = torch.nn.functional.pad(x, (0, -x.shape[-1] % _COMPENSATED_TERMS))
    blocks = padded.unflatten(-1, (-1, _COMPENSATED_TERMS))
    # Adding a large pivot rounds the terms to a grid on which their sum is exact (Rump, Ogita and
    # Oishi, 2008). What it rounds off is small enough for an ordinary sum.
    terms = blocks.detach()
    pivot = 2 * _COMPENSATED_TERMS * terms.abs().amax(-1, keepdim=True)
    leading = ((terms + pivot) - pivot).nan_to_num(0.0, 0.0, 0.0)
    return in_double(torch.cat((leading.sum(-1), (blocks - leading).sum(-1)), -1)).sum(-1)


class RunningSum:
    """A sum of many tensors of one shape, whose rounding error does not grow with their number.

    It is kept on their device, in float64 or else with Knuth's (1969) two-sum compensation, so
    that adding a term never waits for the device.
    """

    def __init__(self, first: Tensor) -> None:
        exact = has_float64(first.device)
        self._sum = in_double(first) if exact else wide(first)
        self._error = None if exact else torch.zeros_like(self._sum)

    @classmethod
    def of(cls, terms: Iterable[Tensor]) -> Tensor:
        """The `total` of at least one term."""
        remaining = iter(terms)
        running = cls(next(remaining))
        for term in remaining:
            running.add(term)
        return running.total()

    def add(self, term: Tensor) -> None:
        total = self._sum + term
        if self._error is not None:
            added = total - self._sum
            lost = (self._sum - (total - added)) + (term - added)
            self._error = self._error + torch.where(lost.isfinite(), lost, 0)
        self._sum = total

    def total(self) -> Tensor:
        """The sum, as `in_double` would keep it."""
        if self._error is None:
            return self._sum
        return in_double(torch.stack((self._sum, self._error))).sum(0)


def _autocasting() -> list[str]:
    return [device for device in _AUTOCAST_DEVICES if torch.is_autocast_enabled(device)]


@contextlib.contextmanager
def no_autocast() -> Iterator[None]:
    """Turn off autocast, and TF32 in matrix products and convolutions, until the block ends."""
    with contextlib.ExitStack() as stack:
        if not torch.compiler.is_compiling():
            stack.enter_context(exact_products)
        for device in _autocasting():
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


def full_precision(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run ``function`` without autocast and TF32, which round its products to 8 and 11 bits."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if _autocasting():
            with no_autocast():
                return function(*args, **kwargs)
        if torch.compiler.is_compiling():
            return function(*args, **kwargs)
        with exact_products:
            return function(*args, **kwargs)

    return wrapper


def training_precision() -> contextlib.AbstractContextManager[None]:
    """Within `full_precision`, give the user's own training pass its TF32 switches back."""
    return exact_products.suspended()
