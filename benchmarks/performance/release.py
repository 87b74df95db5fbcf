"""Time and memory beside those of the last release. Each job runs in a process of its own."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import psutil

import mioflow_sc as mf
from benchmarks.common.paths import ROOT
from benchmarks.common.studies import available, load, reference
from benchmarks.common.tables import save
from benchmarks.common.timing import seconds

RELEASE = "f20845c"
TURNS = 2
STUDIES = ["semrau2017", "worm_sampled", "worm_ciliated", "eb_pca5", "larry"]


def write_inputs(folder: Path) -> None:
    """Write an experiment of 30,000 cells and 20,000 genes, whole and as a sheet of its samples."""
    adata = reference("experiment").experiment()
    adata.write_h5ad(folder / "experiment.h5ad")
    rows = []
    for (day, condition), cells in adata.obs.groupby(["day", "condition"], observed=True):
        rows.append({"path": f"{day}_{condition}.h5ad", "day": day, "condition": condition})
        sample = ad.AnnData(adata[cells.index].X.copy(), cells[[]], adata.var)
        sample.write_h5ad(folder / rows[-1]["path"])
    pd.DataFrame(rows).to_csv(folder / "sheet.csv", index=False)


def fit_and_report(adata: ad.AnnData, time_key: str, **design: str) -> None:
    mf.tl.fit(adata, time_key, **design)
    with tempfile.TemporaryDirectory() as folder:
        mf.report(adata, Path(folder, "report.html"), cluster_key="cell_type")


def worm() -> float:
    return seconds(fit_and_report, load("worm_ciliated"), "time")


def experiment() -> float:
    adata = ad.read_h5ad("experiment.h5ad")
    design = {"condition_key": "condition", "replicate_key": "replicate"}
    return seconds(fit_and_report, adata, "day", **design)


def sheet() -> float:
    """Return the time of a process's first reading, with all that it has to load."""
    return seconds(lambda: mf.read("sheet.csv"))


def fit(name: str) -> float:
    """Return the best of three, which leaves out the imports."""
    adata = load(name)
    return min(seconds(mf.tl.fit, adata, "time", use_rep="X_ref") for _ in range(3))


def atlas(n_cells: int) -> float:
    mf.tl.fit(mf.datasets.simulated(n_cells=300), "day")  # So that no import is timed.
    adata = mf.datasets.tree(n_cells=n_cells, n_types=32)
    adata.obsm["X_pca"] = adata.X

    def analyse() -> None:
        mf.tl.fit(adata, "day")
        mf.tl.fates(adata, "cell_type")
        mf.get.gene_trends(adata, adata.var_names[:50], groupby="cell_type")

    return seconds(analyse)


SHORT = {f"Fit of {name}": partial(fit, name) for name in STUDIES}
SHORT["Reading the experiment as a sheet"] = sheet
JOBS = {
    **SHORT,
    "Fit, fates and trends of 1,000,000 simulated cells": partial(atlas, 1_000_000),
    "Fit and report of worm_ciliated": worm,
    "Fit and report of the experiment": experiment,
}


def measured(job: str, source: Path, folder: Path) -> tuple[float, float]:
    """Return the job's seconds, and the peak GiB of its process and all that it starts together."""
    # The package comes from `source`, and the benchmarks from the root.
    environment = os.environ | {"PYTHONPATH": f"{source}{os.pathsep}{ROOT}"}
    command = [sys.executable, "-P", "-m", __spec__.name, job]
    peak = 0
    with psutil.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.05)
        return float(process.stdout.read().split()[-1]), peak / 2**30


def compare(commit: str) -> pd.DataFrame:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", commit, "mioflow_sc"], cwd=ROOT)
        subprocess.run(["tar", "--extract", "--directory", folder], input=archive, check=True)
        write_inputs(folder)
        for job in JOBS:
            # The machine's speed drifts, so the short jobs take turns, and each side's best counts.
            turns = range(TURNS if job in SHORT else 1)
            runs = [[measured(job, source, folder) for source in (ROOT, folder)] for _ in turns]
            now, then = np.min(runs, axis=0)
            rows.append((job, now[0], then[0], now[0] / then[0], now[1], now[1] / then[1]))
            print(*rows[-1], flush=True)
    columns = ["Job", "Now (s)", f"{commit} (s)", "Ratio", "Peak (GiB)", "Ratio of peaks"]
    return pd.DataFrame(rows, columns=columns)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        warnings.simplefilter("ignore")
        print(JOBS[sys.argv[1]]())
    elif available(STUDIES) == STUDIES:
        save(compare(RELEASE), "release")
