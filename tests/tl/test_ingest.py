"""`tl.ingest` and `tl.cell_time`."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import mioflow_sc as mf
from helpers import cells, contents, counts, drifting, quick_fit, silence

TIME, NOVELTY, FATES = "mioflow_cell_time", "mioflow_novelty", "mioflow_fates"


def _tree():
    whole = mf.datasets.tree()
    out = np.random.default_rng(0).random(whole.n_obs) < 0.1
    query, reference = whole[out].copy(), whole[~out].copy()
    for adata in (whole, reference):
        mf.tl.fit(adata, "day")
        mf.tl.fates(adata, "cell_type")
    return whole, query, reference


@pytest.fixture
def tree(once):
    """A tree, a tenth of its cells, and the rest. The first and the last are fitted."""
    return once(_tree)


@pytest.fixture(scope="module")
def counted():
    return quick_fit(counts(n=100, n_genes=120))


def bare(adata, values=None):
    return ad.AnnData(adata.X.copy() if values is None else values, var=adata.var[[]])


def test_cell_time_follows_the_progress_within_each_sample(tree):
    mf.tl.cell_time(whole := tree[0])
    obs = whole.obs
    ranks = obs.groupby("day")[[TIME, "true_time"]].corr("spearman").xs(TIME, level=1)["true_time"]
    # Half of the first cells have not started, and all of those have the true time 0.
    assert ranks.iloc[0] > 0.45
    assert ranks.iloc[1:].mean() > 0.7
    assert (obs[TIME] - obs["true_time"]).std() < 0.8 * (obs["day"] - obs["true_time"]).std()


def test_in_a_steady_drift_a_cells_time_is_its_distance_over_the_speed(drift, tmp_path):
    drift.write_h5ad(tmp_path / "fit.h5ad")
    mf.tl.cell_time(adata := ad.read_h5ad(tmp_path / "fit.h5ad"))
    lead, true = adata.obs[TIME] - adata.obs["day"], adata.obsm["X_pca"][:, 0] - adata.obs["day"]
    assert lead.corr(true) > 0.9
    assert 0.5 < np.polyfit(true, lead, 1)[0] < 1.1
    assert TIME not in quick_fit(adata).obs


def test_cells_that_stand_still_get_one_time_and_those_without_one_get_none():
    days = np.r_[np.nan, np.repeat([10, 20, 40], 200)]
    with pytest.warns(UserWarning, match="no time"):
        adata = quick_fit(cells(np.random.default_rng(0).normal(size=(601, 3)), days))
    mf.tl.cell_time(adata)
    np.testing.assert_allclose(adata.obs[TIME], 0 * days + 20, atol=3)


@pytest.mark.parametrize(("use_times", "most"), [(True, 0.05), (False, 0.08)])
def test_cells_kept_out_get_the_fates_that_a_fit_gives_them(tree, use_times, most):
    whole, query, reference = tree
    before = contents(reference)
    with silence():
        mf.tl.ingest(query, reference, use_times=use_times)
    errors = (query.obsm[FATES] - whole[query.obs_names].obsm[FATES]).abs()
    assert errors.sum(axis=1).mean() / 2 < most
    np.testing.assert_allclose(query.obsm[FATES].sum(axis=1), 1)
    assert (query.obs[TIME] - query.obs["true_time"]).abs().mean() < 0.15
    assert (query.obs[NOVELTY] > 1).mean() < 0.05
    assert contents(reference) == before


def test_cells_from_between_the_samples_get_their_time_and_strangers_are_novel(drift):
    query = drifting(days=(0.5, 2), n=100, seed=1)
    del query.obs["day"]
    query.X[::10, 2] += 3
    query.X[5::10, 3] += 8
    mf.tl.ingest(query, drift)
    strange = np.arange(200) % 5 == 0
    assert query.obs[NOVELTY][strange].min() > 1.5
    assert query.obs[NOVELTY][~strange].median() < 0.7
    times = query.obs[TIME][~strange].to_numpy().reshape(2, -1)
    np.testing.assert_allclose(times.mean(axis=1), [0.5, 2], atol=0.15)
    assert FATES not in query.obsm


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_counts_of_any_depth_order_and_case_land_where_the_fit_put_them(counted, kind):
    query = bare(counted, kind(3 * counted.X))[::7, ::-1].copy()
    query.var_names = query.var_names.str.upper()
    query.obsm["X_pca"] = np.zeros((query.n_obs, 2))
    with silence():
        mf.tl.ingest(query, counted)
    np.testing.assert_allclose(query.obsm["X_pca"], counted.obsm["X_pca"][::7], atol=1e-3)


def test_counts_are_placed_on_a_reference_that_scanpy_scaled():
    reference = counts(n=40, n_genes=300)
    query = bare(reference, reference.X.astype(np.float32))
    reference.X = query.X.copy()
    sc.pp.normalize_total(reference, target_sum=1e4)
    sc.pp.log1p(reference)
    reference.raw = reference.copy()
    reference = reference[:, :200].copy()
    sc.pp.scale(reference)
    sc.pp.pca(reference, n_comps=10)
    mf.tl.ingest(query, quick_fit(reference))
    np.testing.assert_allclose(query.obsm["X_pca"], reference.obsm["X_pca"], atol=1e-2)
    reference.raw = None
    with pytest.raises(ValueError, match="Preprocess both alike"):
        mf.tl.ingest(query, reference)


def test_missing_genes_are_counted_and_too_few_are_refused(counted):
    query = bare(counted)[:, 30:].copy()
    with pytest.warns(UserWarning, match="lacks 30 of the 120 genes"):
        mf.tl.ingest(query, counted)
    assert np.corrcoef(query.obsm["X_pca"][:, 0], counted.obsm["X_pca"][:, 0])[0, 1] > 0.99
    query = bare(counted)[:, :20].copy()
    before = contents(query)
    with pytest.raises(ValueError, match=r"lacks 100 of the 120 genes.*Too few"):
        mf.tl.ingest(query, counted)
    assert contents(query) == before


def test_without_genes_the_query_brings_its_own_coordinates(drift):
    reference = quick_fit(cells(drift.obsm["X_pca"], drift.obs["day"].to_numpy()))
    query = cells([[2, 0, 0]], [np.nan])
    mf.tl.ingest(query, reference)
    assert query.obs[TIME].item() == pytest.approx(2, abs=0.3)
    query.obsm["X_pca"] = np.zeros((1, 2))
    with pytest.raises(ValueError, match="needs its 3 coordinates"):
        mf.tl.ingest(query, reference)


def test_each_cell_is_placed_on_the_course_of_its_condition():
    fast, slow = drifting(days=(0, 2, 4)), drifting(days=(0, 1, 2), seed=1)
    slow.obs["day"] *= 2
    reference = ad.concat({"fast": fast, "slow": slow}, label="arm", index_unique="-")
    quick_fit(reference, condition_key="arm")
    query = reference[[200 + 240] * 2].copy()
    query.obs = pd.DataFrame({"arm": ["fast", "slow"]}, ["a", "b"])
    mf.tl.ingest(query, reference)
    np.testing.assert_allclose(query.obs[TIME], [2, 4], atol=0.7)


def test_bad_queries_say_what_to_change(counted):
    with pytest.raises(ValueError, match="cell_time"):
        mf.tl.ingest(counted, counted)
    with pytest.raises(ValueError, match="Preprocess both alike"):
        mf.tl.ingest(bare(counted, np.log1p(counted.X)), counted)
    with pytest.raises(ValueError, match="no expression"):
        mf.tl.ingest(cells(counted.obsm["X_pca"][:2], [0, 1]), counted)
    query = bare(counted)
    query.obs["day"] = "late"
    with pytest.raises(ValueError, match="use_times=False"):
        mf.tl.ingest(query, counted)
