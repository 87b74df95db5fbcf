import warnings

import numpy as np
import pandas as pd
import pytest

import mioflow_sc as mf
from helpers import drifting, log_normalised, quick_fit, trend
from mioflow_sc._genes import trends
from mioflow_sc.datasets import _simulations as simulation


def test_a_linear_gene_has_its_line_and_band(drift):
    table = mf.get.gene_trends(drift, ["up"])
    assert list(table) == [
        "gene",
        "group",
        "time",
        "mean",
        "lower",
        "upper",
        "ci_lower",
        "ci_upper",
    ]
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


def test_values_that_cannot_be_negative_never_are(branching, drift):
    genes = branching.var_names[branching.var["programme"].isin(["lateA", "response"])]
    branching.X = branching.X.multiply(branching.X > 4).tocsr()
    for groupby in (None, "cell_type"):
        table = mf.get.gene_trends(branching, genes, groupby=groupby)
        assert table["lower"].min() == 0
        assert table.eval("lower <= mean <= upper").all()
    assert mf.get.trajectories(branching, genes=genes)[genes].min().min() == 0
    assert mf.get.gene_trends(drift, "noise")["lower"].max() < -0.5


def test_a_gene_is_judged_in_each_lineage(branching):
    values, obs = log_normalised(branching.X), branching.obs
    # The first gene gains a pulse in B alone, of which the representation knows nothing.
    values[:, 0] += 1.5 * ((obs["cell_type"] == "B") & (obs["day"] == 5))
    branching.X, genes = values, [branching.var_names[0], "sim_pulse_01", "sim_lateB_01"]
    quality = mf.get.gene_fit(branching, genes, groupby="cell_type")
    assert list(quality.index) == [(gene, group) for gene in genes for group in "AB"]
    assert list(quality.index.names) == ["gene", "group"]
    assert quality["reliable"].tolist() == [True, False, True, True, True, True]
    panel = mf.pl.gene_trends(branching, genes, groupby="cell_type", show=False)[0]
    assert [line.get_linestyle() for line in panel.lines] == ["-", "--"]
    assert "B: poor fit" in panel.get_title()


def test_a_flow_that_does_not_carry_a_lineage_is_doubted():
    training = mf.Training(warm_start_steps=1, warm_start_rate=1e-9, local_steps=0, global_steps=0)
    quality = mf.get.gene_fit(quick_fit(drifting(), training=training), "up", groupby="side")
    assert not quality["reliable"].any()


def test_a_lineage_of_few_cells_is_doubted(drift):
    drift.obs["type"] = np.where(np.arange(drift.n_obs) < drift.n_obs - 3, "common", "rare")
    with pytest.warns(UserWarning, match="rests on 3 cells"):
        doubts = mf.get.gene_fit(drift, "up", groupby="type")["doubt"]["up"]
    assert doubts["common"] == ""
    assert doubts["rare"].startswith("few cells at")


def test_gene_means_are_those_of_the_labelled_cells(drift):
    table = mf.get.gene_means(drift, "noise", groupby="side")
    cells = drift.to_df()["noise"].groupby([drift.obs["side"], drift.obs["day"]], observed=True)
    np.testing.assert_allclose(table[["mean", "n_cells"]], cells.agg(["mean", "size"]), atol=1e-6)


def test_many_genes_read_in_pieces_give_the_same(drift, monkeypatch):
    def tables():
        paths = mf.get.trajectories(drift, genes=drift.var_names, n_paths=5)
        return mf.get.gene_trends(drift, drift.var_names, groupby="side"), paths

    whole = tables()
    monkeypatch.setattr(trends, "CHUNK_VALUES", 1000)
    for pieces, expected in zip(tables(), whole, strict=True):
        pd.testing.assert_frame_equal(pieces, expected, atol=1e-5)


def test_a_lineage_does_not_depend_on_which_others_are_asked_for(drift):
    drift.obs["type"] = pd.qcut(drift.obsm["X_pca"][:, 1], 6, labels=list("abcdef"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        alone, among = (
            mf.get.gene_trends(drift, "up", groupby="type", groups=g) for g in ("a", None)
        )
    np.testing.assert_allclose(alone["mean"], among.query("group == 'a'")["mean"], atol=1e-5)


def test_the_means_of_lineages_are_those_that_their_trends_pass_through(branching):
    means = mf.get.gene_means(branching, None, groupby="cell_type", lineages=["A", "B"])
    assert means["gene"].nunique() == branching.n_vars
    trends = mf.get.gene_trends(branching, ["sim_A_decider", "sim_stem_01"], groupby="cell_type")
    both = trends.merge(means, on=["gene", "group", "time"])
    assert len(both) == 2 * 2 * 6
    np.testing.assert_allclose(both["mean_x"], both["mean_y"], atol=1e-5)
