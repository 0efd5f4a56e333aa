"""Keeping float32 products exact while the library computes, whatever torch's switches say.

The switches that let float32 products round to TF32 or bfloat16 belong to the whole process. So
they are turned off when the first call in any thread needs that, and are put back as the user had
them when the last such call ends.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator

from torch_randnla.compat import disable_tf32


class _ThreadDepth(threading.local):
    depth = 0


class ExactProducts:
    """A context that can be nested, and entered from several threads at once."""

    def __init__(self) -> None:
        self._lock, self._thread = threading.RLock(), _ThreadDepth()
        self._threads_inside = 0
        self._restore: list[Callable[[], object]] = []

    def __enter__(self) -> None:
        self._set_depth(self._thread.depth + 1)

    def __exit__(self, *error: object) -> None:
        self._set_depth(self._thread.depth - 1)

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        """Step out of all the contexts that this thread has entered."""
        depth = self._thread.depth
        try:
            self._set_depth(0)
            yield
        finally:
            self._set_depth(depth)

    def _set_depth(self, depth: int) -> None:
        change = (depth > 0) - (self._thread.depth > 0)
        self._thread.depth = depth
        if not change:
            return
        with self._lock:
            self._threads_inside += change
            if self._threads_inside == change == 1:
                self._restore = disable_tf32()
            while self._restore and not self._threads_inside:
                self._restore.pop()()


exact_products = ExactProducts()
