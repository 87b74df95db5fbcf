import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import mioflow_sc as mf
from benchmarks.simulations import arms
from benchmarks.simulations.experiments import Experiment
from helpers import contents, quick_fit

KEYS = {"condition_key": "arm", "replicate_key": "replicate"}
DESIGN = ["condition", "time", "replicate"]


def counted():
    return arms.counted(Experiment(n_cells=12, n_genes=40), 0)


def by_sample(adata, values):
    return values.groupby([adata.obs[name] for name in ("arm", "day", "replicate")], observed=True)


def as_table(samples):
    index = pd.MultiIndex.from_frame(samples.obs[DESIGN].astype(object))
    return samples.to_df().set_axis(index).sort_index()


@pytest.mark.parametrize("logged", [False, True])
def test_counts_are_summed_exactly(logged, tmp_path):
    adata = counted()
    expected = by_sample(adata, adata.to_df()).sum()
    if logged:
        adata.layers["counts"] = adata.X.copy()
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
    before = contents(quick_fit(adata, **KEYS))
    mf.get.pseudobulk(adata).write_h5ad(tmp_path / "samples.h5ad")
    samples = ad.read_h5ad(tmp_path / "samples.h5ad")
    assert contents(adata) == before
    np.testing.assert_array_equal(as_table(samples), expected)
    assert samples.uns["values"] == "counts"
    assert (samples.obs["n_cells"] == 12).all()


def test_sums_of_millions_of_counts_stay_whole():
    adata = arms.counted(Experiment(n_cells=70, n_genes=40), 0)
    adata.X = adata.X * 10_001
    samples = mf.get.pseudobulk(quick_fit(adata, **KEYS))
    expected = by_sample(adata, adata.to_df().astype(float)).sum()
    np.testing.assert_array_equal(as_table(samples), expected)


def test_other_values_are_averaged():
    adata = quick_fit(Experiment(n_cells=12, n_genes=40, counts=False).sample(0), **KEYS)
    samples = mf.get.pseudobulk(adata, groupby="arm")
    np.testing.assert_allclose(as_table(samples), by_sample(adata, adata.to_df()).mean(), atol=1e-5)
    assert samples.uns["values"] == "means"


def test_cells_that_start_all_conditions_are_counted_once():
    adata = counted()
    adata.obs["arm"] = adata.obs["arm"].mask(adata.obs["day"] == 0)
    samples = mf.get.pseudobulk(quick_fit(adata, **KEYS))
    assert samples.X.sum() == adata.X.sum()
    assert samples.obs["condition"].isna().equals(samples.obs["time"] == 0)
    named = mf.get.pseudobulk(adata, groupby="arm", groups=["treated", "control"])
    assert named.X.sum() == adata.X.sum()
    treated = mf.get.pseudobulk(adata, groupby="arm", groups="treated")
    assert treated.X.sum() == adata[adata.obs["arm"] != "control"].X.sum()


def test_a_lineage_weights_its_cells_by_their_fate():
    adata = quick_fit(counted(), **KEYS)
    mf.tl.fates(adata, "cell_type", terminal=["A", "B"])
    samples = mf.get.pseudobulk(adata, groupby="cell_type")
    weights = adata.obsm["mioflow_fates"]["A"] * (1 - adata.obs["mioflow_sink"])
    found = as_table(samples[samples.obs["lineage"] == "A"])
    expected = by_sample(adata, adata.to_df().mul(weights, axis=0)).sum()
    np.testing.assert_allclose(found, expected.loc[found.index], rtol=1e-3, atol=1e-3)


def test_covariates_join_the_design_and_leave_the_counts_alone():
    adata = arms.batches_of_replicates(counted(), np.random.default_rng(0))
    adata.obs["score"] = np.random.default_rng(0).normal(size=adata.n_obs)
    samples = mf.get.pseudobulk(quick_fit(adata, covariates=["batch", "score"], **KEYS))
    np.testing.assert_array_equal(as_table(samples), by_sample(adata, adata.to_df()).sum())
    design = samples.obs.astype(object).sort_values(DESIGN)
    np.testing.assert_allclose(
        design["score"].astype(float), by_sample(adata, adata.obs["score"]).mean(), atol=1e-6
    )
    assert list(design["batch"]) == list(by_sample(adata, adata.obs["batch"]).first())

    def gap(values):
        means = pd.DataFrame(np.log1p(values)).groupby(samples.obs["batch"].to_numpy()).mean()
        return means.diff().iloc[1].std()

    assert gap(samples.layers["adjusted"]) < gap(samples.X) / 3
