"""Objects from Seurat, muon and concatenation."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import mioflow_sc as mf
from helpers import counts, drifting, quick_fit, silence, trend


@pytest.fixture(scope="module")
def _logged():
    adata = mf.pp.preprocess(mf.datasets.simulated(n_cells=900), n_comps=30, copy=True)
    adata.obs["donor"] = np.random.default_rng(0).choice(list("abc"), adata.n_obs)
    return adata


@pytest.fixture
def logged(_logged):
    return _logged.copy()


@pytest.mark.parametrize(
    ("by", "n_comps", "kept"), [("day", 2, 1), ("day", 30, 0.9), ("donor", 30, 0.9)]
)
def test_a_pca_of_each_sample_is_named(logged, by, n_comps, kept):
    samples = [logged[logged.obs[by] == value].copy() for value in logged.obs[by].unique()]
    for sample in samples:
        sc.pp.pca(sample, n_comps=n_comps)
    joined = ad.concat(samples)
    joined = joined[np.random.default_rng(0).random(joined.n_obs) < kept].copy()
    with pytest.warns(
        UserWarning, match=rf"'X_pca'.* each group of adata.obs\['{by}'\].*sc.pp.pca"
    ):
        quick_fit(joined)


def test_one_space_is_not_doubted_when_batches_were_centred_or_one_is_nearly_all(logged):
    table = pd.DataFrame(logged.X.toarray(), logged.obs_names)
    logged.X = (table - table.groupby(logged.obs["donor"]).transform("mean")).to_numpy()
    sc.pp.pca(logged, n_comps=30)
    logged.obs["doublet"] = np.arange(logged.n_obs) < 30
    logged.obs["lists"] = [[]] * logged.n_obs
    with silence():
        quick_fit(logged)


@pytest.mark.parametrize("column", ["_index", "features"])
def test_a_numbered_raw_goes_by_the_names_in_its_column(everything, column):
    expected = mf.tl.drivers(everything, "left")
    var = pd.DataFrame({column: everything.var_names}, list("0123"))
    everything.raw = ad.AnnData(everything.X, var=var)
    pd.testing.assert_frame_equal(mf.tl.drivers(everything, "left"), expected)
    assert list(mf.get.heatmap(everything, "up")["gene"].unique()) == ["up"]


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_twins_in_raw_go_by_the_names_that_were_made_unique(drift):
    up = trend(drift, "up")
    down = trend(drift, "down")
    drift.var_names = ["twin", "twin", "c", "d"]
    drift.raw = drift.copy()
    second = drift[:, 1:].copy()
    drift.var_names_make_unique()
    pd.testing.assert_series_equal(trend(drift, "twin"), up)
    pd.testing.assert_series_equal(trend(drift, "twin-1"), down)
    # In this one it is not known which of the two is meant, and the advice must work.
    with pytest.raises(ValueError, match="for raw: ") as error:
        trend(second, "twin")
    exec(str(error.value).partition("for raw: ")[2].rstrip("."), {"adata": second, "anndata": ad})
    pd.testing.assert_series_equal(trend(second, "twin-1"), down)


def test_an_export_with_layers_only_is_told_of_them(log):
    source = counts()
    adata = ad.AnnData(obs=source.obs, var=source.var, layers={"counts": source.X})
    adata.obsm["PCA"] = source.X[:, :3]
    with pytest.raises(ValueError, match="layer= one of 'counts'"):
        quick_fit(adata)
    quick_fit(adata, layer="counts")
    assert "use_rep='PCA'" in log()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_modality_of_a_mudata(tmp_path):
    import mudata

    rna = counts()
    days = rna.obs.pop("day")
    mdata = mudata.MuData({"rna": rna, "other": ad.AnnData(rna.X[:, :2], rna.obs.copy())})
    mdata.obs["day"] = days
    for verb in (quick_fit, mf.tl.velocity, lambda mdata: mf.pp.parse_time(mdata, "day")):
        with pytest.raises(TypeError, match=r"mdata\['rna'\]"):
            verb(mdata)
    with pytest.raises(KeyError, match="push_obs") as error:
        quick_fit(mdata["rna"])
    exec(str(error.value).rpartition(": ")[2].rstrip("."), {"mdata": mdata})
    quick_fit(mdata["rna"])
    mdata.write(tmp_path / "cells.h5mu")
    again = mudata.read(tmp_path / "cells.h5mu")["rna"]
    pd.testing.assert_series_equal(trend(again, "g0"), trend(quick_fit(counts()), "g0"))


def test_atac_is_led_to_its_lsi_without_the_component_of_depth():
    rng = np.random.default_rng(0)
    day = np.repeat([0, 1, 2], 60)
    depth = rng.uniform(0.05, 0.5, (180, 1))
    change = np.outer(day - 1, rng.normal(0, 0.3, 300))
    adata = ad.AnnData(
        rng.poisson(depth * np.exp(change)), pd.DataFrame({"day": day}).rename(index=str)
    )
    adata.var_names = [f"chr1:{1000 * i}-{1000 * i + 500}" for i in range(1, 301)]
    with pytest.warns(UserWarning, match="ATAC.*use_rep='X_lsi'"):
        quick_fit(adata)
    adata.obsm["X_lsi"] = np.linalg.svd(np.log1p(adata.X))[0][:, :5]
    with pytest.warns(UserWarning, match="first component of 'X_lsi' follows the depth"):
        quick_fit(adata, use_rep="X_lsi")
    adata.obsm["X_lsi"] = adata.obsm["X_lsi"][:, 1:]
    with silence():
        quick_fit(adata, use_rep="X_lsi")
    opening = trend(adata, adata.var_names[change[-1].argmax()])
    assert opening[2] > 2 * opening[0]


def test_the_embeddings_of_scanpy_2_are_found():
    adata = drifting()
    adata.obsm["pca"] = adata.obsm.pop("X_pca")
    adata.obsm["X_tsne"] = adata.obsm["pca"][:, :2]
    adata.obsm["umap"] = adata.obsm["pca"][:, 1:]
    assert quick_fit(adata).uns["mioflow"]["params"]["use_rep"] == "pca"
    assert "X_pca" not in adata.obsm
    bases = [mf.get.embedding(adata, basis=basis).attrs["basis"] for basis in (None, "X_pca")]
    assert bases == ["umap", "pca"]
    del adata.obsm["X_tsne"]
    adata.obsm["graph_fa"] = adata.obsm.pop("umap")
    assert mf.get.embedding(adata).attrs["basis"] == "graph_fa"
    assert "X_pca" in quick_fit(adata, use_rep="X_pca").obsm
    assert quick_fit(adata).uns["mioflow"]["params"]["use_rep"] == "X_pca"
