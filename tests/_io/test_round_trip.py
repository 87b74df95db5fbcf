"""Whatever the format and the order, the same values come back under the same names."""

import tempfile
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import deliveries
import mioflow_sc as mf
import r_files
from mioflow_sc._anndata.tiles import dense


def write_seurat(adata, path):
    assay = r_files.assay(counts_a=adata[::2], counts_b=adata[1::2, ::-1])
    genes = r_files.frame(adata.var.reset_index(drop=True))
    assay.attributes["meta.data"] = genes
    r_files.write_rds(r_files.seurat({"RNA": assay}, r_files.frame(adata.obs[::-1])), path)


def write_h5ad(adata, path):
    with ad.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(path)


WRITERS = {
    "h5ad": write_h5ad,
    "seurat": write_seurat,
    "sce": lambda adata, path: r_files.write_rds(r_files.experiment(adata), path),
    "h5mu": deliveries.write_h5mu,
    "loom": deliveries.write_loom,
    "h5": deliveries.write_h5,
    "mtx": deliveries.write_folder,
    "parse": deliveries.write_parse,
    "kallisto": deliveries.write_kallisto,
    "alevin": deliveries.write_alevin,
}


def study(rng, n_cells, n_genes):
    """Its first gene has counts in all cells, and each other one is off on some days."""
    obs = pd.DataFrame({"size": rng.permutation(n_cells)}).rename(index="c{}".format)
    var = pd.DataFrame({"gene_ids": [f"ENSG{i:011d}" for i in range(n_genes)]})
    counts = rng.poisson(2, (n_cells, n_genes)) * (rng.random(n_genes) < 0.7)
    counts[:, 0] += 100
    return ad.AnnData(counts.astype("f4"), obs, var.rename(index="g{}".format))


def shuffled(adata, rng):
    return adata[rng.permutation(adata.n_obs), rng.permutation(adata.n_vars)].copy()


def by_identifier(adata):
    ids = adata.var.get("gene_ids", adata.var.get("Accession"))
    return pd.DataFrame(dense(adata.X), list(adata.obs_names), list(ids))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", WRITERS)
@given(seed=st.integers(0, 2**32), n_cells=st.integers(2, 6), n_genes=st.integers(2, 6))
@settings(max_examples=8, deadline=None)
def test_a_file(kind, seed, n_cells, n_genes):
    rng = np.random.default_rng(seed)
    written = study(rng, n_cells, n_genes)
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[kind](shuffled(written, rng), path := Path(folder, "cells"))
        adata = mf.read(path)
    pd.testing.assert_frame_equal(by_identifier(adata), by_identifier(written), check_like=True)
    if kind != "alevin":  # It knows no symbols.
        np.testing.assert_array_equal(
            dense(adata[written.obs_names, written.var_names].X), written.X
        )
    if kind in ("h5ad", "seurat", "sce", "h5mu", "parse"):
        assert list(adata.obs["size"][written.obs_names]) == list(written.obs["size"])


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    seed=st.integers(0, 2**32),
    kinds=st.lists(st.sampled_from(list(WRITERS)), min_size=1, max_size=3),
    without_empty_genes=st.booleans(),
    one_symbol=st.booleans(),
)
@settings(max_examples=40, deadline=None)
def test_a_sheet(seed, kinds, without_empty_genes, one_symbol):
    rng = np.random.default_rng(seed)
    expected = []
    with tempfile.TemporaryDirectory() as folder:
        for day, kind in enumerate(kinds):
            sample = study(rng, 4, 6)
            expected.append(by_identifier(sample).add_suffix(f"_s{day}", axis=0))
            if one_symbol and kind != "seurat":  # Seurat allows no repeated names.
                sample.var.index = pd.Index(["twin"] * sample.n_vars)
            if without_empty_genes:
                sample = sample[:, sample.X.any(axis=0)]
            WRITERS[kind](shuffled(sample, rng), Path(folder, f"s{day}"))
        rows = "".join(f"s{day},{day}\n" for day in range(len(kinds)))
        Path(folder, "samples.csv").write_text("path,day\n" + rows)
        adata = mf.read(Path(folder, "samples.csv"))
    expected = pd.concat(expected)
    if without_empty_genes:
        expected = expected.loc[:, expected.any()]
    pd.testing.assert_frame_equal(by_identifier(adata), expected, check_like=True)
    assert list(adata.obs["day"]) == [int(name[-1]) for name in adata.obs_names]
