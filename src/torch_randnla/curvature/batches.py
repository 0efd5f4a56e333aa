"""Batches: telling one from many, copying them, and passing over them."""

import copy
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence

from torch_randnla.curvature.examples import example_counts, take
from torch_randnla.curvature.nests import attributes_of, map_leaves, map_tensors, tensors_of

__all__ = [
    "Batches",
    "copy_to",
    "example_counts",
    "is_batch",
    "map_tensors",
    "size_in_bytes",
    "take",
    "tensors_of",
]

_TENSOR_OVERHEAD = 512  # The bytes of a tensor's own records, and of its allocation's padding.


def _moves_itself(value: Any) -> bool:
    """Whether an object is a batch with a ``to`` of its own, as a graph library's are."""
    # A model or a pipeline moves its parts in place, and a copy of it shares them.
    if isinstance(value, Tensor | type) or (callable(value) and not hasattr(value, "num_nodes")):
        return False
    return callable(getattr(value, "to", None))


def _moved(value: Any, device: torch.device) -> Any:
    own = copy.copy(value)
    moved = own.to(device)
    return own if moved is None else moved


def _alike(a: Any, b: Any) -> bool:
    """Whether two things could be batches of one source, and not two fields of one batch."""
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return not (a and b) or not a.keys().isdisjoint(b)
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return not (a and b) or _alike(a[0], b[0])
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return (a.ndim, a.dtype.kind) == (b.ndim, b.dtype.kind)
    kinds = (Tensor, Mapping, tuple | list, str, int | float, np.ndarray)
    return all(isinstance(a, kind) == isinstance(b, kind) for kind in kinds)


def is_texts(data: Any) -> bool:
    return isinstance(data, tuple | list) and bool(data) and all(isinstance(x, str) for x in data)


def is_batch(data: Any) -> bool:
    """Whether this is one batch, and not an iterable of them.

    A list or tuple is one batch if it holds a tensor, only strings, or items of different forms.
    """
    if isinstance(data, Tensor | Mapping | PackedSequence):
        return True
    if isinstance(data, tuple | list):
        if is_texts(data) or any(isinstance(x, Tensor | PackedSequence) for x in data):
            return True
        items = [x for x in data if x is not None]
        return not all(_alike(items[0], x) for x in items[1:])
    if isinstance(data, Iterable):
        return _moves_itself(data) and hasattr(data, "keys")
    return attributes_of(data) is not None or _moves_itself(data)


def _stored_bytes(x: Tensor) -> int:
    if x.layout == torch.strided or x.is_nested:
        return x.numel() * x.itemsize
    values = (x.coalesce() if x.is_sparse else x).values()
    return values.numel() * (x.itemsize + torch.int64.itemsize * x.sparse_dim())


def size_in_bytes(batch: Any) -> int:
    return sum(_stored_bytes(x) + _TENSOR_OVERHEAD for x in tensors_of(batch))


def copy_to(
    batch: Any,
    device: torch.device,
    widen: bool,
    channels_last: bool,
    model_devices: Collection[torch.device] = (),
) -> Any:
    """A private copy, which a model may overwrite. ``widen`` turns half types into float32.

    A tensor that is on one of the model's accelerators was put there on purpose, and stays.
    """

    def move(x: Any) -> Any:
        if not isinstance(x, Tensor):
            return _moved(x, device) if _moves_itself(x) else x
        dtype = torch.float32 if widen and x.is_floating_point() and x.itemsize < 4 else x.dtype
        dense = x.layout == torch.strided and not x.is_nested
        images = channels_last and dense and x.ndim == 4 and dtype == torch.float32
        layout = torch.channels_last if images else torch.preserve_format
        place = x.device if x.device in model_devices and not x.is_cpu else device
        own = x.detach().to(place, dtype, copy=True, memory_format=layout)
        return own.requires_grad_(x.requires_grad)

    return map_leaves(move, batch)


def _clone(x: Tensor) -> Tensor:
    # The curvature may be wanted in this very input.
    with torch.set_grad_enabled(x.requires_grad):
        return x.clone()


class Batches:
    """One batch or an iterable of them, to be passed over at least once.

    Attributes:
        source: The data as they were passed.
        length: The number of batches, if it is known.
        once: Whether a second pass is impossible.
    """

    def __init__(self, data: Any) -> None:
        self.source: Any = data.source if isinstance(data, Batches) else data
        if isinstance(data, Batches):
            data = data.data
        elif is_batch(data):
            data = [data]
        if not isinstance(data, Iterable) or isinstance(data, str | bytes):
            raise TypeError(
                f"data must be a batch or an iterable of batches, but got {type(data).__name__}. "
                "Pass (inputs, target), a dict, or a DataLoader."
            )
        self.read_from(data)

    def read_from(self, data: Iterable[Any]) -> None:
        """Take the items of ``data`` as the batches, whatever they are."""
        self.data: Iterable[Any] = data
        self.once = isinstance(data, Iterator)
        self._started: Iterator[Any] | None = None
        self._remembered: list[Any] | None = None
        try:
            self.length: int | None = len(data)  # type: ignore[arg-type]
        except TypeError:
            self.length = None

    def peek(self, count: int) -> list[Any]:
        """The first batches, which the next pass still yields."""
        if isinstance(self.data, list | tuple):
            return list(self.data[:count])
        rest = iter(self)
        # A source may fill the same tensors again for its next batch.
        first = [map_tensors(_clone, batch) for batch in itertools.islice(rest, count)]
        self._started = itertools.chain(first, rest)
        if len(first) < count:
            self.data, self.length, self.once = first, len(first), False
        return first

    def keep(self, limit: float = math.inf) -> float:
        """Hold the batches in memory if they fit in ``limit`` bytes, so that all passes agree.

        Returns the bytes that were read, which exceed the limit if the batches were not kept.
        """
        rest, copies, size = iter(self), [], 0.0
        for batch in rest:
            copies.append(map_tensors(_clone, batch))
            if (size := size + size_in_bytes(batch)) > limit:
                return size
        self.read_from(copies)
        return size

    def remember(self, limit: float) -> None:
        """Copy a generator's batches as they are read, up to ``limit`` bytes, for `restart`."""
        rest = iter(self)
        copies: list[Any] = []
        self._remembered = copies

        def copying(room: float) -> Iterator[Any]:
            for batch in rest:
                room -= size_in_bytes(batch)
                if self._remembered is copies and room < 0:
                    self._remembered = None
                    copies.clear()
                elif self._remembered is copies:
                    copies.append(map_tensors(_clone, batch))
                yield batch

        self.data = copying(limit)

    @property
    def can_restart(self) -> bool:
        return not self.once or self._remembered is not None

    def restart(self) -> None:
        """Make the next pass begin with the first batch again."""
        self._started = None
        if self._remembered is not None:
            self.data, self._remembered = itertools.chain(self._remembered, self.data), None

    def rewind(self) -> None:
        """Make the next pass start from the source, and not go on from `peek`."""
        self._started = None

    def __iter__(self) -> Iterator[Any]:
        started, self._started = self._started, None
        return iter(self.data) if started is None else started
