"""Giving each call of a closure the random numbers of the first, unseen by other threads."""

import contextlib
from collections.abc import Iterator

import torch

from torch_randnla.core.generators import (
    PrivateGenerators,
    current_states,
    drawing_from,
    set_global_states,
    watch_every_op,
)
from torch_randnla.core.threads import OtherThreads
from torch_randnla.core.undo import Scope, on_exit


class Draws:
    """The first call draws from the global generators, as any forward pass does.

    A thread that is alone rewinds them for the later calls. Beside others it must not, since they
    would get their numbers twice, so those calls draw from private copies.

    Attributes:
        disturbed: Whether another thread may have drawn in the midst of the first call.
    """

    def __init__(self, device: torch.device) -> None:
        self._devices, self._others = [device], OtherThreads()
        self._start = current_states(self._devices)
        self._drew: bool | None = None
        self.disturbed = False

    def end_first_call(self) -> None:
        now = current_states(self._devices)
        self._drew = any(not torch.equal(now[d], state) for d, state in self._start.items())
        self.disturbed = self._drew and not self._others.have_slept()

    @contextlib.contextmanager
    def repeated(self) -> Iterator[None]:
        """Draw from the start again, and leave the global generators where they are."""
        if OtherThreads():
            with drawing_from(PrivateGenerators(self._start)):
                if self._drew:
                    watch_every_op()
                yield
            return
        with Scope():
            on_exit(set_global_states, current_states(self._devices))
            set_global_states(self._start)
            yield
