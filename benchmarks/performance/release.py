"""Time and memory beside those of the last release. Each job runs in a process of its own."""

from __future__ import annotations

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mioflow_sc as mf
from benchmarks.common.paths import ROOT
from benchmarks.common.studies import available, load
from benchmarks.common.tables import save

RELEASE = "f20845c"
TURNS = 2


def report() -> float:
    mf.tl.fit(adata := load("worm_ciliated"), "time")
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        mf.report(adata, Path(folder, "report.html"), cluster_key="cell_type")
        return time.perf_counter() - started


def fit(name: str) -> float:
    """Return the best of three, which leaves out the imports."""
    adata, seconds = load(name), []
    for _ in range(3):
        started = time.perf_counter()
        mf.tl.fit(adata, "time", use_rep="X_ref")
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def atlas(n_cells: int) -> float:
    mf.tl.fit(mf.datasets.simulated(n_cells=300), "day")  # So that no import is timed.
    adata = mf.datasets.tree(n_cells=n_cells, n_types=32)
    adata.obsm["X_pca"] = adata.X
    started = time.perf_counter()
    mf.tl.fit(adata, "day")
    return time.perf_counter() - started


STUDIES = ["semrau2017", "worm_sampled", "worm_ciliated", "eb_pca5", "larry"]
SHORT = {f"Fit of {name}": partial(fit, name) for name in STUDIES}
JOBS = {
    **SHORT,
    "Fit of 1,000,000 simulated cells": partial(atlas, 1_000_000),
    "Report on worm_ciliated, after its fit": report,
}


def measured(job: str, source: Path) -> np.ndarray:
    """Return the job's seconds, and the peak memory of its process."""
    # The package comes from `source` and the benchmarks from the root. Without -P, the working
    # directory would come before both, and today's package would be measured against itself.
    environment = os.environ | {"PYTHONPATH": f"{source}{os.pathsep}{ROOT}"}
    command = [sys.executable, "-P", "-m", __spec__.name, job]
    output = subprocess.check_output(command, env=environment)
    return np.array(output.split()[-2:], dtype=float)


def main() -> None:
    if available(STUDIES) != STUDIES:
        return
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "mioflow_sc"], cwd=ROOT)
        subprocess.run(["tar", "--extract", "--directory", folder], input=archive, check=True)
        for job in JOBS:
            # The machine's speed drifts, so the short jobs take turns, and each side's best counts.
            turns = range(TURNS if job in SHORT else 1)
            runs = [[measured(job, source) for source in (ROOT, Path(folder))] for _ in turns]
            now, then = np.min(runs, axis=0)
            rows.append((job, now[0], then[0], *(now / then)))
    columns = ["Job", "Now (s)", f"Release {RELEASE} (s)", "Ratio", "Ratio of peak memory"]
    save(pd.DataFrame(rows, columns=columns), "release")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        warnings.simplefilter("ignore")
        print(JOBS[sys.argv[1]](), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    else:
        main()
