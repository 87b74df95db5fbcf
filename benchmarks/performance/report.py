"""How the time of a fit and its report, and the size of the page, grow with the design."""

from __future__ import annotations

import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import mioflow_sc as mf
from benchmarks.common.studies import reference
from benchmarks.common.tables import save

BASE = {"n_cells": 6000, "n_genes": 2000, "n_times": 4, "n_types": 7, "n_conditions": 2}
CHANGES = {
    "4 times, 7 types, 2 conditions": {},
    "40 times": {"n_times": 40},
    "70 types": {"n_types": 70},
    "20 conditions": {"n_conditions": 20},
    "20,000 genes, 70 types, 12 times": {"n_genes": 20_000, "n_types": 70, "n_times": 12},
}


def measure(**sizes: int) -> tuple[float, float]:
    """Return the seconds, and the megabytes of the page."""
    adata = reference("experiment").experiment(**BASE | sizes)
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "report.html")
        started = time.perf_counter()
        mf.tl.fit(adata, "day", condition_key="condition", replicate_key="replicate")
        mf.report(adata, page, cluster_key="cell_type")
        return time.perf_counter() - started, page.stat().st_size / 1e6


def main() -> None:
    warnings.simplefilter("ignore")
    measure(n_cells=300, n_genes=100, n_times=2)  # So that no import is timed.
    rows = []
    for name, sizes in CHANGES.items():
        rows.append((name, *measure(**sizes)))
        print(*rows[-1], flush=True)
    table = pd.DataFrame(rows, columns=["Design", "Fit and report (s)", "Page (MB)"])
    table.insert(2, "Ratio to the first row", table.iloc[:, 1] / table.iloc[0, 1])
    save(table, "report")


if __name__ == "__main__":
    main()
