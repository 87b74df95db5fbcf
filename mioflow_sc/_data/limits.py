"""How much memory this process may use, and the refusal of requests beyond it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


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
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows does not say.
        return 16 * 2**30


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's groups and of all above them, in versions 1 and 2."""
    lines = ["0::/", "1:memory:/"]
    with suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # A group without a limit says "max".
                if not controllers:
                    yield int((_CGROUPS / folder / "memory.max").read_text())
                elif "memory" in controllers.split(","):
                    yield int((_CGROUPS / "memory" / folder / "memory.limit_in_bytes").read_text())


def _slurm_limits() -> list[int]:
    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    n_cpus = number("CPUS_ON_NODE") or number("CPUS_PER_TASK") or 1
    megabytes = (number("MEM_PER_NODE"), number("MEM_PER_CPU") * n_cpus)
    return [limit * 2**20 for limit in megabytes if limit]


def has_spare_core() -> bool:
    """Whether work may run beside the caller's."""
    from .._core.threads import n_threads

    return n_threads() > 1
