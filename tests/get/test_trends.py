import numpy as np
import pytest

import mioflow_sc as mf
from helpers import drifting, log_normalised, quick_fit, trend
from mioflow_sc.datasets import _network as simulation


def test_a_linear_gene_has_its_line_and_band(drift):
    table = mf.get.gene_trends(drift, ["up"])
    assert list(table) == ["gene", "group", "time", "mean", "lower", "upper"]
    assert set(table["group"]) == {"all"}
    np.testing.assert_allclose(table["mean"], 1 + 2 * table["time"], atol=0.15)
    # The middle 80% of a Gaussian whose standard deviation is 2 × 0.2.
    np.testing.assert_allclose(table["upper"] - table["lower"], 2 * 1.28 * 0.4, rtol=0.25)


@pytest.mark.parametrize("fate", ["A", "B"])
def test_lineages_match_the_simulation_between_sampled_times_too(branching, fate):
    rng = np.random.default_rng(1)
    states = simulation.Network().paths(1500, rng)[0]
    states = states[::5, (states[-1, :, 0] > states[-1, :, 1]) == (fate == "A")]
    times = np.arange(len(states)) * 5 * simulation.STEP
    depth = np.median(np.ravel(branching.X.sum(axis=1)))
    sequenced = (simulation.count(cells, rng) for cells in states)
    truth = np.stack(
        [np.log1p(depth * c / c.sum(axis=1, keepdims=True)).mean(0) for c in sequenced]
    )

    changing = branching.var["programme"].isin([fate, f"late{fate}", "stem", "pulse"]).to_numpy()
    genes = branching.var_names[changing]
    table = mf.get.gene_trends(branching, genes, groupby="cell_type", groups=fate)
    fitted = table.pivot(index="time", columns="gene", values="mean")[genes]
    fitted = np.stack([np.interp(times, fitted.index, fitted[gene]) for gene in genes], axis=1)
    truth = truth[:, changing]
    r2 = 1 - np.square(fitted - truth).mean(axis=0) / truth.var(axis=0)
    assert np.median(r2) > 0.97
    assert np.quantile(r2, 0.1) > 0.95


def test_a_rare_group_gets_its_trend(drift):
    height = drift.obsm["X_pca"][:, 1]
    drift.obs["type"] = np.where(height > 0.35, "rare", "common")
    assert ((drift.obs["type"] == "rare") & (drift.obs["day"] == 3)).sum() < 15
    table = mf.get.gene_trends(drift, "lateral", groupby="type")
    means = table.pivot(index="time", columns="group", values="mean")
    assert (means["rare"] > means["common"] + 0.3).all()


def test_gene_fit_marks_what_the_representation_does_not_carry(drift):
    quality = mf.get.gene_fit(drift, ["up", "noise", "lateral"])
    assert quality["reliable"].tolist() == [True, False, True]
    np.testing.assert_allclose(quality["variance_explained"], [1, 0, 1], atol=0.02)
    assert quality.loc["up", "trend_r2"] > 0.99


def test_what_the_loadings_miss_is_carried_along_and_doubted():
    adata = drifting(days=(0, 1, 2))
    adata.X[:, 3] = (adata.obs["day"] == 1) + 3 * adata.obsm["X_pca"][:, 2]
    observed = adata.to_df()["noise"].groupby(adata.obs["day"]).mean()
    np.testing.assert_allclose(trend(quick_fit(adata), "noise")[[0, 1, 2]], observed, atol=1e-5)
    quality = mf.get.gene_fit(adata, "noise").loc["noise"]
    assert quality["variance_explained"] > 0.3
    assert not quality["reliable"]


def test_counts_give_log_normalised_trends(branching):
    observed = branching.obs.assign(gene=log_normalised(branching.X)[:, 0]).groupby("day")["gene"]
    fitted = trend(branching, branching.var_names[0])
    np.testing.assert_allclose(fitted[observed.mean().index], observed.mean(), atol=0.15)


def test_groups_are_checked(drift):
    with pytest.raises(ValueError, match="groups= needs groupby="):
        mf.get.gene_trends(drift, "up", groups="left")
    with pytest.raises(ValueError, match="Did you mean 'left'"):
        mf.get.gene_trends(drift, "up", groupby="side", groups="Lef")
