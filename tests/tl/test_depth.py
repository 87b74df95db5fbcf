"""Neither the depth of sequencing nor a few induced genes make other genes seem to change."""

import numpy as np
import pytest
import scanpy as sc

import mioflow_sc as mf
from benchmarks.simulations import arms
from benchmarks.simulations.experiments import ARMS, Experiment
from helpers import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore:.*The depth of the samples")


def fitted(spoil, prepare=lambda adata: None):
    experiment = Experiment("unpaired", n_cells=40, n_genes=300, offset=0.05, noise=0.05, drift=0)
    adata = spoil(arms.counted(experiment, 0), np.random.default_rng(0))
    prepare(adata)
    return quick_fit(adata, condition_key="arm", replicate_key="replicate")


def log_normalise(adata, *, keep=True):
    if keep:
        adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)


def called(adata):
    return mf.tl.compare(adata, "arm", *ARMS)["pvalue"][adata.var_names] < 0.05


def test_an_arm_of_a_third_of_the_depth_makes_no_false_genes():
    assert called(fitted(arms.shallow)).mean() <= 0.07


def test_induced_genes_are_found_and_pull_no_others_along():
    adata = fitted(arms.induced)
    table, up = mf.tl.compare(adata, "arm", *ARMS[::-1]), adata.var["response"] != 0
    assert (table["pvalue"][up.index[~up]] < 0.05).mean() <= 0.07
    assert (table.loc[up.index[up]].eval("pvalue_adj < 0.05 and effect > 0")).all()


def test_logged_values_are_tested_by_their_counts_or_else_with_a_warning():
    adata = fitted(arms.shallow, log_normalise)
    assert called(adata).mean() <= 0.07
    adata.layers["counts"] = adata.layers["counts"][::-1]  # No longer the counts of these cells.
    with pytest.warns(UserWarning, match=r"depth of sequencing differs up to [23]\.\d-fold"):
        assert called(adata).mean() > 0.3


@pytest.mark.parametrize("logged", [False, True])
def test_trends_do_not_dip_at_a_shallow_sample(logged):
    adata, rng = mf.datasets.simulated(n_cells=1200), np.random.default_rng(0)
    flat = adata.var_names[adata.var["programme"] == "constant"]
    both = [
        arms.thinned(adata, np.where(adata.obs["day"] == 2, depth, 0.3)[:, None], rng)
        for depth in (0.3, 0.08)
    ]
    dips = []
    for own in both:
        if logged:
            log_normalise(own)
        means = mf.get.gene_means(quick_fit(own), flat).groupby("time")["mean"].mean()
        dips.append(means[2] / means.drop(2).mean())
    assert dips[1] == pytest.approx(dips[0], abs=0.05)


def test_an_arm_of_few_cells_makes_no_false_genes():
    experiment = Experiment("new at each time", n_cells=150, n_genes=300, offset=0, noise=0.02)
    adata, rng = arms.counted(experiment, 0), np.random.default_rng(0)
    adata = arms.thinned(adata, np.full((1, 1), 0.1), rng)
    adata = adata[~arms.treated(adata) | (rng.random(adata.n_obs) < 0.05)].copy()
    assert called(quick_fit(adata, condition_key="arm", replicate_key="replicate")).mean() <= 0.07


def test_a_few_chosen_genes_keep_the_size_factors_of_all():
    adata = fitted(arms.induced)
    chosen = adata[:, adata.var_names[adata.var["response"] != 0][:5]].copy()
    table = mf.tl.compare(chosen, "arm", *ARMS[::-1])
    # These rise fourfold and the total twofold. Against each other, they would not change.
    assert table["log2_fold_change"].between(0.7, 1.6).all()


def test_a_sample_without_counts_of_the_chosen_genes_is_no_obstacle():
    adata = fitted(lambda adata, _: adata)
    chosen = adata[:, :3].copy()
    first = chosen.obs["replicate"] == chosen.obs["replicate"].iloc[0]
    chosen.X = chosen.X.toarray() * ~first.to_numpy()[:, None]
    assert mf.tl.compare(chosen, "arm", *ARMS)["pvalue"].between(0, 1).all()
