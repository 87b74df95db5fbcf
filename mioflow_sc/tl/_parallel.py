"""Running refits side by side, through joblib or on a dask cluster."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any

import torch

from .._core.arrays import Array
from .._core.evidence.holdout import Holdout
from .._core.runtime import CPU, one_thread, pick_device
from .._data.messages import warn

Device = str | torch.device | None
Data = tuple[Array, Array | None]


def run_all(tasks: list[Holdout], data: Data, device: Device, n_jobs: int | None) -> Iterator[Any]:
    """Yield each task's result, in order."""
    import joblib

    if n_jobs is None and (client := _dask_client()) is not None:
        # The device is one of the workers, which the client need not have.
        shared = (client.scatter(data[0], hash=False), data[1])
        jobs = [client.submit(_refit, task, *shared, device, pure=False) for task in tasks]
        yield from _results(job.result() for job in jobs)
        return
    pick_device(device)
    try:
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # The multiprocessing back end returns lists only.
        parallel = joblib.Parallel(n_jobs=n_jobs)
    # Threads would otherwise restore one another's setting in place of the user's.
    with one_thread():
        yield from _results(parallel(joblib.delayed(_refit)(task, *data, device) for task in tasks))


def _refit(task: Holdout, points: Array, prior: Array | None, device: Device) -> tuple[Any, str]:
    """Run a task where it lands. Also return why the device could not be used there, if so."""
    try:
        usable, fault = pick_device(device), ""
    except ValueError as error:
        usable, fault = CPU, str(error)
    return task.run(points, prior, usable), fault


def _results(outcomes: Any) -> Iterator[Any]:
    for result, fault in outcomes:
        if fault:
            warn(f"A worker trained on its CPU: {fault}")
        yield result


def _dask_client() -> Any:
    try:
        return sys.modules["distributed"].get_client()
    except (KeyError, ValueError):
        return None
