"""Temporary changes that are undone however a call ends, even by Ctrl-C at the worst moment.

A ``with`` block is not enough: an interrupt can arrive as its ``__exit__`` begins. So each change
is entered in a log of its thread before it is made, and every enclosing `Scope` undoes what an
inner one has left.
"""

import functools
import threading
import traceback
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch.overrides import TorchFunctionMode

from torch_randnla.compat import function_mode_count, pop_function_modes

_P = ParamSpec("_P")
_R = TypeVar("_R")


class _Log(threading.local):
    def __init__(self) -> None:
        self.steps: list[Callable[[], object]] = []


_LOG = _Log()


def on_exit(step: Callable[..., object], *args: Any) -> None:
    """Have the innermost `Scope` end with ``step(*args)``.

    The step must do no harm if it runs twice, or if the change that it undoes was never made.
    """
    _LOG.steps.append(functools.partial(step, *args))


class Scope:
    """A block that ends with the steps given to `on_exit` inside it, the latest first."""

    def __init__(self) -> None:
        self._steps = _LOG.steps

    def __call__(self) -> None:
        """The scope marks its own beginning in the log, as a step that does nothing."""

    def __enter__(self) -> None:
        self._steps.append(self)

    def __exit__(self, *exception: object) -> None:
        error, failed = None, None
        while self in self._steps:
            step = self._steps[-1]
            try:
                step()
            except BaseException as caught:
                error = caught
                if step is not failed or isinstance(caught, KeyboardInterrupt):
                    failed = step
                    continue
            self._steps.pop()
        if error is not None:
            raise error


def set_until_exit(owner: Any, name: str, value: Any) -> None:
    """Set an attribute until the innermost `Scope` ends."""
    on_exit(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def set_grad_mode(enabled: bool) -> None:
    """Leave inference mode, and switch autograd on or off, until the innermost `Scope` ends."""
    on_exit(torch.set_grad_enabled, torch.is_grad_enabled())
    if torch.is_inference_mode_enabled():
        guard = torch.inference_mode(False)
        guard.__enter__()
        on_exit(guard.__exit__, None, None, None)
    torch.set_grad_enabled(enabled)


def push_mode(mode: TorchFunctionMode) -> None:
    """Enter a torch function mode until the innermost `Scope` ends."""
    on_exit(pop_function_modes, function_mode_count())
    mode.__enter__()


def undoing(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Run ``function`` in a `Scope` that no single interrupt can break."""

    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        scope = Scope()
        try:
            with scope:
                on_exit(torch.set_grad_enabled, torch.is_grad_enabled())
                on_exit(pop_function_modes, function_mode_count())
                try:
                    return function(*args, **kwargs)
                except KeyboardInterrupt as interrupt:
                    # A context manager that was cut short ends only once its frame is let go.
                    traceback.clear_frames(interrupt.__traceback__)
                    raise
        finally:
            scope.__exit__()

    return wrapper
