"""Write one small simulation in each format, by the programs that own those formats.

python write.py RSCRIPT_WITH_SEURAT_4_AND_BIOCONDUCTOR RSCRIPT_WITH_SEURAT_5
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import anndata as ad
import mudata
import numpy as np
import pandas as pd
from scipy import io, sparse

HERE = Path(__file__).resolve().parent


def simulated(n_cells=120, n_genes=24, sparsity=1.0):
    rng, day = np.random.default_rng(0), np.arange(n_cells) * 3 // n_cells
    means = sparsity * 2 * np.exp(0.6 * np.outer(np.arange(3) - 1, (-1) ** np.arange(n_genes)))
    blocks = [rng.poisson(means[days]) for days in np.array_split(day, n_cells // 1000 + 1)]
    obs = {"day": day, "dish": np.resize([*"ab"], n_cells), "type": np.where(day, "später", None)}
    return ad.AnnData(
        sparse.vstack(list(map(sparse.csr_matrix, blocks)), dtype=np.float32),
        pd.DataFrame(obs).rename(index="cell{}".format),
        pd.DataFrame(index=[f"g{i}" for i in range(n_genes)]),
    )


def through_r(adata, rscript, kind, out):
    with tempfile.TemporaryDirectory() as folder:
        io.mmwrite(f"{folder}/matrix.mtx", adata.X.T)
        adata.obs.to_csv(f"{folder}/cells.csv", na_rep="NA")
        Path(folder, "genes.txt").write_text("".join(f"{gene}\n" for gene in adata.var_names))
        subprocess.run([rscript, HERE / "write.R", folder, out, kind], check=True, cwd=folder)


if __name__ == "__main__":
    adata = simulated()
    for rscript, kind in ((1, "seurat4"), (1, "sce"), (2, "seurat5")):
        through_r(adata, sys.argv[rscript], kind, HERE)
    adata.write_h5ad(HERE / "cells.h5ad", compression="gzip")
    adata.write_loom(HERE / "cells.loom")
    rna, protein = adata[::-1].copy(), adata[:50, :2].copy()
    rna.obs, protein.obs, protein.var_names = rna.obs[["type"]], protein.obs[[]], ["p0", "p1"]
    both = mudata.MuData({"prot": protein, "rna": rna})
    both.obs[["day", "dish"]] = adata.obs[["day", "dish"]]
    both.write(HERE / "cells.h5mu", compression="gzip")
