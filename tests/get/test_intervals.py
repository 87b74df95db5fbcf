import numpy as np
import pytest
from scipy import stats

import mioflow_sc as mf
from helpers import drifting, quick_fit


def margins(adata, gene, **options):
    table = mf.get.gene_trends(adata, gene, **options).set_index("time")
    return table["ci_upper"] - table["mean"]


def t_margin(values):
    return stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)


def test_without_replicates_it_is_the_t_interval_of_the_cells(drift):
    found, values = margins(drift, "up"), drift.to_df()["up"]
    np.testing.assert_allclose(
        found[[0, 1, 3]], values.groupby(drift.obs["day"]).agg(t_margin), 1e-4
    )
    assert mf.get.gene_trends(drift, "up").attrs["replication"] == "cell"


def test_with_replicates_it_is_that_of_their_means():
    adata = drifting()
    adata.obs["donor"] = np.arange(adata.n_obs) % 4 * (adata.obs["day"] != 3)
    adata.X[:, 3] += adata.obs["donor"]
    found = margins(quick_fit(adata, replicate_key="donor"), "noise")
    means = adata.to_df()["noise"].groupby([adata.obs["day"], adata.obs["donor"]]).mean()
    np.testing.assert_allclose(found[[0, 1]], [t_margin(means[0]), t_margin(means[1])], 1e-4)
    # The last time has one donor, and donors are known to differ.
    assert found[3] > found[1]
    together = mf.get.gene_trends(adata, ["noise", "up"]).query("gene == 'noise'")
    np.testing.assert_allclose(together["ci_upper"] - together["mean"], found, 1e-4)


def test_a_lineage_is_less_sure_of_its_ancestors_than_their_spread_says(branching):
    gene, early = "sim_A_decider", branching.obs["day"] == 1
    weights = branching.obsm["mioflow_fates"]["A"][early]
    table = mf.get.gene_trends(branching, gene, groupby="cell_type", groups="A").set_index("time")
    spread = (table["upper"] - table["lower"]) / 2.56
    found = table["ci_upper"] - table["mean"]
    assert found[1] > 1.3 * 1.96 * spread[1] * np.linalg.norm(weights) / weights.sum()
    n_last = len(branching.obs.query("day == 7 and cell_type == 'A'"))
    assert found[7] == pytest.approx(1.96 * spread[7] / n_last**0.5, rel=0.2)


def test_paths_of_few_cells_are_less_sure_than_those_of_many(drift):
    found = []
    for count in (10, 160):
        mf.tl.trajectories(drift, cells=drift.obs_names[:count])
        found.append(margins(drift, "noise")[0])
    assert found[0] == pytest.approx(t_margin(drift.to_df()["noise"][:10]), rel=1e-3)
    assert found[0] > 2 * found[1]


def test_a_time_with_two_replicates_learns_their_spread_from_the_others():
    adata = drifting()
    adata.obs["donor"] = np.arange(adata.n_obs) % np.where(adata.obs["day"] == 1, 2, 8)
    adata.X[:, 3] += np.random.default_rng(0).normal(size=8)[adata.obs["donor"]]
    found = margins(quick_fit(adata, replicate_key="donor"), "noise")
    # A quarter of the replicates widen the interval. Their own t would be 5.4 times that of eight.
    assert 1.2 * found[0] < found[1] < 2.5 * found[0]


def test_an_interval_ends_where_the_cells_do():
    adata = drifting()
    adata.obs["donor"] = np.arange(adata.n_obs) % 2
    adata.X[:, 3] += 5 * adata.obs["donor"]
    table = mf.get.gene_trends(quick_fit(adata, replicate_key="donor"), "noise")
    np.testing.assert_allclose(table["ci_lower"], adata.X[:, 3].min())
    np.testing.assert_allclose(table["ci_upper"], adata.X[:, 3].max())
