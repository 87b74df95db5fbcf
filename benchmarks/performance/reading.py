"""What it costs to read an .rds file, and to check the samples. The first needs Bioconductor."""

from __future__ import annotations

import gzip
import re
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd

import mioflow_sc as mf
from benchmarks.common.paths import ROOT
from benchmarks.common.studies import available, load
from benchmarks.common.tables import save
from benchmarks.common.timing import seconds
from benchmarks.lineage.known_trees import STUDIES
from benchmarks.performance.atlas import apart
from mioflow_sc._anndata.expression import Expression
from mioflow_sc._anndata.samples import check_samples
from mioflow_sc._store.fit import Fit

sys.path.append(str(ROOT / "tests" / "_io" / "files"))
from write import simulated, through_r

SIZES = (10_000, 100_000)
GENES, SPARSITY = 2000, 0.1
SMALL = ROOT / "tests" / "_io" / "files" / "sce.rds"


def peak() -> float:
    """Return this process's most memory so far, in MiB. `getrusage` would count its parent's."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**10


def read(path: Path) -> dict[str, float]:
    mf.read(SMALL)  # So that no import is counted.
    before = peak()
    row = {"Time (s)": seconds(partial(mf.read, path)), "Memory (MiB)": peak() - before}
    sizes = path.stat().st_size, len(gzip.decompress(path.read_bytes()))
    return {"File (MiB)": sizes[0] / 2**20, "Unpacked (MiB)": sizes[1] / 2**20} | row


def reading(rscript: str) -> pd.DataFrame:
    rows = {}
    for size in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            through_r(simulated(size, GENES, SPARSITY), rscript, "sce", folder)
            rows[f"{size:,}"] = apart(read, Path(folder, "sce.rds"))
    table = pd.DataFrame(rows)
    table["Ratio"] = table.iloc[:, 1] / table.iloc[:, 0]
    return table.T.reset_index(names="Cells")


def courses(folder: Path) -> Iterator[tuple[str, ad.AnnData]]:
    for name in available(["chu2016", "semrau2017", "packer2019", *STUDIES]):
        if (adata := load(name)).X is not None and adata.n_vars >= 100:
            yield name, adata
    large = simulated(SIZES[1], GENES, SPARSITY)
    large.obs["time"] = large.obs["day"]
    yield "simulated", large
    large.write_h5ad(folder / "large.h5ad")
    yield "simulated, on disk", ad.read_h5ad(folder / "large.h5ad", backed="r")


def checking(adata: ad.AnnData) -> dict[str, object]:
    fits, checks = [], []
    for _ in range(3):
        fits.append(seconds(partial(mf.tl.fit, adata, "time")))
        samples, expression = Fit(adata, "mioflow").samples, Expression.from_adata(adata)
        expression.size_factors  # noqa: B018  A fit needs these with or without the check.
        checks.append(seconds(partial(check_samples, expression, samples)))
    fit, check = np.median(fits), np.median(checks)
    shape = f"{adata.n_obs:,} × {adata.n_vars:,}"
    return {"Cells × genes": shape, "Check (s)": check, "Fit (s)": fit, "Ratio": check / fit}


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    if rscript := shutil.which("Rscript"):
        save(reading(rscript), "reading")
    else:
        print("There is no Rscript, so the table of reading keeps its figures.")
    with tempfile.TemporaryDirectory() as folder:
        rows = [{"Data": name} | checking(adata) for name, adata in courses(Path(folder))]
    save(pd.DataFrame(rows), "checking")


if __name__ == "__main__":
    main()
