"""What a rule of the sweep takes, and where it puts its second-order terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_randnla.autograd.examples import ExampleAxis
from torch_randnla.autograd.graph import Op, Port
from torch_randnla.autograd.nodes import signed
from torch_randnla.core.precision import wide


class Terms:
    """The terms t'Mt of one sweep.

    Attributes:
        totals: The terms so far, each of shape (examples, probes); None if they are not wanted.
        seeds: Mt at each port for the first probe; None if they are not wanted.
    """

    def __init__(self, examples: Mapping[Port, Any] | None, totals: bool, seeds: bool) -> None:
        self._examples = examples
        self.totals: list[Tensor] | None = [] if totals else None
        self.seeds: dict[Port, Tensor] | None = {} if seeds else None

    def add(self, port: Port, x: Tensor) -> None:
        """Count the entries of x, which is shaped like the port's tangent or partly summed."""
        assert self.totals is not None
        if 0 in port.shape:
            return
        x = wide(x)
        if self._examples is None:
            self.totals.append(x.sum(tuple(range(1, x.ndim)))[None] if x.ndim > 1 else x[None])
        elif type(examples := self._examples[port]) is ExampleAxis:
            x = replace(examples, axis=examples.axis + 1).split(x)
            self.totals.append(x.sum(tuple(range(2, x.ndim))))
        else:
            self.totals.append(torch.stack([examples.totals(row) for row in x], dim=1))

    def seed(self, port: Port, x: Tensor) -> None:
        assert self.seeds is not None
        self.seeds[port] = self.seeds[port] + x if port in self.seeds else x

    def pair(self, port: Port, t: Tensor, product: Tensor) -> None:
        """Count t·product for a ``product`` of M and t, which may be overwritten."""
        if self.seeds is not None:
            self.seed(port, product[0] if self.totals is None else product[0].clone())
        if self.totals is not None:
            self.add(port, (product.conj() * t).real if t.is_complex() else product.mul_(t))


@dataclass(frozen=True)
class Task:
    """One op's part in a sweep.

    Attributes:
        slots: Its inputs that have a tangent.
        pushes: Whether a later op needs the tangents of its outputs.
        gradients: The loss's gradient at each output, if the op's own Hessian counts.
    """

    op: Op
    slots: tuple[int, ...]
    pushes: bool
    gradients: Mapping[int, Tensor] | None

    def port(self, slot: int) -> Port:
        port = self.op.inputs[slot]
        assert port is not None
        return port

    def axis(self, saved: int, rank: int | None = None) -> int:
        """A saved dimension counted from the end, where the probes' axis does not shift it."""
        rank = len(self.port(self.slots[0]).shape) if rank is None else rank
        return signed(saved) % rank - rank


#: Takes the tangents by slot, adds its terms, and returns the tangents of the op's outputs.
Rule = Callable[[Mapping[int, Tensor], Terms], Sequence[Tensor | None]]


def with_rank(t: Tensor, rank: int) -> Tensor:
    """A tangent with axes of length one after the probes', to broadcast against this rank."""
    missing = rank + 1 - t.ndim
    return t[(slice(None), *[None] * missing)] if missing > 0 else t
