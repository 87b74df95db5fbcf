"""What the tables of tests report, and the questions with a baseline or with several groups."""

import numpy as np
import pytest
from scipy import stats

import mioflow_sc as mf
from benchmarks.simulations import arms
from benchmarks.simulations.experiments import Experiment
from helpers import quick_fit, real

KEYS = {"condition_key": "arm", "replicate_key": "replicate"}
DOSES = ["low", "high"]


def _doses():
    """The high dose triples g0 to g4 throughout, and g5 to g9 from day 2 on."""
    simulation = Experiment("unpaired", n_cells=25, n_genes=300, arms=("control", *DOSES))
    adata = arms.counted(simulation, 0)
    adata.X = adata.X.toarray()
    high = (adata.obs["arm"] == "high").to_numpy()
    adata.X[high, :5] *= 3
    adata.X[high & (adata.obs["day"] >= 2), 5:10] *= 3
    return quick_fit(adata, **KEYS)


@pytest.fixture
def doses(once):
    return once(_doses)


def called(table):
    return (table["pvalue_adj"][[f"g{k}" for k in range(10)]] < 0.05).to_numpy()


def trends(adata, **options):
    table = mf.get.gene_trends(adata, adata.var_names, **options)
    table = table[table["time"].isin(adata.obs["day"])]
    return table.pivot(index=["group", "time"], columns="gene", values="mean")


def test_the_effect_of_a_change_over_time_is_the_range_of_its_trend(doses):
    table = mf.tl.dynamic_genes(doses)
    curves = trends(doses).loc["all", table.index]
    np.testing.assert_allclose(table["effect"], curves.max() - curves.min(), atol=1e-4)
    np.testing.assert_array_equal(table["peak_time"], curves.idxmax())
    assert (table["log2_fold_change"].head(50) > 0).all()


@pytest.mark.parametrize("baseline", [None, 1])
def test_the_effect_of_a_comparison_is_the_gap_between_the_trends(doses, baseline):
    table = mf.tl.compare(doses, "arm", "high", "control", baseline=baseline)
    curves = trends(doses, groupby="arm")[table.index]
    gaps = curves.loc["high"] - curves.loc["control"]
    if baseline is not None:
        gaps = (gaps - gaps.loc[baseline]).loc[2:]
    np.testing.assert_array_equal(table["time"], gaps.abs().idxmax())
    np.testing.assert_allclose(table["effect"].abs(), gaps.abs().max(), atol=1e-4)
    tripled = table["log2_fold_change"][[f"g{k}" for k in range(5, 10)]]
    assert tripled.mean() == pytest.approx(np.log2(3), abs=0.4)


def test_a_baseline_leaves_out_genes_that_differed_from_the_start(doses):
    assert called(mf.tl.compare(doses, "arm", "high", "control"))[:5].sum() >= 3
    since = called(mf.tl.compare(doses, "arm", "high", "control", baseline=0))
    assert not since[:5].any()
    assert since[5:].sum() >= 4


def test_one_test_finds_what_any_of_several_groups_changes(doses):
    table = mf.tl.compare(doses, "arm", DOSES, "control")
    assert called(table)[5:].sum() >= 4
    assert (table["largest_in"][[f"g{k}" for k in range(10)]] == "high").all()
    assert (table["pvalue"].drop([f"g{k}" for k in range(10)]) < 0.05).mean() <= 0.07
    swapped = mf.tl.compare(doses, "arm", DOSES[::-1], "control")
    np.testing.assert_allclose(swapped["pvalue"][table.index], table["pvalue"], rtol=1e-4)
    assert mf.pl.volcano(table, show=False).get_xlabel().endswith("low or high − control")


def test_one_test_finds_a_type_that_any_of_several_groups_changes(doses):
    odds = np.where(doses.obs["arm"] == "low", 8, 1)
    draws = np.random.default_rng(0).exponential(size=(doses.n_obs, 5))
    draws[:, 0] /= odds
    doses.obs["kind"] = np.array([*"abcde"])[draws.argmin(axis=1)]
    table = mf.tl.compare_abundance(doses, "kind", DOSES, "control")
    assert table.query("pvalue_adj < 0.05")["largest_in"].to_dict() == {"a": "low"}


def test_a_baseline_whose_cells_all_conditions_share_changes_nothing():
    adata = Experiment(n_cells=12, n_genes=30).sample(0)
    adata.obs["arm"] = adata.obs["arm"].mask(adata.obs["day"] == 0)
    sides = (quick_fit(adata, **KEYS), "arm", "treated", "control")
    assert mf.tl.compare(*sides, baseline=0).equals(mf.tl.compare(*sides))


@pytest.mark.parametrize(("baseline", "words"), [(5, "no time in common after"), (4, "sampled")])
def test_a_baseline_that_cannot_serve_is_refused(doses, baseline, words):
    with pytest.raises(ValueError, match=words):
        mf.tl.compare(doses, "arm", "high", "control", baseline=baseline)


@pytest.mark.filterwarnings("ignore:Without replicates")
def test_without_replicates_the_textbook_genes_of_myoblasts_change():
    adata = quick_fit(real("hsmm"), "time")
    genes = ["MYOG", "ID1", "CCNB2"]
    found = mf.tl.dynamic_genes(adata)["pvalue"][genes]
    values = adata.to_df()
    totals = values.sum(axis=1)
    plotted = np.log1p(values[genes].div(totals / totals.median(), axis=0))
    expected = stats.f_oneway(*(cells for _, cells in plotted.groupby(adata.obs["time"]))).pvalue
    assert (found < 1e-3).all()
    np.testing.assert_allclose(np.log(found), np.log(expected), rtol=0.35)
