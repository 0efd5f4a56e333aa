"""Which example each entry of one tensor belongs to.

The general answer is a tensor of *owners*: integers on the CPU, with the rank of the tensor and a
size of one on every axis along which they do not change.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

Shape = tuple[int, ...]

#: The owner of an entry that does not reach the loss, such as padding.
NOBODY = -1


@dataclass(frozen=True)
class ExampleAxis:
    """Entry j along ``axis`` belongs to example (j // run) % count."""

    axis: int
    run: int
    count: int

    def split(self, x: Tensor) -> Tensor:
        """A view of ``x`` with the examples on a new first axis, and two axes for the old one."""
        return x.unflatten(self.axis, (-1, self.count, self.run)).movedim(self.axis + 1, 0)

    def join(self, x: Tensor) -> Tensor:
        """The inverse of `split`."""
        return x.movedim(0, self.axis + 1).flatten(self.axis, self.axis + 2)

    def share(self, shape: Sequence[int]) -> int:
        """How many entries along the axis `split` gives to each example."""
        return shape[self.axis] // self.count

    def totals(self, x: Tensor) -> Tensor:
        """The sum of each example's entries."""
        x = self.split(x)
        return x.sum(tuple(range(1, x.ndim)))

    def spread(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        """Each example's number at its entries, to broadcast against a tensor of this shape."""
        along = values[:, None].expand(shape[self.axis] // (self.count * self.run), -1, self.run)
        return along.reshape(-1, *[1] * (len(shape) - self.axis - 1))

    def owners(self, shape: Sequence[int]) -> Tensor:
        """The owners of a tensor of this shape."""
        return self.spread(numbers(self.count), shape)[(None,) * self.axis]

    def along(self, axis: int, shape: Sequence[int]) -> "ExampleAxis | None":
        """These examples, if ``axis`` alone tells them apart."""
        return self if axis == self.axis else None


class ExampleMap:
    """Entries that belong to the examples in any order, as tokens do after routing."""

    def __init__(self, owners: Tensor, count: int) -> None:
        self._owners, self.count = owners, count
        self._bins: dict[torch.device, Tensor] = {}
        self._rows: dict[tuple[int, int], ExampleRows] = {}

    def _bins_on(self, device: torch.device) -> Tensor:
        """The owners, with nobody's entries in a last bin of their own."""
        if device not in self._bins:
            self._bins[device] = (self._owners % (self.count + 1)).to(device)
        return self._bins[device]

    def totals(self, x: Tensor) -> Tensor:
        """The sum of each example's entries."""
        bins = self._bins_on(x.device)
        sums = x.sum_to_size(bins.shape).flatten()
        return x.new_zeros(self.count + 1).index_add(0, bins.flatten(), sums)[:-1]

    def spread(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        """Each example's number at its entries, to broadcast against a tensor of this shape."""
        return torch.cat((values, values.new_zeros(1)))[self._bins_on(values.device)]

    def owners(self, shape: Sequence[int]) -> Tensor:
        """The owners of a tensor of this shape."""
        return self._owners

    def along(self, axis: int, shape: Sequence[int]) -> "ExampleRows | None":
        """These examples, if ``axis`` alone tells them apart."""
        if self._owners.numel() != self._owners.shape[axis]:
            return None
        if (key := (axis, shape[axis])) not in self._rows:
            size = [n if k == axis else 1 for k, n in enumerate(shape)]
            self._rows[key] = ExampleRows(self._owners.expand(size), self.count, axis)
        return self._rows[key]


class ExampleRows(ExampleMap):
    """The owners change along ``axis`` alone, so that each example has some rows of the tensor.

    `split` pads every example with rows of zeros to ``run`` rows, and `join` drops those again.
    """

    def __init__(self, owners: Tensor, count: int, axis: int) -> None:
        super().__init__(owners, count)
        self.axis = axis
        bins = owners.flatten() % (count + 1)
        sizes = torch.bincount(bins, minlength=count + 1)
        self.run = max(1, int(sizes[:-1].max()))
        ordered, rows = bins.sort(stable=True)
        places = ordered * self.run + numbers(len(bins)) - (sizes.cumsum(0) - sizes)[ordered]
        # Nobody's rows share one place behind the last example.
        self._places = torch.empty_like(places).scatter_(0, rows, places.clamp_max(self._size))
        self._on: dict[torch.device, Tensor] = {}

    @property
    def _size(self) -> int:
        return self.count * self.run

    def _places_on(self, device: torch.device) -> Tensor:
        if device not in self._on:
            self._on[device] = self._places.to(device)
        return self._on[device]

    def split(self, x: Tensor) -> Tensor:
        """A copy of ``x`` in the shape that `ExampleAxis.split` gives."""
        x = x.movedim(self.axis, 0)
        padded = x.new_zeros(self._size + 1, *x.shape[1:])
        padded.index_copy_(0, self._places_on(x.device), x)
        rows = padded[:-1].unflatten(0, (self.count, 1, self.run))
        return rows.movedim((1, 2), (self.axis + 1, self.axis + 2))

    def join(self, x: Tensor) -> Tensor:
        """The inverse of `split`. Nobody's rows get copies of another row."""
        rows = x.movedim((self.axis + 1, self.axis + 2), (1, 2)).flatten(0, 2)
        places = self._places_on(x.device).clamp_max(self._size - 1)
        return rows.index_select(0, places).movedim(0, self.axis)

    def share(self, shape: Sequence[int]) -> int:
        """How many entries along the axis `split` gives to each example."""
        return self.run


Examples = ExampleAxis | ExampleMap
#: Examples that can be split from each other along one axis.
Rows = ExampleAxis | ExampleRows


def numbers(count: int) -> Tensor:
    return torch.arange(count, device="cpu")


def locate(shape: Shape, stride: int, count: int) -> ExampleAxis | None:
    """The one axis along which the example changes every ``stride`` entries, if there is one."""
    after = 1
    for axis in reversed(range(len(shape))):
        if stride % after == 0 and shape[axis] % (stride // after * count) == 0:
            return ExampleAxis(axis, stride // after, count)
        after *= shape[axis]
    return None


def cyclic_owners(cycle: Tensor, stride: int, shape: Shape) -> Tensor:
    """The owners if the entry at row-major position k belongs to ``cycle[k // stride % len]``."""
    if len(cycle) == 1:
        return cycle.view([1] * len(shape))
    last, after = len(shape), 1
    while stride % (after * shape[last - 1]) == 0:
        last, after = last - 1, after * shape[last - 1]
    first, span = last, after
    while span % (stride * len(cycle)):
        first, span = first - 1, span * shape[first - 1]
    owners = cycle.repeat_interleave(stride // after).repeat(span // (stride * len(cycle)))
    return owners.view(*[1] * first, *shape[first:last], *[1] * (len(shape) - last))


def as_cycle(owners: Tensor, shape: Shape) -> tuple[Tensor, int]:
    """The arguments for which `cyclic_owners` gives these owners."""
    changing = [axis for axis, size in enumerate(owners.shape) if size > 1]
    if not changing:
        return owners.flatten(), 1
    first, last = changing[0], changing[-1] + 1
    cycle = owners.reshape(owners.shape[first:last]).expand(shape[first:last])
    return cycle.flatten(), math.prod(shape[last:])


def compressed(owners: Tensor, fill: bool = False) -> Tensor:
    """The owners without the axes on which they are constant, or with ``fill`` are but for gaps."""
    for axis in reversed(range(owners.ndim)):
        if owners.shape[axis] > 1:
            one = owners.amax(axis, keepdim=True) if fill else owners.narrow(axis, 0, 1)
            if (((owners == one) | (owners < 0)) if fill else (owners == one)).all():
                owners = one
    return owners


def regular_stride(owners: Tensor, shape: Shape, count: int) -> int | None:
    """The number of entries after which the next example follows, if they take regular turns."""
    cycle, stride = as_cycle(owners, shape)
    if len(cycle) % count or cycle[0] != 0 or cycle[-1] != count - 1:
        return None
    run = int((cycle != 0).byte().argmax()) or len(cycle)
    regular = len(cycle) % (run * count) == 0 and cycle.equal(numbers(len(cycle)) // run % count)
    return run * stride if regular else None
