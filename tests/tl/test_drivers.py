import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mioflow_sc as mf
from helpers import drifting, quick_fit, real


def test_drivers_foretell_the_fate_and_do_not_merely_follow_time(branching):
    table = mf.tl.drivers(branching, "A")
    programmes = branching.var["programme"][table.index]
    assert programmes[:20].isin(["A", "lateA"]).sum() >= 18
    assert programmes[-20:].isin(["B", "lateB"]).sum() >= 18
    assert (table["pvalue_adj"][programmes.isin(["A", "B"])] < 1e-3).all()
    assert (table["pvalue"][programmes.isin(["stem", "pulse", "constant"])] < 0.05).mean() < 0.08


def test_they_are_a_regression_among_the_cells_of_one_time(drift):
    mf.tl.fates(drift, "side")
    table, chosen = mf.tl.drivers(drift, "left", time=1), drift[drift.obs["day"] == 1]
    assert table.index[0] == "lateral"
    for gene, row in table.iterrows():
        line = stats.linregress(chosen.obsm["mioflow_fates"]["left"], chosen.to_df()[gene])
        np.testing.assert_allclose(row[["correlation", "effect"]], [line.rvalue, line.slope], 1e-3)
        assert row["pvalue"] >= 0.99 * line.pvalue
    np.testing.assert_allclose(table["pvalue_adj"], stats.false_discovery_control(table["pvalue"]))


@pytest.mark.filterwarnings("ignore:At no time do the cells")
def test_fates_of_coin_flips_have_no_drivers(branching):
    rng, tables = np.random.default_rng(0), []
    for _ in range(20):
        coins = rng.choice(["heads", "tails"], branching.n_obs)
        branching.obs["coin"] = np.where(branching.obs["day"] == 7, coins, None)
        mf.tl.fates(branching, "coin")
        tables.append(mf.tl.drivers(branching, "heads"))
    assert np.mean([table["pvalue"] < 0.05 for table in tables]) <= 0.07
    assert sum((table["pvalue_adj"] < 0.05).any() for table in tables) <= 1


def test_shuffled_times_name_no_drivers():
    adata = mf.datasets.simulated(n_cells=600)
    adata.obs["day"] = np.random.default_rng(0).permutation(adata.obs["day"])
    mf.tl.fates(quick_fit(adata), "cell_type", terminal=["A", "B"])
    with pytest.warns(UserWarning, match="The cells of all times are alike"):
        table = mf.tl.drivers(adata, "A")
    assert table[["pvalue", "pvalue_adj"]].isna().all(axis=None)


def test_a_time_without_power_is_passed_over():
    """The fates of myoblasts differ most at 0 h, but by no more than chance."""
    adata = quick_fit(real("hsmm"), "time")
    mf.tl.fates(adata, "cell_type")
    assert not (mf.tl.drivers(adata, "myotube", time=0)["pvalue_adj"] < 0.05).any()
    table = mf.tl.drivers(adata, "myotube")
    assert table.attrs["time"] == 24
    assert (table["pvalue_adj"] < 0.05).sum() > 50


def test_several_fates_are_all_answered(branching):
    table = mf.tl.drivers(branching, ["A", "B"])
    assert table.index.names == ["gene", "fate"]
    for fate in "AB":
        alone = mf.tl.drivers(branching, [fate])
        pd.testing.assert_frame_equal(table.xs(fate, level="fate"), alone, rtol=1e-3)
        assert table.attrs["time"][fate] == alone.attrs["time"]
    pd.testing.assert_frame_equal(mf.tl.drivers(branching), table)


def test_what_sets_replicates_apart_is_no_driver():
    adata = drifting(n=200)
    adata.obs["donor"] = adata.X[:, 2] + np.random.default_rng(0).normal(0, 0.2, adata.n_obs) > 1
    adata.X[:, 3] += 3 * adata.obs["donor"]
    for key, linked in ((None, True), ("donor", False)):
        mf.tl.fates(quick_fit(adata, replicate_key=key), "side")
        pvalues = mf.tl.drivers(adata, "left", time=1)["pvalue"]
        assert (pvalues[["lateral", "noise"]] < 0.01).tolist() == [True, linked]


def test_a_subset_of_one_time_still_ranks_and_says_what_is_lost(branching):
    expected = mf.tl.drivers(branching, "A", time=1)["correlation"]
    with pytest.warns(UserWarning, match="p-values are too small"):
        found = mf.tl.drivers(branching[branching.obs["day"] == 1].copy(), "A", time=1)
    pd.testing.assert_series_equal(found["correlation"], expected)
