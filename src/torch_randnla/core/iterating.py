"""Letting an operator know that its product is one step of an iteration.

Such an iteration sees NaN in what it reads anyway, and nothing changes a model between its steps.
So an operator on a GPU can leave out the checks for which the host would wait.
"""

import contextlib
import contextvars
from collections.abc import Iterator

_iteration: contextvars.ContextVar[object | None] = contextvars.ContextVar(
    "iteration", default=None
)


def current_iteration() -> object | None:
    """An object that is the same for all products of one public call, or None outside one."""
    return _iteration.get()


@contextlib.contextmanager
def iterating(identity: object) -> Iterator[None]:
    token = _iteration.set(identity)
    try:
        yield
    finally:
        _iteration.reset(token)
