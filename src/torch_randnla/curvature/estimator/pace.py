"""The clock of one call: its deadline, its progress bar, and its warning of a long wait."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable, Iterator

from torch_randnla.core.progress import progress_bar, shows_bar

#: A wait of this many seconds is worth a warning, if the accuracy that it buys is of little use.
_LONG_WAIT = 20.0
#: That is so for a tolerance this many times below the standard error that the data leave.
_FAR_BELOW = 3.0


class Pace:
    """The time of a call so far. Only a deadline lets time change what the call computes.

    Attributes:
        expired: Whether the deadline has cut any work short.
        status: The text beside the progress bar.
    """

    def __init__(
        self, progress: bool | None, max_seconds: float | None = None, warns: bool = False
    ) -> None:
        self.progress, self.max_seconds, self._warns = progress, max_seconds, warns
        self.is_shown = shows_bar(progress)
        self.expired, self.status = False, ""
        self._start = self._batch_start = time.monotonic()
        self._end = self._batch_end = self._start + (max_seconds or math.inf)
        self._advance: Callable[..., object] = lambda share: None
        self._shown, self._index, self._batches = 0.0, 0, 1

    @contextlib.contextmanager
    def showing(self) -> Iterator[None]:
        with progress_bar(self.progress, "trace", 100, "%", lambda: self.status) as self._advance:
            self._shown = 0.0
            yield

    def begin_batch(self, index: int, batches: int | None) -> None:
        """Give a batch an equal share of the time that is left."""
        # Of an unknown number of batches, as many again are taken to follow.
        self._index, self._batches = index, max(batches or 2 * index + 2, index + 1)
        now = self._batch_start = time.monotonic()
        self._batch_end = now + (self._end - now) / (self._batches - index)

    def in_time(self) -> bool:
        """Whether the batch may take more probes than the fewest."""
        late = time.monotonic() >= self._batch_end
        self.expired |= late
        return not late

    def is_over(self) -> bool:
        """Whether no further batch may be read."""
        late = time.monotonic() >= self._end
        self.expired |= late
        return late

    def affordable(self, done: float) -> float:
        """The work that fits before the batch's deadline, after this much so far."""
        now = time.monotonic()
        return done * (self._batch_end - now) / max(now - self._batch_start, 1e-9)

    def show(self, share: float, value: float, stderr: float) -> None:
        """Move the bar to this share of the call's work."""
        self.status = f"{value:.4g} ± {stderr:.2g}"
        share = max(self._shown, min(share, 1.0))
        self._advance(100 * (share - self._shown))
        self._shown = share

    def show_batch(self, share: float, value: float, stderr: float) -> None:
        """Move the bar to this share of the present batch's work."""
        self.show((self._index + share) / self._batches, value, stderr)

    @property
    def is_watched(self) -> bool:
        """Whether the estimate so far is of any use."""
        return self.is_shown or self._warns

    def warn_of_wait(self, share: float, tolerance: float, data_stderr: float) -> None:
        """Say once if the present batch, at this share of its work, forebodes a wasteful wait."""
        seconds = (time.monotonic() - self._batch_start) * (self._batches - self._index) / share
        if self._warns and seconds > _LONG_WAIT and _FAR_BELOW * tolerance < data_stderr:
            self._warns = False
            warnings.warn(
                f"A standard error of {tolerance:.2g} may take about {seconds:.0f} s, although on "
                f"other data of the same size the trace would differ by about {data_stderr:.2g} "
                "(data_stderr). To learn about the model and not about these examples, pass more "
                "data with population=True. Otherwise raise rtol, or set max_seconds.",
                stacklevel=2,
            )
