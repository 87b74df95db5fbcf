"""Covariates are taken out of trends, tests and the PCA, and development is not."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import mioflow_sc as mf
from benchmarks.simulations import arms
from benchmarks.simulations.experiments import ARMS, Experiment
from helpers import contents, drifting, quick_fit

FLAT = [f"sim_constant_{number:02}" for number in range(30)]


def batched(n_cells=1200):
    """The second batch grows from 15% of the cells to 85%."""
    clean, rng = mf.datasets.simulated(n_cells=n_cells), np.random.default_rng(0)
    second = rng.random(n_cells) < 0.15 + 0.1 * clean.obs["day"].to_numpy()
    return clean, arms.in_batches(clean, second, rng)


def means(adata, genes):
    return mf.get.gene_means(adata, genes).pivot(index="time", columns="gene", values="mean")


def explained(adata):
    """Return how far apart the batches lie at one time, over the spread of the first."""
    cells = adata[adata.obs["day"] == 2]
    first, second = (cells.obsm["X_pca"][cells.obs["batch"] == b] for b in ("first", "second"))
    return np.square(first.mean(0) - second.mean(0)).sum() / first.var(0).sum()


@pytest.mark.parametrize("logged", [False, True])
def test_a_growing_batch_leaves_the_trends_and_the_components(logged):
    clean, adata = batched()
    if logged:
        for own in (clean, adata):
            sc.pp.normalize_total(own)
            sc.pp.log1p(own)
    genes = [*FLAT, "sim_stem_01", "sim_lateA_01"]
    truth, errors = means(quick_fit(clean), genes), []
    for covariates in (None, "batch"):  # The second fit has to replace the first one's PCA.
        found = means(quick_fit(adata, covariates=covariates), genes) - truth
        errors.append(((found.iloc[-1] - found.iloc[0]).pow(2).mean() ** 0.5, explained(adata)))
    assert errors[1][0] < errors[0][0] / 3
    assert errors[1][1] < errors[0][1] / 10


def test_a_number_is_regressed_out_of_other_values_within_the_times():
    adata, rng = drifting(), np.random.default_rng(0)
    adata.obs["cycle"] = adata.obs["day"] + rng.normal(size=adata.n_obs)
    adata.obsm["scores"] = pd.DataFrame({"s": adata.obs.eval("3 * day + 2 * cycle")})
    adata.obs["score"] = adata.obsm["scores"]["s"]
    with pytest.warns(UserWarning, match="'X_pca' is used as it is"):
        quick_fit(adata, covariates=["cycle"])
    expected = 3 * np.array([0, 1, 3]) + 2 * adata.obs["cycle"].mean()
    np.testing.assert_allclose(means(adata, "score")["score"], expected, atol=1e-4)
    found = mf.get.gene_means(adata, "s", obsm="scores")["mean"]
    np.testing.assert_allclose(found, expected, atol=1e-4)
    own = adata.obs.groupby("day")["cycle"].mean()
    np.testing.assert_allclose(means(adata, "cycle")["cycle"], own, atol=1e-5)


@pytest.mark.parametrize("spoil", [arms.batches_of_cells, arms.batches_of_replicates])
def test_a_batch_that_is_unevenly_spread_over_the_arms_makes_no_false_genes(spoil):
    experiment = Experiment("unpaired", 4, n_cells=40, n_genes=300, offset=0.05, changed=0.1)
    adata = spoil(arms.counted(experiment, 0), np.random.default_rng(0))
    mf.pp.preprocess(adata)
    with pytest.warns(UserWarning, match="delete any stored PCA"):
        quick_fit(adata, condition_key="arm", replicate_key="replicate", covariates="batch")
    called = mf.tl.compare(adata, "arm", *ARMS)["pvalue"][adata.var_names] < 0.05
    assert called[adata.var["response"] == 0].mean() <= 0.07
    assert called[adata.var["response"] != 0].mean() > 0.6


def test_covariates_that_use_up_the_replicates_leave_no_test():
    adata = arms.counted(Experiment("unpaired", 2, n_cells=15, n_genes=100), 0)
    adata.obs["sex"] = adata.obs["replicate"] == "0_control"
    adata.obs["lane"] = adata.obs["replicate"] == "0_treated"
    quick_fit(adata, condition_key="arm", replicate_key="replicate", covariates=["sex", "lane"])
    with pytest.warns(UserWarning, match="the covariates leave no difference"):
        assert mf.tl.compare(adata, "arm", *ARMS)["pvalue"].isna().all()


@pytest.mark.parametrize(
    ("covariates", "words"),
    [
        ("run", "The covariate 'run' cannot be told from time"),
        ("operator", "The covariate 'operator' cannot be told from the condition"),
        ("lane", "Some categories of the covariate 'lane' cannot be told from time"),
        (["noise", "age"], "Together, the covariates 'noise', 'age' cannot be told from time"),
        ("gaps", "1 cells with a time have no value of the covariate"),
        ("barcode", "too many"),
        ("absent", "no column 'absent'"),
    ],
)
def test_a_covariate_that_cannot_be_used_is_refused_by_name(covariates, words):
    adata, rng = drifting(), np.random.default_rng(0)
    day, arm, noise = adata.obs["day"], rng.choice(["a", "b"], adata.n_obs), rng.random(adata.n_obs)
    adata.obs = adata.obs.assign(arm=arm, run=day.astype(str), operator=arm == "a", noise=noise)
    adata.obs["lane"] = np.where(day == 3, "late", rng.choice(["x", "y"], adata.n_obs))
    adata.obs = adata.obs.assign(age=day + noise, gaps=np.r_[np.nan, noise[1:]])
    adata.obs["barcode"] = adata.obs_names
    before = contents(adata)
    with pytest.raises(ValueError, match=words):
        mf.tl.fit(adata, "day", condition_key="arm", covariates=covariates)
    assert contents(adata) == before


def test_covariates_hold_after_a_write_and_on_disk_and_their_loss_is_named(tmp_path):
    adata = quick_fit(batched(300)[1], covariates="batch")
    adata.write_h5ad(tmp_path / "fit.h5ad")
    read = ad.read_h5ad(tmp_path / "fit.h5ad", backed="r")
    pd.testing.assert_frame_equal(means(read, FLAT), means(adata, FLAT), atol=1e-5)
    assert mf.get.design(read).attrs["options"]["covariates"] == ["batch"]
    del adata.obs["batch"]
    with pytest.raises(ValueError, match=r"covariate adata.obs\['batch'\] is gone"):
        means(adata, FLAT)


def test_components_that_another_fit_uses_are_not_replaced():
    adata = quick_fit(batched(300)[1])
    before = adata.obsm["X_pca"].copy()
    with pytest.warns(UserWarning, match="used as it is"):
        quick_fit(adata, covariates="batch", key_added="other")
    np.testing.assert_array_equal(adata.obsm["X_pca"], before)
