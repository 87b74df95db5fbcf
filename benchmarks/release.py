"""The time of two jobs, beside that of the last release. Each runs in a process of its own."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import mioflow_sc as mf
from analysis import ours
from studies import available, load
from tables import HERE, save

RELEASE = "ec7ee71"


def report() -> float:
    mf.tl.fit(adata := load("worm_ciliated"), "time")
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        mf.report(adata, Path(folder, "report.html"), cluster_key="cell_type")
        return time.perf_counter() - started


def atlas() -> float:
    adata = mf.datasets.tree(n_cells=100_000, n_types=32)
    adata.obsm["X_pca"] = adata.X
    return float(ours(adata, "day", "X_pca", 0).sum())


JOBS = {
    "Report on worm_ciliated, after its fit": report,
    "Fit, fates and trends of 100,000 cells": atlas,
}


def timed(job: str, source: Path) -> float:
    environment = os.environ | {"PYTHONPATH": str(source)}
    return float(
        subprocess.check_output([sys.executable, __file__, job], env=environment).split()[-1]
    )


def main() -> None:
    if not available(["worm_ciliated"]):
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(
            ["git", "archive", RELEASE, "mioflow_sc"], cwd=HERE.parent
        )
        subprocess.run(["tar", "--extract", "--directory", folder], input=archive, check=True)
        rows = [(job, timed(job, HERE.parent), timed(job, Path(folder))) for job in JOBS]
    table = pd.DataFrame(rows, columns=["Job", "Now (s)", f"Release {RELEASE} (s)"])
    save(table.assign(Ratio=table.iloc[:, 1] / table.iloc[:, 2]), "release")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        warnings.simplefilter("ignore")
        print(JOBS[sys.argv[1]]())
    else:
        main()
