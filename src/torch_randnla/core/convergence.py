"""The warning that goes with every missed tolerance."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent.parent)


class ConvergenceWarning(UserWarning):
    """A tolerance was missed. The result has ``converged=False`` and says how good it is."""


def warn_unconverged(message: str) -> None:
    """Issue a `ConvergenceWarning` that points at the user's own line."""
    warn_at_call(message, ConvergenceWarning)


def warn_at_call(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") in ("contextlib", "torch.utils._contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
