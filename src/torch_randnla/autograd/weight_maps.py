"""The functions of weights alone that lie between a weight and the places that use it.

Such a function is the same for all examples. Its Jacobian carries each example's probe forwards to
the uses, and each example's gradient back to the weight. Both have the shape (examples, entries).
"""

import math
import warnings
from collections.abc import Callable, Collection

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_randnla.autograd.graph import Op, Port, backward, filled
from torch_randnla.autograd.op_table import COPIES, ELEMENTWISE
from torch_randnla.autograd.use_search import copied_entries, is_reshape
from torch_randnla.core.memory import suppress_unless_out_of_memory
from torch_randnla.core.precision import wide


class WeightMap:
    """The function from the tensor ``source`` to the tensor ``result``."""

    #: Whether `diagonal` may be other than zero for a use that is linear in its weight.
    curved = False

    def __init__(self, source: Port, result: Port) -> None:
        self.source, self.result = source, result

    def jvp(self, directions: Tensor) -> Tensor:
        raise NotImplementedError

    def vjp(self, gradients: Tensor) -> Tensor:
        raise NotImplementedError

    def diagonal(self, gradients: Tensor, ratio: Tensor | None) -> Tensor:
        """The diagonal of each example's Hessian in the source, if that in the result is diagonal.

        In the result it has these gradients, and second derivatives ``ratio`` times as large.
        """
        raise NotImplementedError

    def _transposed(self, u: Tensor, root: object) -> Tensor | None:
        """J'u with its graph, for a ``root`` that is shaped like the result."""
        with torch.enable_grad():
            (pulled,) = backward([root], [u.requires_grad_()], [self.source.edge])
        return pulled if pulled is not None and pulled.requires_grad else None


class EntrywiseMap(WeightMap):
    """Entry k of the result is a function of entry ``index[k]`` of the source alone.

    No index stands for the entries in their own order, and -1 for a constant entry.
    """

    def __init__(self, source: Port, result: Port, index: Tensor | None, curved: bool) -> None:
        super().__init__(source, result)
        self._size, self.curved = math.prod(source.shape), curved
        self._index = None if index is None else index.flatten() % (self._size + 1)
        keep = torch.is_grad_enabled()
        with torch.enable_grad():
            slope = self._derivative(result.edge)
            second = self._derivative(slope) if curved and slope.requires_grad else slope * 0
        self.slope, self._second = (
            wide(x if keep else x.detach()).flatten() for x in (slope, second)
        )

    def _derivative(self, root: object) -> Tensor:
        """Each entry's derivative in its own entry of the source."""
        u = filled(self.result.edge, 0.0)
        pulled = self._transposed(u, root)
        (found,) = backward(
            [] if pulled is None else [pulled], [filled(self.source.edge, 1.0)], [u]
        )
        return u.detach() if found is None else found

    def _summed(self, x: Tensor) -> Tensor:
        if self._index is None:
            return x
        return x.new_zeros(len(x), self._size + 1).index_add(1, self._index, x)[:, :-1]

    def jvp(self, directions: Tensor) -> Tensor:
        if self._index is not None:
            directions = F.pad(directions, (0, 1)).index_select(1, self._index)
        return directions * self.slope

    def vjp(self, gradients: Tensor) -> Tensor:
        return self._summed(gradients * self.slope)

    def diagonal(self, gradients: Tensor, ratio: Tensor | None) -> Tensor:
        second = self._second if ratio is None else self._second + ratio * self.slope.square()
        return self._summed(gradients * second)


class GeneralMap(WeightMap):
    """Any function, by autograd. It serves a Hessian only if it is linear in the source."""

    def __init__(self, source: Port, result: Port) -> None:
        super().__init__(source, result)
        self._u, self._vectorizes = filled(result.edge, 0.0), True
        self._pulled: Tensor | None = None

    def _for_each(self, rows: Tensor, like: Port, root: object, end: object, out: Port) -> Tensor:
        def one(row: Tensor) -> Tensor:
            (found,) = backward([root], [row.view(like.shape).to(like.dtype)], [end])
            return row.new_zeros(math.prod(out.shape)) if found is None else wide(found).flatten()

        return self._mapped(one, rows)

    def _mapped(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        if self._vectorizes:
            with suppress_unless_out_of_memory(RuntimeError), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                return torch.vmap(function)(rows)
            self._vectorizes = False
        return torch.stack([function(row) for row in rows])

    def jvp(self, directions: Tensor) -> Tensor:
        if self._pulled is None:
            self._pulled = self._transposed(self._u, self.result.edge)
        if self._pulled is None:
            return directions.new_zeros(len(directions), self._u.numel())
        return self._for_each(directions, self.source, self._pulled, self._u, self.result)

    def vjp(self, gradients: Tensor) -> Tensor:
        edges = self.result.edge, self.source.edge
        return self._for_each(gradients, self.result, *edges, self.source)

    def diagonal(self, gradients: Tensor, ratio: Tensor | None) -> Tensor:
        assert ratio is None
        return gradients.new_zeros(len(gradients), math.prod(self.source.shape))


class _NotEntrywise(Exception):
    """Some entry of the op that is its argument depends on several entries of the source."""


class Derivation:
    """The ops in ``between``, which compute weights from the weight at ``source``."""

    def __init__(self, source: Port, between: Collection[Op]) -> None:
        self.source, self.between = source, between
        self._indices: dict[Port, Tensor | None] = {source: None}

    def _spelled_out(self, port: Port) -> Tensor:
        index = self._index(port)
        if index is None:
            index = torch.arange(math.prod(port.shape), device=filled(port.edge, 0.0).device)
        return index.reshape(port.shape)

    def _index(self, port: Port) -> Tensor | None:
        if port not in self._indices:
            self._indices[port] = self._new_index(port)
        return self._indices[port]

    def _new_index(self, out: Port) -> Tensor | None:
        op = out.op
        fed = {
            k: p
            for k, p in enumerate(op.inputs)
            if p and (p == self.source or p.op in self.between)
        }
        (slot, given), *others = fed.items()
        if out.dtype.is_complex:
            raise _NotEntrywise(op)
        if is_reshape(op):
            return self._index(given)
        if op.kind in ELEMENTWISE:
            size = math.prod(out.shape)
            if all(self._index(p) is None and math.prod(p.shape) == size for p in fed.values()):
                return None
            index = self._spelled_out(given).expand(out.shape)
            if all(index.equal(self._spelled_out(p).expand(out.shape)) for _, p in others):
                return index
        elif op.kind in COPIES and not others and (places := copied_entries(out, slot)) is not None:
            return self._spelled_out(given).flatten()[places].where(places >= 0, -1)
        raise _NotEntrywise(op)

    def to(self, result: Port, curved: bool) -> WeightMap | Op:
        """The function that gives ``result``; if ``curved`` and not entrywise, the op to blame."""
        try:
            return EntrywiseMap(self.source, result, self._index(result), curved)
        except _NotEntrywise as reason:
            return reason.args[0] if curved else GeneralMap(self.source, result)
