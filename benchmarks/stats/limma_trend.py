"""How well our p-values agree with those of limma-trend, which R computes from our pseudobulk."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import anndata as ad
import pandas as pd

import mioflow_sc as mf
from benchmarks.common.studies import available, load
from benchmarks.common.tables import save
from benchmarks.simulations import arms
from benchmarks.simulations.experiments import ARMS, EXPERIMENTS, KEPT_ASIDE

SCRIPT = """
suppressMessages(library(edgeR))
samples <- read.csv("samples.csv")
counts <- t(read.csv("counts.csv", row.names = 1))
logs <- cpm(calcNormFactors(DGEList(counts)), log = TRUE)
design <- model.matrix(~ 0 + factor(time) + factor(time):condition, samples)
fit <- eBayes(lmFit(logs, design), trend = TRUE)
tested <- topTable(fit, grep("condition", colnames(design)), Inf, sort.by = "none")
write.csv(tested, "tested.csv")
"""


def agreement(adata: ad.AnnData, sides: tuple[str, str]) -> dict[str, float]:
    ours = mf.tl.compare(arms.fitted(adata), "arm", *sides).loc[adata.var_names]
    samples = mf.get.pseudobulk(adata)
    with tempfile.TemporaryDirectory() as folder:
        samples.obs.to_csv(Path(folder, "samples.csv"))
        samples.to_df().to_csv(Path(folder, "counts.csv"))
        subprocess.run(["Rscript", "-e", SCRIPT], cwd=folder, check=True)
        limma = pd.read_csv(Path(folder, "tested.csv")).set_axis(adata.var_names)
    return {
        "Rank correlation": ours["pvalue"].corr(limma["P.Value"], "spearman"),
        "Our finds": (ours["pvalue_adj"] < 0.05).sum(),
        "Its finds": (limma["adj.P.Val"] < 0.05).sum(),
    }


def main() -> None:
    warnings.simplefilter("ignore")
    if shutil.which("Rscript") is None or not available(["termeg2025"]):
        print("Leaving the table as it is: it needs termeg2025, and R with edgeR.")
        return
    rows = {}
    for name, simulation in (EXPERIMENTS | KEPT_ASIDE).items():
        if simulation.counts:
            independent = replace(simulation, design="new at each time", changed=0.1)
            rows[name] = agreement(arms.counted(independent, 0), ARMS)
    species = ("human", "cynomolgus")
    real = load("termeg2025")
    real = real[real.obs["species"].isin(species)].copy()
    samples = real.obs["line"].astype(str) + real.obs["time"].astype(str)
    real.obs = real.obs.assign(day=real.obs["time"], arm=real.obs["species"], replicate=samples)
    rows["termeg2025"] = agreement(real, species)
    save(pd.DataFrame.from_dict(rows, "index").reset_index(names="Data"), "limma_trend")


if __name__ == "__main__":
    main()
