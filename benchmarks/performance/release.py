"""The time and memory of reading and of the report, beside those of the last release."""

from __future__ import annotations

import subprocess
import tempfile
from pathlib import Path

import anndata as ad
import pandas as pd

from benchmarks.common.paths import ROOT
from benchmarks.common.runs import SEEDS, Row, grid, results, run
from benchmarks.common.studies import load
from benchmarks.performance import jobs
from benchmarks.simulations.counts import experiment

RELEASE = "f20845c"
EXPERIMENT = {"n_cells": 30_000, "n_genes": 20_000, "n_times": 5, "n_types": 10, "n_conditions": 2}
JOBS = {"sheet": "Reading a sample sheet", "report": "Fit and report"}
RUNS = {"simulated": ["sheet", "sheet", "sheet", "report"], "worm_ciliated": ["report"]}
"""A sheet's time varies up to threefold with the same code, so the least of three counts."""


def _write_sheet(adata: ad.AnnData, folder: Path) -> None:
    """Write a file for each time and condition, and a sheet that lists them."""
    rows = []
    for (time, condition), cells in adata.obs.groupby(["time", "condition"], observed=True):
        rows.append({"path": f"{time}_{condition}.h5ad", "day": time, "condition": condition})
        sample = ad.AnnData(adata[cells.index].X.copy(), cells[[]], adata.var)
        sample.write_h5ad(folder / rows[-1]["path"])
    pd.DataFrame(rows).to_csv(folder / "sheet.csv", index=False)


def side_by_side(data: str, seed: int) -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", RELEASE, "mioflow_sc"], cwd=ROOT)
        subprocess.run(["tar", "--extract", "--directory", folder], input=archive, check=True)
        if data == "simulated":
            adata = experiment(**EXPERIMENT, seed=seed)
            adata.obs["time"] = adata.obs.pop("day")
            _write_sheet(adata, folder)
        else:
            adata = load(data)
        adata.write_h5ad(folder / jobs.CELLS)
        return [
            {"job": job, "code": code} | jobs.measured(job, folder, seed, source)
            for job in RUNS[data]
            for code, source in {"today": ROOT, "release": folder}.items()
        ]


def measure() -> None:
    run("release", side_by_side, grid(data=RUNS, seed=SEEDS), timed=True)


def tables() -> dict[str, pd.DataFrame]:
    readings = results("release").groupby(["code", "job", "data", "seed"])
    # Memory is sampled, so a reading can miss the peak.
    by_seed = readings.agg({"seconds": "min", "gib": "max", "mb": "max"})
    medians = by_seed.groupby(["code", "job", "data"]).median()
    today = medians.loc["today"]
    ratios = today / medians.loc["release"]
    table = {
        "Time (s)": today["seconds"],
        "Over the release's time": ratios["seconds"],
        "Peak (GiB)": today["gib"],
        "Over its peak": ratios["gib"],
        "Page (MB)": today["mb"],
    }
    return {"release": pd.DataFrame(table).rename(index=JOBS).rename_axis(["Job", "Study"])}
