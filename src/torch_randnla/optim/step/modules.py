"""The modules that a closure calls, found without hooks, which every other thread would run too."""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torch_randnla.core.undo import on_exit


class CalledModules:
    """Shows ``visit`` each module whose method is running when `look` is called.

    Looking before each torch operation finds a module before it can change a tensor. A DDP module
    is also kept from communicating until the block ends.
    """

    def __init__(self, visit: Callable[[nn.Module], None]) -> None:
        self._visit = visit
        # The frames at the last look, outermost first. A dict is both a stack and a set.
        self._stack: dict[FrameType, None] = {}
        self._switches: dict[DistributedDataParallel, dict[str, bool]] = {}

    def __enter__(self) -> "CalledModules":
        self._stack = {sys._getframe(1): None}
        on_exit(self.__exit__)
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack = {}
        for module, switches in self._switches.items():
            for name, value in switches.items():
                setattr(module, name, value)
        self._switches = {}

    def look(self) -> None:
        frame: FrameType | None = sys._getframe(2)
        fresh = []
        while frame is not None and frame not in self._stack:
            fresh.append(frame)
            frame = frame.f_back
        if frame is None:
            # Autograd runs hooks on threads of its own.
            return
        while next(reversed(self._stack)) is not frame:
            self._stack.popitem()
        for frame in reversed(fresh):
            self._stack[frame] = None
            if frame.f_code.co_argcount:
                self._see(frame.f_locals.get(frame.f_code.co_varnames[0]))

    def _see(self, first_argument: Any) -> None:
        # Not isinstance, which a proxy may answer by running code.
        if not issubclass(type(first_argument), nn.Module) or "_buffers" not in vars(
            first_argument
        ):
            return
        module = first_argument
        self._visit(module)
        if isinstance(module, DistributedDataParallel):
            kept = self._switches.setdefault(module, {})
            for name in ("require_backward_grad_sync", "require_forward_param_sync"):
                # A switch that is off belongs to no_sync(), which puts it back itself.
                if getattr(module, name):
                    kept[name] = True
                    setattr(module, name, False)


class SavedBuffers:
    """The buffers of some training modules, as they were when each was added."""

    def __init__(self) -> None:
        # By id, since a module may define its own hash, and may not be built yet.
        self._saved: dict[int, tuple[nn.Module, dict[str, tuple[Tensor, Tensor]]]] = {}

    def add(self, module: nn.Module) -> None:
        if id(module) not in self._saved and module.training:
            # A lazy module has nothing to save before its first call.
            ready = [
                (name, b)
                for name, b in module.named_buffers(recurse=False, remove_duplicate=False)
                if not nn.parameter.is_lazy(b) and b.layout == torch.strided
            ]
            self._saved[id(module)] = module, {n: (b, b.detach().clone()) for n, b in ready}

    def renewed(self) -> "SavedBuffers":
        """The buffers of the same modules, as they are now."""
        now = SavedBuffers()
        for module, _ in self._saved.values():
            now.add(module)
        return now

    def restore(self) -> None:
        for module, buffers in self._saved.values():
            for name, (buffer, value) in buffers.items():
                if getattr(module, name, None) is not buffer:
                    setattr(module, name, buffer)
                if not torch.equal(buffer, value):
                    buffer.data.copy_(value)
