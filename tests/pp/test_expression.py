from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import mioflow_sc as mf
from helpers import contents, counts, log_normalised, quick_fit, trend


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix])
def test_preprocess_normalises_once_and_keeps_the_counts(storage):
    adata = counts()
    raw = adata.X
    adata.X = storage(raw)
    for _ in range(2):
        mf.pp.preprocess(adata, n_top_genes=20, n_comps=5, batch_key="day")
        np.testing.assert_allclose(adata.to_df(), log_normalised(raw), atol=1e-5)
        np.testing.assert_array_equal(adata.to_df("counts"), raw)
    assert adata.obsm["X_pca"].shape == (180, 5)
    assert adata.var["highly_variable"].sum() == 20
    assert adata.obs["day"].dtype == int


def test_a_copy_or_a_failure_leaves_the_original():
    adata = counts()
    before = contents(adata)
    assert "X_pca" in mf.pp.preprocess(adata, copy=True).obsm
    with pytest.raises(KeyError, match="no column 'batch'"):
        mf.pp.preprocess(adata, batch_key="batch")
    with pytest.raises(ValueError, match="'MT-'"):
        mf.pp.recipe_moon19(adata, sample_key="day")
    assert contents(adata) == before


@pytest.fixture
def droplets():
    adata = counts(n=100, n_genes=60)
    adata.X[:, 50:] *= np.random.default_rng(0).random((300, 10)) < np.linspace(0.01, 0.15, 10)
    adata.var_names = [f"MT-{name}" if i < 3 else name for i, name in enumerate(adata.var_names)]
    return adata


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_matrix])
def test_recipe_moon19_agrees_with_scprep(droplets, storage):
    import scprep

    samples = []
    for _, table in droplets.to_df().groupby(droplets.obs["day"]):
        table = scprep.filter.filter_library_size(table, percentile=20, keep_cells="above")
        samples.append(scprep.filter.filter_library_size(table, percentile=75, keep_cells="below"))
    table = scprep.filter.filter_rare_genes(pd.concat(samples), min_cells=10)
    table = scprep.normalize.library_size_normalize(table)
    mitochondrial = scprep.select.get_gene_set(table, starts_with="MT-")
    table = scprep.filter.filter_gene_set_expression(table, genes=mitochondrial, percentile=90)
    expected = scprep.transform.sqrt(table)

    adata = ad.AnnData(storage(droplets.X), obs=droplets.obs, var=droplets.var)
    mf.pp.recipe_moon19(adata, sample_key="day", n_comps=10)
    assert 50 < adata.n_vars < 60
    pd.testing.assert_frame_equal(adata.to_df(), expected, check_dtype=False, rtol=1e-5)


def test_trends_after_the_recipe_stay_in_square_roots(droplets):
    droplets.X[:, 4] *= 100
    mf.pp.recipe_moon19(droplets, sample_key="day", n_comps=10)
    observed = droplets.to_df()["g4"].groupby(droplets.obs["day"]).mean()
    assert observed.max() > 50
    np.testing.assert_allclose(trend(quick_fit(droplets), "g4")[observed.index], observed, rtol=0.1)


def in_dask(chunks, storage=np.asarray):
    import dask.array

    return lambda values: dask.array.from_array(values, chunks).map_blocks(storage)


@pytest.mark.parametrize(
    "storage",
    [sparse.csr_array, sparse.csc_array, in_dask((70, 25)), in_dask((70, -1), sparse.csr_matrix)],
)
@pytest.mark.parametrize(
    "verb",
    [partial(mf.pp.preprocess, n_top_genes=20), partial(mf.pp.recipe_moon19, sample_key="day")],
)
def test_every_storage_is_preprocessed_alike(droplets, storage, verb):
    adata = ad.AnnData(storage(droplets.X), obs=droplets.obs.copy(), var=droplets.var.copy())
    verb(adata, n_comps=2)
    verb(droplets, n_comps=2)
    np.testing.assert_allclose(adata.to_memory().to_df(), droplets.X, atol=1e-4)
    np.testing.assert_allclose(
        abs(np.asarray(adata.obsm["X_pca"])), abs(droplets.obsm["X_pca"]), atol=0.01
    )


def simulation(base=None):
    adata = mf.datasets.simulated(n_cells=400)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata, base=base)
    return adata


def variable(adata):
    mf.pp.preprocess(adata, n_top_genes=30, n_comps=5)
    return list(adata.var_names[adata.var["highly_variable"]])


def test_the_variable_genes_of_scaled_values_come_from_raw():
    adata = simulation()
    adata.raw = adata.copy()
    adata.X = adata.to_df().transform(lambda gene: (gene - gene.mean()) / gene.std()).to_numpy()
    assert variable(adata.copy()) == variable(simulation())
    adata.raw = None
    before = contents(adata)
    with pytest.raises(ValueError, match="as after scaling"):
        variable(adata)
    assert contents(adata) == before


def test_the_base_of_the_logarithm_is_kept():
    adata = simulation(base=2)
    assert variable(adata) == variable(simulation())
    assert adata.uns["log1p"]["base"] == 2
