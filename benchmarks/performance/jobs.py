"""The jobs that are timed, each in a process of its own, so that its memory can be watched."""

from __future__ import annotations

import os
import subprocess
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

import anndata as ad
import psutil

import mioflow_sc as mf
from benchmarks.common.paths import ROOT

CELLS = "cells.h5ad"
"""The input of a job, in its folder."""
PAGE = "report.html"
"""The output of the report, in that folder."""
N_TRENDS = 50


def analysis(adata: ad.AnnData, seed: int) -> None:
    """Fit, find the fates, and get the trends of some genes in each lineage."""
    mf.tl.fit(adata, "time", use_rep="X_ref", rng=seed)
    mf.tl.fates(adata, "cell_type")
    mf.get.gene_trends(adata, adata.var_names[:N_TRENDS], groupby="cell_type")


def report(adata: ad.AnnData, seed: int) -> None:
    """Fit and write the report."""
    design = {f"{name}_key": name for name in ("condition", "replicate") if name in adata.obs}
    mf.tl.fit(adata, "time", rng=seed, **design)
    mf.report(adata, PAGE, cluster_key="cell_type")


def measured(job: str, folder: Path, seed: int, source: Path = ROOT) -> dict[str, float]:
    """Return a job's seconds, and the peak GiB of its process and all that it starts together.

    A report also gives the MB of its page. The package is imported from the folder `source`.
    """
    environment = os.environ | {"PYTHONPATH": f"{source}{os.pathsep}{ROOT}"}
    command = [sys.executable, "-P", "-m", __spec__.name, job, str(seed)]
    peak = 0
    with psutil.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    row = {"seconds": float((folder / "seconds").read_text()), "gib": peak / 2**30}
    if job == "report":
        row["mb"] = (folder / PAGE).stat().st_size / 1e6
    return row


def main(job: str, seed: int) -> None:
    warnings.simplefilter("ignore")
    if job == "analysis":  # The peer's imports are not timed either.
        mf.tl.fit(mf.datasets.simulated(n_cells=300), "day")
    adata = None if job == "sheet" else ad.read_h5ad(CELLS)
    started = time.perf_counter()
    if job == "sheet":
        mf.read("sheet.csv")
    else:
        {"analysis": analysis, "report": report}[job](adata, seed)
    Path("seconds").write_text(str(time.perf_counter() - started))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
