"""How examples in any order pass from an op's output to its inputs.

An input's entry gets the owner of the output's entries that it reaches. The common ops have rules
that work on the compressed owners. Any other op is asked through its backward pass.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.examples import NOBODY, Shape, as_cycle, cyclic_owners, numbers
from torch_randnla.autograd.graph import Op, Port, backward, filled
from torch_randnla.autograd.nodes import signed
from torch_randnla.autograd.op_table import SELECTIONS
from torch_randnla.autograd.strides import acted_axes, batch_axes, transposed_axis
from torch_randnla.core.memory import suppress_unless_out_of_memory
from torch_randnla.core.random import Stream


class Mixed(Exception):
    """Some entry reaches more than one example, or may."""


def _nobody(shape: Iterable[int]) -> Tensor:
    return torch.full(tuple(shape), NOBODY, dtype=torch.long, device="cpu")


def _widened(owners: Tensor, axis: int, size: int) -> Tensor:
    return owners.expand(*owners.shape[:axis], size, *owners.shape[axis + 1 :])


def _without_copies(x: Tensor) -> Tensor:
    """A view of ``x`` without the axes along which it is broadcast."""
    return x[tuple(slice(None) if stride else slice(1) for stride in x.stride())]


def _only_features(owners: Tensor, dim: int) -> bool:
    """Whether ``dim`` is the last axis and others hold the examples, so that it can be ignored."""
    return dim == owners.ndim - 1 and owners.shape[dim] == 1 and owners.numel() > 1


def _indexed(op: Op) -> tuple[tuple[Any, ...], int]:
    """The op's indices, and the number of axes that they cover."""
    indices = [slice(None) if x is None else x.cpu() for x in op.saved("indices")]
    masks = (x for x in indices if isinstance(x, Tensor) and x.dtype.itemsize == 1)
    return tuple(indices), len(indices) + sum(mask.ndim - 1 for mask in masks)


def selected_range(op: Op, number: int) -> tuple[int, range]:
    """For a slice, a split or the like: its axis, and the entries of it that an output holds."""
    given = op.ports[0].shape
    dim = signed(op.saved("dim")) % len(given)
    entries = range(given[dim])
    if op.kind == "Slice":
        ends = (op.saved(name) for name in ("start", "end", "step"))
        return dim, entries[slice(*(None if x is None else signed(x) for x in ends))]
    if op.kind in ("Select", "Unbind"):
        start = entries[signed(op.saved("index"))] if op.kind == "Select" else number
        return dim, entries[start : start + 1]
    start = sum(shape[dim] for shape in op.shapes[:number])
    return dim, entries[start : start + op.shapes[number][dim]]


class OwnerRules:
    """The rules, which raise `Mixed` wherever two examples meet in one entry."""

    def __init__(self) -> None:
        self._asked: tuple[Port, Sequence[Tensor | None]] | None = None

    def meet(self, a: Tensor, b: Tensor) -> None:
        """The owners in each pair, of which none is nobody and none are equal, share an entry."""
        raise Mixed

    def _agree(self, a: Tensor, b: Tensor) -> None:
        differ = (a != b) & (a >= 0) & (b >= 0)
        if differ.any():
            self.meet(a.expand(differ.shape)[differ], b.expand(differ.shape)[differ])

    def merged(self, a: Tensor, b: Tensor) -> Tensor:
        """The owners of a tensor with two consumers."""
        self._agree(a, b)
        return torch.maximum(a, b)

    def _reduced(self, owners: Tensor, axes: Iterable[int]) -> Tensor:
        """The owners if each entry reaches all others along these axes."""
        if not (changing := [axis for axis in axes if owners.shape[axis] > 1]):
            return owners
        reduced = owners.amax(changing, keepdim=True)
        self._agree(owners, reduced)
        return reduced

    def _unbroadcast(self, owners: Tensor, shape: Shape) -> Tensor:
        extra = owners.ndim - len(shape)
        if extra < 0:
            return owners[(None,) * -extra]
        ones = (extra + axis for axis, size in enumerate(shape) if size == 1)
        reduced = self._reduced(owners, [*range(extra), *ones])
        return reduced[(0,) * extra] if extra else reduced

    def _sent_back(self, owners: Tensor, shape: Shape, take: Callable[[Tensor], Tensor]) -> Tensor:
        """The owners of an input of this compressed shape, from which the op takes entries."""
        places = take(numbers(math.prod(shape)).view(shape))
        places, owners = (x.flatten() for x in torch.broadcast_tensors(places, owners))
        found = _nobody([math.prod(shape)]).scatter_reduce_(0, places, owners, "amax")
        self._agree(owners, found[places])
        return found.view(shape)

    def of_input(self, out: Port, slot: int, owners: Tensor, shape: Shape) -> Tensor:
        """The owners of an input of the op whose output ``out`` has these owners and shape."""
        op, port = out.op, out.op.inputs[slot]
        assert port is not None
        given = port.shape
        if op.kind in SELECTIONS:
            return self._selection(out, owners, given)
        if op.kind in _BY_KIND:
            rule = _BY_KIND[op.kind] if shape and given else OwnerRules._by_backward
            return rule(self, out, slot, owners, given)
        return self._by_axes(out, slot, owners, shape, given)

    def _by_axes(self, out: Port, slot: int, owners: Tensor, shape: Shape, given: Shape) -> Tensor:
        op = out.op
        match op.record.axes:
            case "reshape":
                return cyclic_owners(*as_cycle(owners, shape), given)
            case "elementwise" | "loss":
                return self._unbroadcast(owners, given)
            case "transpose":
                order = [transposed_axis(op, axis, len(given)) for axis in range(len(given))]
                return owners.movedim(list(range(len(given))), order)
            case "matmul":
                return self._product(out, slot, owners, given)
            case "mixed" | "index":
                return self._by_backward(out, slot, owners, given)
        try:
            return self._batched(op, slot, owners, given)
        except Mixed:
            # Padding, rolling or sorting along the examples' axis only moves them.
            if not op.record.linear:
                raise
        return self._by_backward(out, slot, owners, given)

    def _batched(self, op: Op, slot: int, owners: Tensor, given: Shape) -> Tensor:
        """For an op that acts on some axes and treats the others as batch axes."""
        if op.record.axes != "along":
            kept = batch_axes(op, owners.ndim) if slot == 0 else 0
            front = self._reduced(owners, range(kept, owners.ndim)).flatten()
            return front.view((*owners.shape[:kept], *[1] * (len(given) - kept))[: len(given)])
        if owners.numel() == 1 or not given:
            return self._reduced(owners, range(owners.ndim)).reshape([1] * len(given))
        dims = acted_axes(op, len(given))
        for dim in sorted(dims) if owners.ndim < len(given) else ():
            owners = owners.unsqueeze(dim)
        return self._reduced(owners, dims)

    def _product(self, out: Port, slot: int, owners: Tensor, given: Shape) -> Tensor:
        op = out.op
        factor = slot - op.record.factors[0][0]
        if factor < 0:
            return self._unbroadcast(owners, given)
        axis = owners.ndim - 1 - factor
        if owners.shape[axis] > 1 and not op.behind(op.record.factors[1 - factor][0]):
            # A constant factor may keep the examples apart, as a batch's adjacency matrix does.
            other = op.factor(1 - factor).detach()
            if other.layout != torch.strided:
                return self._by_backward(out, slot, owners, given)
            if 2 * int(other.count_nonzero()) <= other.numel():
                other, owners = (other, owners) if factor else (other.mT, owners.mT)
                linked = torch.where(other.cpu() != 0, self._reduced(owners, [-1]), NOBODY)
                found = self._reduced(linked, [-2])
                return found.mT if factor else found
        return self._reduced(owners, [axis])

    def _selection(self, out: Port, owners: Tensor, given: Shape) -> Tensor:
        dim, entries = selected_range(out.op, out.number)
        owners = owners.unsqueeze(dim) if owners.ndim < len(given) else owners
        if _only_features(owners, dim):
            return owners
        found = _nobody(_widened(owners.narrow(dim, 0, 1), dim, given[dim]).shape)
        found[(*[slice(None)] * dim, slice(entries.start, entries.stop, entries.step))] = owners
        return found

    def _concatenation(self, out: Port, slot: int, owners: Tensor, given: Shape) -> Tensor:
        # Only the node knows the sizes of the constant pieces. Its backward pass takes views.
        if self._asked is None or self._asked[0] != out:
            self._asked = out, out.op.vjp([owners.expand(out.shape)])
        if (piece := self._asked[1][slot]) is None:
            raise Mixed
        return _without_copies(piece)

    def _index(self, out: Port, slot: int, owners: Tensor, given: Shape) -> Tensor:
        indices, covered = _indexed(out.op)
        shape = (*given[:covered], *owners.shape[owners.ndim - len(given) + covered :])
        return self._sent_back(owners, shape, lambda x: x[indices])

    def _index_select(self, out: Port, slot: int, owners: Tensor, given: Shape) -> Tensor:
        dim, index = signed(out.op.saved("dim")) % len(given), out.op.saved("index").cpu()
        shape = (*owners.shape[:dim], given[dim], *owners.shape[dim + 1 :])
        return self._sent_back(owners, shape, lambda x: x.index_select(dim, index))

    def _gather(self, out: Port, slot: int, owners: Tensor, given: Shape) -> Tensor:
        dim = signed(out.op.saved("dim")) % len(given)
        if _only_features(owners, dim) and out.shape[:-1] == given[:-1]:
            return owners
        index = _without_copies(out.op.saved("index")).cpu()
        size = torch.broadcast_shapes(index.shape, owners.shape)
        shape = tuple(n if k == dim or out.shape[k] != n else size[k] for k, n in enumerate(given))
        size = [n if shape[k] > 1 or k == dim else 1 for k, n in enumerate(out.shape)]
        return self._sent_back(owners, shape, lambda x: x.gather(dim, index.expand(size)))

    def _index_write(self, out: Port, slot: int, owners: Tensor, given: Shape) -> Tensor:
        op = out.op
        dim, index = signed(op.saved("dim")) % len(given), op.saved("index").cpu()
        if slot == 0 and op.kind != "IndexCopy":
            return owners
        owners = _widened(owners, dim, out.shape[dim])
        return owners.index_select(dim, index) if slot else owners.index_fill(dim, index, NOBODY)

    def _index_put(self, out: Port, slot: int, owners: Tensor, given: Shape) -> Tensor:
        if slot == 0 and out.op.saved("accumulate"):
            return owners
        indices, covered = _indexed(out.op)
        owners = owners.expand(*out.shape[:covered], *owners.shape[covered:])
        if slot:
            return self._unbroadcast(owners[indices], given)
        owners = owners.clone(memory_format=torch.contiguous_format)
        owners[indices] = NOBODY
        return owners

    def _scatter(self, out: Port, slot: int, owners: Tensor, given: Shape) -> Tensor:
        dim, index = signed(out.op.saved("dim")) % len(given), out.op.saved("index")
        if slot == 0:
            replaces = out.op.kind == "Scatter" and not _only_features(owners, dim)
            return self._by_backward(out, slot, owners, given) if replaces else owners
        if index.shape != given:
            return self._by_backward(out, slot, owners, given)
        index = _without_copies(index).cpu()
        size = [n if max(index.shape[k], owners.shape[k]) > 1 else 1 for k, n in enumerate(given)]
        return owners.expand(out.shape).gather(dim, index.expand(size))

    def _by_backward(self, out: Port, slot: int, owners: Tensor, given: Shape) -> Tensor:
        if self._asked is None or self._asked[0] != out:
            self._asked = out, [None] * len(out.op.inputs)
            with torch.no_grad(), suppress_unless_out_of_memory(RuntimeError):
                self._asked = out, _reached(out, owners)
        if (found := self._asked[1][slot]) is None:
            raise Mixed
        return found


def _pulled_back(out: Port, grad: Tensor) -> list[Tensor | None]:
    """The gradient at each input of an op, for one at an output."""
    op = out.op
    if op.kind == "Custom":
        found = iter(backward([out.edge], [grad], [port.edge for port in op.ports]))
        return [port and next(found) for port in op.inputs]
    grads = [filled(Port(op, number).edge, 0.0) for number in range(len(op.shapes))]
    grads[out.number] = grad
    pairs = zip(op.inputs, op.vjp(grads), strict=True)
    return [None if not p or g is None else g.to_dense().sum_to_size(p.shape) for p, g in pairs]


def _reached(out: Port, owners: Tensor) -> list[Tensor | None]:
    """Each input's owners, or None, found by backward passes from some examples at a time.

    Each example is marked in a different half of the rounds, so an entry that reaches two is hit in
    more than half. The mark is NaN, which spreads even through a factor of zero. A custom function
    might keep or hide a NaN. It gets random numbers, and must show itself to work entry by entry.
    """
    custom, present = out.op.kind == "Custom", owners[owners >= 0].unique()
    half = next(k for k in itertools.count(1) if math.comb(2 * k, k) >= len(present))
    halves = itertools.islice(itertools.combinations(range(2 * half), half), len(present))
    codes = torch.tensor([sum(1 << bit for bit in bits) for bits in halves], device="cpu").long()
    marks = filled(out.edge, math.nan)
    if custom:
        marks = Stream(0).normal(marks.shape, marks)
    code_of = torch.zeros(int(owners.max()) + 2, dtype=torch.long, device="cpu")
    coded = code_of.index_put_((present,), codes)[owners].to(marks.device)
    hits: dict[int, Tensor] = {}
    for bit in range(2 * half):
        for slot, g in enumerate(_pulled_back(out, marks.where((coded >> bit & 1) > 0, 0))):
            if g is not None:
                hits[slot] = (g != 0).int() << bit | hits.get(slot, 0)
    found: list[Tensor | None] = [None] * len(out.op.inputs)
    if custom:
        for slot, hit in hits.items():
            found[slot] = owners if hit.shape == marks.shape and not (hit & ~coded).any() else None
        return found
    owner_of = torch.full((1 << 2 * half,), NOBODY - 1, dtype=torch.long, device="cpu")
    owner_of[0], owner_of[codes] = NOBODY, present
    for slot, g in enumerate(_pulled_back(out, torch.ones_like(marks) * (coded > 0))):
        # A backward pass that hides NaN is not to be trusted.
        if g is not None and not ((g != 0) & (hits[slot] == 0)).any():
            result = owner_of[hits[slot].cpu().long()]
            found[slot] = None if (result < NOBODY).any() else result
    return found


_BY_KIND: dict[str, Callable[[OwnerRules, Port, int, Tensor, Shape], Tensor]] = {
    **dict.fromkeys(("Cat", "Stack"), OwnerRules._concatenation),
    **dict.fromkeys(("IndexAdd", "IndexCopy"), OwnerRules._index_write),
    **dict.fromkeys(("Scatter", "ScatterAdd", "ScatterReduce"), OwnerRules._scatter),
    "Index": OwnerRules._index,
    "IndexSelect": OwnerRules._index_select,
    "IndexPut": OwnerRules._index_put,
    "Gather": OwnerRules._gather,
}
