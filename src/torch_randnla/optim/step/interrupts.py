"""Holding Ctrl-C back while something is changed that could not be put back."""

import importlib
import threading
from types import FrameType
from typing import Any

# The signal module wraps this one in enums, which would slow a small model's step.
_signal = importlib.import_module("_signal")


class DeferredInterrupts:
    """A block at whose end Ctrl-C is delivered. Only the main thread is ever interrupted."""

    def __init__(self) -> None:
        self._handler: Any = None
        self._caught: tuple[int, FrameType | None] | None = None

    def _catch(self, number: int, frame: FrameType | None) -> None:
        self._caught = number, frame

    def __enter__(self) -> None:
        handler = _signal.getsignal(_signal.SIGINT)
        if callable(handler) and threading.current_thread() is threading.main_thread():
            self._handler = handler
            _signal.signal(_signal.SIGINT, self._catch)

    def __exit__(self, *exception: object) -> None:
        if self._handler is not None:
            _signal.signal(_signal.SIGINT, self._handler)
            if self._caught:
                self._handler(*self._caught)
