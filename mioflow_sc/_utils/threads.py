"""Independent pieces of work, side by side on the machine's cores."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

import joblib
import scipy.linalg  # noqa: F401 - its BLAS must be loaded before the pools are listed
from threadpoolctl import ThreadpoolController

_MOST_THREADS = 4
"""Each holds a tile or a plan in memory, and beyond a few they wait for the interpreter."""
_NAME = "mioflow"
_pools = cache(ThreadpoolController)

Item = TypeVar("Item")
Result = TypeVar("Result")


def single_threaded_blas() -> AbstractContextManager[object]:
    """Keep the libraries of linear algebra to one thread each."""
    limit: AbstractContextManager[object] = _pools().limit(limits=1)
    return limit


def n_threads() -> int:
    """Return how many pieces run at once. `OMP_NUM_THREADS` limits it, as joblib and dask set."""
    if threading.current_thread().name.startswith(_NAME):
        return 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(min(int(asked) if asked.isdecimal() else _MOST_THREADS, _cores(), _MOST_THREADS), 1)


@cache
def _cores() -> int:
    return int(joblib.cpu_count())


def in_threads(function: Callable[..., Result], *iterables: Iterable[Any]) -> list[Result]:
    """Return `map(function, *iterables)` as a list. The calls must share no random generator."""
    calls = list(zip(*iterables, strict=True))
    with single_threaded_blas():
        count = min(n_threads(), len(calls))
        if count < 2:
            return [function(*arguments) for arguments in calls]
        with ThreadPoolExecutor(count, _NAME) as pool:
            # The context carries NumPy's error state, and the list that notes our warnings.
            contexts = [copy_context() for _ in calls]
            return list(pool.map(lambda context, a: context.run(function, *a), contexts, calls))


def one_ahead(function: Callable[[Item], Result], items: list[Item]) -> Iterator[Result]:
    """Yield the function of each item, while another thread works on the next."""
    if n_threads() < 2 or len(items) < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(1, _NAME) as pool:
        result = function(items[0])
        for item in items[1:]:
            following = pool.submit(function, item)
            yield result
            result = following.result()
    yield result
