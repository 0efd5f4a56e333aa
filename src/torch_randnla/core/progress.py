"""Progress bars for long work."""

import contextlib
import sys
from collections.abc import Callable, Iterator

_DELAY_SECONDS = 2.0  # A bar for shorter work would only flicker.


@contextlib.contextmanager
def progress_bar(
    progress: bool | None,
    description: str,
    total: int | None = None,
    unit: str = "it",
    status: Callable[[], str] | None = None,
) -> Iterator[Callable[[int], object]]:
    """Yield ``advance(n)``.

    With ``progress=None`` the bar appears on a terminal after two seconds; ``True`` shows it at
    once, anywhere, and ``False`` never. The text of ``status()`` stands beside the bar, and is not
    asked for if there is no bar.
    """
    if progress is None and not (sys.stderr is not None and sys.stderr.isatty()):
        progress = False
    if progress is False:
        yield lambda n: None
        return
    from tqdm.auto import tqdm

    delay = 0.0 if progress else _DELAY_SECONDS
    with tqdm(desc=description, total=total, unit=unit, delay=delay, leave=False) as bar:

        def advance(n: int) -> None:
            if status is not None:
                bar.set_postfix_str(status(), refresh=False)
            bar.update(n)

        yield advance
