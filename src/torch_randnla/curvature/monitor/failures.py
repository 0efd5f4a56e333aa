"""What happens when a measurement fails: training goes on, and all ranks decide alike."""

import gc
import re
import warnings
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

from torch_randnla.core.group import Group
from torch_randnla.core.memory import is_out_of_memory
from torch_randnla.curvature.monitor.measurement import Measurement
from torch_randnla.curvature.reduction import NO_EXAMPLES

_T = TypeVar("_T")

OnError = Literal["warn", "raise"]

# These causes lie in one batch or one moment, so that they say nothing about the set-up.
_MEMORY, _OVERFLOW, _NO_LOSS = _PASSING = ("out of memory", "not finite", "no loss")
_NOT_FINITE = re.compile(r"\b(nan|inf)\b", re.IGNORECASE)
_FROM_ANOTHER_RANK = re.compile(r"Rank \d+ raised")


class SkippedBatchError(ValueError):
    """The training loop has no loss for this batch, and skips it."""


class _Failure(NamedTuple):
    """It is a pair of strings so that `Group.agree` on another rank takes it for an error."""

    cause: str
    message: str


def _diagnose(error: Exception, measurement: Measurement | None) -> _Failure:
    cause, message = type(error).__name__, str(error)
    if is_out_of_memory(error):
        cause = _MEMORY
    elif isinstance(error, SkippedBatchError) or NO_EXAMPLES in message:
        cause = _NO_LOSS
    elif _NOT_FINITE.search(message) or (measurement and measurement.has_overflowed()):
        cause = _OVERFLOW
    return _Failure(cause, message if _FROM_ANOTHER_RANK.match(message) else _summary(error))


def _summary(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _agreed(failure: _Failure, group: Group) -> _Failure:
    """The failure of the first rank that had one of its own."""
    while True:
        # A rank that is still at work gets this as its next message, and fails in turn.
        failures = group.gather(failure)
        if all(isinstance(found, _Failure) for found in failures):
            own = [found for found in failures if not _FROM_ANOTHER_RANK.match(found.message)]
            return next((found for found in own if found.cause in _PASSING), (own or failures)[0])


class Guard:
    """Runs the stages of each measurement, and remembers what went wrong in them.

    Attributes:
        limits: For each stage that has run out of memory, the most examples that it takes at once.
        reason: The first failure of the present measurement.
    """

    def __init__(self) -> None:
        self.limits: dict[str, int] = {}
        self.reason: str | None = None
        self._on_error, self._step = "warn", 0
        self._proven: set[str] = set()
        self._warned: set[str] = set()

    def begin(self, step: int, on_error: OnError) -> None:
        self._step, self._on_error, self.reason = step, on_error, None

    def attempt(
        self, stage: str, compute: Callable[[], _T], measurement: Measurement | None = None
    ) -> _T | None:
        """The result of ``compute()``, or None if that failed.

        With a ``measurement`` this is a collective of its ranks.
        """
        limit = self.limits.get(stage)
        while True:
            result, failure = self._try(stage, compute, measurement, limit)
            if failure is None:
                self._succeeded(stage, limit)
                return result
            if failure.cause != _MEMORY or measurement is None:
                break
            measurement.release()
            gc.collect()
            if not (limit := measurement.largest_batch() // 2):
                break
            # Should the smallest pieces fail too, the shortage is not of this stage's making.
            if stage not in self.limits:
                self.limits[stage] = limit
        self.reason = self.reason or failure.message
        # Messages of one cause differ in their numbers.
        cause = failure.cause if failure.cause in _PASSING else re.sub(r"\d+", "", failure.message)
        self._warn(
            cause,
            f"The monitor's {stage} failed at step {self._step}, and is missing there. Training "
            f'goes on, and this cause is not reported again; on_error="raise" shows its '
            f"traceback. {failure.message}",
        )
        return None

    def _try(
        self,
        stage: str,
        compute: Callable[[], _T],
        measurement: Measurement | None,
        limit: int | None,
    ) -> tuple[_T | None, _Failure | None]:
        try:
            if measurement is None:
                return compute(), None
            measurement.cut(limit)
            result = compute()
            with measurement.group.agree():
                return result, None
        except Exception as error:
            group = Group() if measurement is None else measurement.group
            failure = _agreed(_diagnose(error, measurement), group)
            # A batch that was cut may fail in any way, by no fault of the set-up.
            mistake = not (stage in self._proven or limit or failure.cause in _PASSING)
            if mistake or self._on_error == "raise":
                raise
            return None, failure

    def _succeeded(self, stage: str, limit: int | None) -> None:
        self._proven.add(stage)
        if limit is not None:
            self.limits[stage] = limit
            self._warn(
                _MEMORY,
                f"The monitor's {stage} ran out of memory, and from step {self._step} on takes "
                f"{limit} examples at a time. That changes the result only if the loss or the "
                "model couples the examples of a batch.",
            )

    def _warn(self, cause: str, message: str) -> None:
        if cause not in self._warned:
            self._warned.add(cause)
            warnings.warn(message, stacklevel=1)
