"""The time of one call."""

from __future__ import annotations

import time
from collections.abc import Callable


def seconds(call: Callable[..., object], *arguments: object, **options: object) -> float:
    started = time.perf_counter()
    call(*arguments, **options)
    return time.perf_counter() - started
