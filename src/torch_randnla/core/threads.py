"""What the process's other threads are doing, and taking turns with them."""

import sys
import threading
import time
from collections.abc import Iterable

from torch_randnla.core.undo import on_exit

#: The threads of these packages draw bars, write logs and move data. They run none of the user's
#: code, and most programs have some.
_SERVICES = frozenset(
    "IPython aim clearml comet_ml debugpy _pydev_bundle _pydevd_bundle ipykernel mlflow "  # noqa: SIM905
    "multiprocessing neptune pytest_timeout rich sentry_sdk tensorboard tensorboardX torch tqdm "
    "wandb zmq".split()
)


def _is_service(thread: threading.Thread) -> bool:
    code = vars(thread).get("_target") or type(thread)
    module = getattr(code, "__module__", None) or ""
    return module.partition(".")[0] in _SERVICES and module != "multiprocessing.pool"


def _processor_time(thread: threading.Thread) -> int | None:
    if sys.platform != "linux" or thread.native_id is None:
        return None
    try:
        # Linux's name for a thread's clock. Asking pthreads for it is unsafe once the thread ends.
        return time.clock_gettime_ns(~thread.native_id << 3 | 6)
    except OSError:
        return None


class OtherThreads:
    """The other threads that may run the user's code. It is false if there are none."""

    def __init__(self) -> None:
        me = threading.get_ident()
        others = (t for t in threading.enumerate() if t.ident != me and not _is_service(t))
        self._times = {thread: _processor_time(thread) for thread in others}

    def __bool__(self) -> bool:
        return bool(self._times)

    def have_slept(self) -> bool:
        """Whether it is certain that none of them has run since this object was made."""
        return all(t is not None and t == _processor_time(k) for k, t in self._times.items())


class _Claim:
    def __init__(self, ids: set[int]) -> None:
        self.ids, self.thread, self.granted = ids, threading.get_ident(), False
        self.held = threading.Lock()
        self.held.acquire()

    def release(self) -> None:
        if self in _CLAIMS:
            _CLAIMS.remove(self)
            self.granted = False
        if self.held.locked():
            self.held.release()


_CLAIMS: list[_Claim] = []
_RECHECK_SECONDS = 0.02  # Only one of several waiting threads is woken by a release.


def claim(objects: Iterable[object]) -> None:
    """Wait for these objects, and keep other threads' claims off them until the `Scope` ends.

    Threads are served in the order of their coming, and a thread may claim what it already holds.
    """
    mine = _Claim(set(map(id, objects)))
    on_exit(mine.release)
    _CLAIMS.append(mine)
    queue = list(_CLAIMS)
    # A thread that holds something must not queue behind those that wait for it.
    nested = any(other.thread == mine.thread for other in queue if other is not mine)
    for other in queue[: queue.index(mine)]:
        if other.thread != mine.thread and (other.granted or not nested) and other.ids & mine.ids:
            while other in _CLAIMS:
                other.held.acquire(timeout=_RECHECK_SECONDS)
    mine.granted = True
