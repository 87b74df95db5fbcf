"""What the user is told: the log, warnings, progress, and errors such as too little memory."""

from __future__ import annotations

import difflib
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import count
from pathlib import Path
from typing import Any

_WARNING = 1
"""scanpy's verbosity "warning", which is its default."""
_INFO = 2
"""scanpy's verbosity "info"."""
_PACKAGE = str(Path(__file__).parent.parent)
_MEMBERSHIP = Path("/proc/self/cgroup")
"""Where Linux lists this process's control groups, through which containers limit memory."""
_CGROUPS = Path("/sys/fs/cgroup")
"""Where it keeps the limits of each."""
QUIET_SECONDS = 5
"""Where no bar can be seen, a long step writes a line to the log this often. A convention."""
_noted: ContextVar[list[str] | None] = ContextVar("noted", default=None)
_last_line: ContextVar[float] = ContextVar("last_line", default=0)
_held: ContextVar[bool] = ContextVar("held", default=False)


def _verbosity() -> int:
    # Whoever has not imported scanpy has left its verbosity alone, so it need not be imported.
    scanpy = sys.modules.get("scanpy")
    return _WARNING if scanpy is None else int(scanpy.settings.verbosity)


def info(message: str) -> None:
    """Write to scanpy's log."""
    if _verbosity() >= _INFO:
        sys.modules["scanpy"].logging.info(message)
        _last_line.set(time.monotonic())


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
        if message in noted:
            return
        noted.append(message)
    if _held.get():
        return
    # Python 3.11 has no `skip_file_prefixes`, so the frames inside the package are counted.
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def noting_warnings(*, hold: bool = False) -> Iterator[list[str]]:
    """Yield a list that gains each of our warnings once, whether or not the user's filters show it.

    With `hold`, none is given: that is left to the caller.
    """
    noted: list[str] = []
    noting = _noted.set(noted)
    holding = _held.set(hold)
    try:
        yield noted
    finally:
        _held.reset(holding)
        _noted.reset(noting)


def shows_progress() -> bool:
    """Whether to show a progress bar: in a terminal or a notebook, unless verbosity is "error"."""
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    return watched and _verbosity() >= _WARNING


@contextmanager
def progress(total: int, description: str, *, shown: bool = True) -> Iterator[Callable[[], object]]:
    """Yield a function that advances a bar, or that logs how far a long step has come."""
    if not (shown and shows_progress()):
        yield _logged_steps(total, description) if shown else lambda: None
        return
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, and rightly falls back to text.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    with tqdm(total=total, desc=description, leave=False) as bar:
        yield bar.update


def _logged_steps(total: int, description: str) -> Callable[[], None]:
    steps = count(1)

    def advance() -> None:
        step = next(steps)
        if time.monotonic() - _last_line.get() >= QUIET_SECONDS:
            info(f"    {description}: {step:,} of {total:,}")

    return advance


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
        return str(self.args[0])  # A KeyError would show the message in quotes.


class TooLargeError(MemoryError, ValueError):
    """A request that was refused before any memory was taken."""


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a request whose `size` in bytes is more than half of the memory at hand."""
    memory = min([_installed(), *_cgroup_limits(), *_slurm_limits()])
    if size > memory / 2:
        raise TooLargeError(
            f"{what} would need {size / 2**30:,.1f} GiB of memory, and this process may use "
            f"{memory / 2**30:,.1f} GiB in all. {remedy}"
        )


def _installed() -> int:
    """Return the machine's memory in bytes."""
    import psutil

    return int(psutil.virtual_memory().total)


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's groups and of all above them, in versions 1 and 2."""
    # The roots are always tried, as a container may see its limit there under any membership.
    lines = ["0::/", "1:memory:/"]
    with suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # A group without a limit says "max".
                if not controllers:  # Version 2 names none.
                    yield int((_CGROUPS / folder / "memory.max").read_text())
                elif "memory" in controllers.split(","):
                    yield int((_CGROUPS / "memory" / folder / "memory.limit_in_bytes").read_text())


def _slurm_limits() -> list[int]:
    """Return the limits of a Slurm job in bytes. Slurm gives MiB, and 0 for no limit."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    n_cpus = number("CPUS_ON_NODE") or number("CPUS_PER_TASK") or 1
    megabytes = (number("MEM_PER_NODE"), number("MEM_PER_CPU") * n_cpus)
    return [limit * 2**20 for limit in megabytes if limit]
