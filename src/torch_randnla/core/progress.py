"""Progress bars for long work."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

_DELAY_SECONDS = 2.0  # A bar for shorter work would only flicker.
#: A bar in percent has no count to show, and is redrawn even if only its text has changed.
_SHARE_OF_WORK: dict[str, Any] = {
    "bar_format": "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]",
    "miniters": 0,
    "smoothing": 0,
}


def shows_bar(progress: bool | None) -> bool:
    return sys.stderr is not None and sys.stderr.isatty() if progress is None else progress


@contextlib.contextmanager
def progress_bar(
    progress: bool | None,
    description: str,
    total: int | None = None,
    unit: str = "it",
    status: Callable[[], str] | None = None,
) -> Iterator[Callable[[float], object]]:
    """Yield ``advance(n)``.

    With ``progress=None`` the bar appears on a terminal after two seconds; ``True`` shows it at
    once, anywhere, and ``False`` never. The text of ``status()`` stands beside the bar, and is not
    asked for if there is no bar.
    """
    if not shows_bar(progress):
        yield lambda n: None
        return
    from tqdm.auto import tqdm

    delay = 0.0 if progress else _DELAY_SECONDS
    style = _SHARE_OF_WORK if unit == "%" else {}
    with tqdm(desc=description, total=total, unit=unit, delay=delay, leave=False, **style) as bar:

        def advance(n: float) -> None:
            if status is not None:
                bar.set_postfix_str(status(), refresh=False)
            bar.update(n)

        yield advance
