"""The matrices, representations and gene names that users bring."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mioflow_sc as mf
from helpers import cells, counts, drifting, log_normalised, moved, quick_fit, trend
from mioflow_sc._anndata import tiles


@pytest.fixture(scope="module")
def reference():
    return quick_fit(counts())


def assert_meets_means(adata, gene, values, atol=0.12):
    means = pd.Series(np.ravel(values)).groupby(adata.obs["day"].to_numpy()).mean()
    np.testing.assert_allclose(trend(adata, gene)[means.index], means, atol=atol)


@pytest.mark.parametrize(
    ("storage", "dtype"),
    [
        (np.asfortranarray, np.float64),
        (np.asarray, np.uint8),
        (sparse.csr_matrix, np.float32),
        (sparse.csc_matrix, np.int32),
        (sparse.csr_array, np.float64),
        (sparse.csc_array, np.float32),
    ],
)
def test_every_storage_gives_the_same_and_stays_as_it_was(reference, storage, dtype, monkeypatch):
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 1000)
    adata = counts()
    adata.X = storage(adata.X.astype(dtype))
    np.testing.assert_allclose(quick_fit(adata).obsm["X_pca"], reference.obsm["X_pca"], atol=1e-5)
    # Training magnifies the rounding of the components about a thousand times.
    np.testing.assert_allclose(trend(adata, "g1"), trend(reference, "g1"), atol=5e-3)
    np.testing.assert_array_equal(adata.to_df(), reference.X)


@pytest.mark.parametrize(
    "storage", [pd.DataFrame, np.float64, sparse.csr_matrix, np.asfortranarray]
)
def test_every_storage_of_the_representation_gives_the_same(reference, storage):
    adata = counts()
    points = reference.obsm["X_pca"]
    adata.obsm["X_pca"] = (
        storage(points, adata.obs_names) if storage is pd.DataFrame else storage(points)
    )
    np.testing.assert_array_equal(moved(quick_fit(adata), 0, 2), moved(reference, 0, 2))


def test_a_view_is_fitted_and_its_parent_left_alone():
    parent = counts()
    view = parent[::2]
    assert len(moved(quick_fit(view), 0, 1)) == 30
    assert not parent.uns
    assert list(parent.obs) == ["day"]


@pytest.mark.parametrize("total", [None, 1e6, 10])
def test_unlogged_values_are_normalised_and_that_is_said(total, log):
    adata = counts()
    if total:
        adata.X = adata.X / adata.X.sum(axis=1, keepdims=True) * total
    assert_meets_means(
        quick_fit(adata), "g0", log_normalised(adata.X)[:, 0], atol=0.3 if total else 0.12
    )
    assert "normalising and logging" in log()


def test_a_layer_stands_in_for_x(reference):
    adata = counts()
    adata.layers["counts"] = adata.X
    adata.X = np.zeros(adata.shape)
    np.testing.assert_allclose(
        trend(quick_fit(adata, layer="counts"), "g1"), trend(reference, "g1")
    )


def test_scaled_x_gives_trends_in_the_units_of_raw_also_for_genes_only_there():
    logged = log_normalised(counts().X)
    adata = ad.AnnData(logged, obs=counts().obs, var=counts().var)
    adata.raw = adata.copy()
    adata = adata[:, :20].copy()
    adata.X = (adata.X - adata.X.mean(axis=0)) / adata.X.std(axis=0)
    quick_fit(adata)
    for column in (0, 29):
        assert_meets_means(adata, f"g{column}", logged[:, column], atol=0.15)
    assert trend(adata, "g0", use_raw=False).min() < -0.5


def test_genes_outside_the_pca_and_subsets_after_it_have_trends():
    adata = mf.pp.preprocess(counts(), n_top_genes=10, n_comps=5, copy=True)
    gene = adata.var_names[~adata.var["highly_variable"]][0]
    adata = quick_fit(adata[:, [gene]].copy())
    assert_meets_means(adata, gene, adata.X, atol=0.15)


def test_subsetting_the_genes_of_counts_after_the_fit_keeps_their_units(reference):
    np.testing.assert_allclose(trend(reference[:, :2], "g1"), trend(reference, "g1"))


def test_a_conversion_from_seurat(log):
    adata = drifting()
    adata.obsm["X_harmony"] = adata.obsm["X_pca"][:, :2]
    adata.obs["seurat_clusters"] = np.where(adata.obs["side"] == "left", "10", "2")
    table = mf.get.gene_trends(quick_fit(adata), "up", groupby="seurat_clusters")
    assert "use_rep='X_harmony'" in log()
    assert list(table["group"].unique()) == ["2", "10"]
    assert_meets_means(quick_fit(adata, use_rep="X_harmony"), "up", adata.X[:, 0], atol=0.3)
    table = mf.get.gene_trends(adata, "up", groupby="seurat_clusters", groups=[2])
    assert set(table["group"]) == {"2"}


def test_few_genes_constant_genes_and_duplicate_cells():
    adata = ad.concat([drifting(n=10)] * 8, index_unique="_")
    adata.X[:, 3] = 0.5
    del adata.obsm["X_pca"]
    assert_meets_means(quick_fit(adata), "up", adata.X[:, 0], atol=0.3)
    np.testing.assert_allclose(trend(adata, "noise"), 0.5, atol=1e-4)


def test_x_as_the_representation():
    adata = quick_fit(drifting(), use_rep="X")
    assert adata.uns["mioflow"]["trajectories"].shape[2] == adata.n_vars
    assert mf.tl.predict(adata, 3).obsm["X"][:, 0].mean() == pytest.approx(7, abs=0.3)


def test_without_x_gene_verbs_say_what_is_missing():
    source = drifting()
    adata = quick_fit(cells(source.obsm["X_pca"], source.obs["day"].to_numpy()))
    with pytest.raises(ValueError, match=r"adata\.X is None"):
        mf.get.gene_trends(adata, "up")


def test_nan_in_a_gene_is_refused_for_that_gene_only(drift):
    drift.X[0, 0] = np.nan
    assert np.isfinite(trend(drift, "down")).all()
    with pytest.raises(ValueError, match="NaN or infinite values in 1 of the genes"):
        trend(drift, "up")


@pytest.mark.parametrize(
    ("name", "symbol", "asked"),
    [
        ("Hand2", None, "HAND2"),
        ("HAND2 (ENSG00000164107)", None, "HAND2"),
        ("HAND2 (ENSG00000164107)", None, "ENSG00000164107"),
        ("HAND2", None, "HAND2 (ENSG00000164107)"),
        ("ENSG00000164107.9", "HAND2", "HAND2"),
        ("ENSG00000164107.9", "HAND2", "ENSG00000164107"),
    ],
)
def test_a_gene_is_found_by_any_name_that_is_its_alone(drift, name, symbol, asked):
    expected = trend(drift, "up")
    drift.var_names = [name, "b", "c", "d"]
    drift.var["gene_symbols"] = [symbol, "x", "y", "z"]
    pd.testing.assert_series_equal(trend(drift, asked), expected)


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_unknown_and_ambiguous_genes(drift):
    drift.var_names = ["HAND1", "twin", "twin", "other"]
    with pytest.raises(KeyError, match="Did you mean 'HAND1'"):
        trend(drift, "HAND2")
    with pytest.raises(ValueError, match="var_names_make_unique"):
        trend(drift, "twin")
    assert trend(drift, "HAND1").is_monotonic_increasing


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_genes_without_a_symbol_still_have_a_name(drift, dtype):
    drift.var["symbol"] = pd.Series(["U", None, "L", None], drift.var_names, dtype)
    shown = mf.get.heatmap(drift, n_genes=4, gene_symbols="symbol")["gene"]
    assert set(shown) == {"U", "down", "L", "noise"}
    drift.var_names = pd.Index(["U", np.nan, "L", np.nan])
    drift.raw = drift.copy()
    assert set(mf.tl.dynamic_genes(drift).index) == {"U", "L", "nan"}
    query = drift[:5].copy()
    mf.tl.ingest(query, drift)
    np.testing.assert_allclose(query.obsm["X_pca"][:, :2], drift.obsm["X_pca"][:5, :2], atol=1e-3)


def test_far_outliers_are_pointed_out():
    adata = drifting()
    adata.obsm["X_pca"][5] = 1000
    with pytest.warns(UserWarning, match="1 cells lie over 20 times as far"):
        quick_fit(adata)
