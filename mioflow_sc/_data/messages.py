"""The log, warnings, the progress bar, and wording that errors share."""

from __future__ import annotations

import difflib
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_WARNING, _INFO = 1, 2
_PACKAGE = str(Path(__file__).parent.parent)
_noted: ContextVar[list[str] | None] = ContextVar("noted", default=None)


def _verbosity() -> int:
    # Whoever has not imported scanpy has left its verbosity alone, so it need not be imported.
    scanpy = sys.modules.get("scanpy")
    return _WARNING if scanpy is None else int(scanpy.settings.verbosity)


def info(message: str) -> None:
    """Write to scanpy's log."""
    if _verbosity() >= _INFO:
        sys.modules["scanpy"].logging.info(message)


def say(message: str) -> None:
    """Print a result that the user asked for, unless scanpy's verbosity is "error"."""
    if _verbosity() >= _WARNING:
        print(message)


@contextmanager
def timed(message: str) -> Iterator[None]:
    """Log a step, and how long it took."""
    info(message)
    started = time.perf_counter()
    yield
    info(f"    finished ({time.perf_counter() - started:.1f} s)")


def warn(message: str) -> None:
    """Warn at the user's line of code."""
    if (noted := _noted.get()) is not None:
        noted.append(message)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Yield a list that gains each of our warnings, whether or not the user's filters show it."""
    token = _noted.set(noted := list[str]())
    try:
        yield noted
    finally:
        _noted.reset(token)


def shows_progress() -> bool:
    """Whether to show a progress bar.

    At scanpy's default verbosity it shows only where somebody watches: in a terminal or a
    notebook. At "info" it always shows, and at "error" never.
    """
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return _verbosity() >= (_WARNING if watched else _INFO)


@contextmanager
def progress(total: int, description: str, *, shown: bool = True) -> Iterator[Callable[[], object]]:
    """Yield a function that advances a bar."""
    if not (shown and shows_progress()):
        yield lambda: None
        return
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, and rightly falls back to text.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    with tqdm(total=total, desc=description, leave=False) as bar:
        yield bar.update


def listing(values: Iterable[Any], most: int = 12) -> str:
    """Quote the first few values."""
    quoted = [repr(str(value)) for value in values]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more if quoted else "none"


def suggest(name: Any, known: Iterable[Any]) -> str:
    """Name the near matches, or else the first of the choices."""
    choices = {str(choice).lower(): choice for choice in known}
    near = difflib.get_close_matches(str(name).lower(), choices, n=5)
    if near:
        return f"Did you mean {listing(choices[match] for match in near)}?"
    return f"Choose from: {listing(choices.values())}."


class NotFoundError(KeyError, ValueError):
    """A name that the data do not hold."""

    def __str__(self) -> str:
        return str(self.args[0])
