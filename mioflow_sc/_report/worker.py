"""The refits of the validation, in a process that runs while the page is drawn.

A pool's worker would stay behind idle. This process ends with its one job, and is run as
`python -m mioflow_sc._report.worker FOLDER`.
"""

from __future__ import annotations

import io
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import joblib
from anndata import AnnData
from threadpoolctl import threadpool_limits

from .. import tl
from .._anndata.keys import Keys
from .._utils.messages import QUIET_SECONDS, info
from .._utils.threads import n_threads

_MAX_REFITS = 3
"""Fits that a new validation may take. Bounds its time."""
_MIN_CELLS_FOR_WORKER = 3000
"""With fewer, the refits take no longer than it does to start a process. A rule of thumb."""

Outcome = dict[str, Any] | ValueError
"""What `tl.validate` stores, or why there is nothing."""


@contextmanager
def validating(cells: AnnData, key: str) -> Iterator[Callable[[], Outcome]]:
    """Begin to validate a fit on `obsm["points"]`, and yield a function that waits for it."""
    if cells.n_obs < _MIN_CELLS_FOR_WORKER or n_threads() < 2:
        yield partial(_validate, cells, key)
        return
    with tempfile.TemporaryDirectory() as folder:
        joblib.dump((cells, key), Path(folder, "job"))
        # -P and the path make it import this very package, wherever that was found.
        command = [sys.executable, "-P", "-m", __name__, folder]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        silent: dict[str, Any] = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
        # The libraries' own threads spin as they wait, and two processes would slow each other.
        with subprocess.Popen(command, env=environment, **silent) as process, threadpool_limits(1):
            try:
                yield partial(_wait, process, Path(folder, "outcome"))
            finally:
                process.kill()


def _wait(process: subprocess.Popen[bytes], path: Path) -> Outcome:
    while process.returncode is None:
        try:
            process.wait(QUIET_SECONDS)
        except subprocess.TimeoutExpired:
            info("    the refits are still running")
    if process.returncode:
        return ValueError(
            f"The process that refitted the flow stopped with the status {process.returncode}, "
            "perhaps for lack of memory. Run mf.tl.validate(adata) before the report."
        )
    outcome: Outcome = joblib.load(path)
    return outcome


def _validate(cells: AnnData, key: str) -> Outcome:
    # These options of the stored fit concern the genes, which `cells` lacks.
    unset: dict[str, Any] = dict.fromkeys(["layer", "normalize", "covariates"])
    try:
        with redirect_stdout(io.StringIO()):  # The verdict goes to the page.
            tl.validate(cells, max_refits=_MAX_REFITS, use_rep="points", key=key, **unset)
    except ValueError as error:
        return error
    return dict(cells.uns[Keys(key).validation[1]])


if __name__ == "__main__":
    with threadpool_limits(1):
        joblib.dump(_validate(*joblib.load(Path(sys.argv[1], "job"))), Path(sys.argv[1], "outcome"))
