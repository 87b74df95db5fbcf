"""Tests between conditions, lineages and times, on simulated experiments."""

import weakref

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import mioflow_sc as mf
from benchmarks.simulations.experiments import Experiment
from benchmarks.stats.evidence import f_test
from helpers import contents, counts, drifting, quick_fit, silence
from mioflow_sc._anndata import sums, tiles
from mioflow_sc._stats import design

ARMS = ("arm", "treated", "control")
KEYS = {"condition_key": "arm", "replicate_key": "replicate"}


def _experiment():
    adata = Experiment(changed=0.1, n_cells=50, n_genes=600, effect=0.9).sample(0)
    mf.tl.fit(adata, "day", **KEYS)
    mf.tl.fates(adata, "cell_type", terminal=["A", "B"])
    return adata


@pytest.fixture
def experiment(once):
    return once(_experiment)


def small(**options):
    return Experiment(**{"n_cells": 12, "n_genes": 30} | options).sample(0)


def test_changed_genes_are_found_more_often_than_by_an_f_test(experiment):
    before = contents(experiment)
    with silence():
        table = mf.tl.compare(experiment, *ARMS)
    assert contents(experiment) == before
    assert table.attrs["replication"] == "replicate"
    assert table["pvalue"].is_monotonic_increasing
    np.testing.assert_allclose(table["pvalue_adj"], stats.false_discovery_control(table["pvalue"]))
    truth, found = experiment.var["response"], table.query("pvalue_adj < 0.05")
    plain = stats.false_discovery_control(f_test(experiment)) < 0.05
    assert (truth[found.index] != 0).sum() > (truth[plain] != 0).sum() > 20
    assert (np.sign(found["effect"]) == np.sign(truth[found.index])).mean() >= 0.9
    assert (table["pvalue"][truth == 0] < 0.05).mean() <= 0.07


def test_swapping_the_sides_only_turns_the_sign(experiment):
    for column, one, other in (ARMS, ("cell_type", "A", "B")):
        there, back = (mf.tl.compare(experiment, column, *s) for s in ((one, other), (other, one)))
        back["effect"] *= -1
        pd.testing.assert_frame_equal(there, back.loc[there.index], rtol=0.01)


def test_lineages_differ_in_the_genes_of_the_fate_alone(experiment):
    table, truth = mf.tl.compare(experiment, "cell_type", "A", "B"), experiment.var["fate"]
    assert (table["pvalue_adj"][truth != 0] < 0.05).mean() > 0.95
    assert (np.sign(table["effect"][truth.index]) == np.sign(truth))[truth != 0].all()
    assert (table["pvalue"][truth == 0] < 0.05).mean() <= 0.07


def test_a_response_of_one_lineage_is_found_within_it_with_its_size_and_onset(experiment):
    gene = experiment.var.query("response == 0 and fate == 0")["level"].idxmax()
    cells = experiment.obs.eval("arm == 'treated' and cell_type == 'A' and day >= 3")
    experiment.X = experiment.X.toarray()
    experiment.X[cells, experiment.var_names.get_loc(gene)] -= experiment.obs["day"][cells] - 1
    inside, outside = (mf.tl.compare(experiment, *ARMS, within=("cell_type", t)) for t in "AB")
    assert inside.index[0] == gene
    assert inside.loc[gene, ["time", "onset"]].tolist() == [5, 3]
    assert inside["effect"][gene] == pytest.approx(-4, abs=0.4)
    assert outside["pvalue_adj"][gene] > 0.05
    assert outside["onset"].isna().equals(outside["pvalue"] >= 0.05)


def test_dynamic_genes_in_the_population_and_in_lineages(experiment):
    genes, table = experiment.var, mf.tl.dynamic_genes(experiment)
    flat = genes.query("time == 0 and fate == 0 and response == 0").index
    assert (table["pvalue"][flat] < 0.05).mean() <= 0.07
    assert (table["pvalue_adj"][genes["time"] != 0] < 0.05).mean() > 0.85
    means = experiment.to_df().groupby(experiment.obs["day"]).mean()[table.index]
    np.testing.assert_allclose(table["effect"], means.max() - means.min(), atol=1e-5)
    np.testing.assert_array_equal(table["peak_time"], means.idxmax())

    table = mf.tl.dynamic_genes(experiment, groupby="cell_type")
    rising = genes.query("time == 0 and fate > 0 and response == 0 and level > 0").index
    assert table.index.names == ["gene", "group"]
    assert (table.loc[rising, "pvalue_adj"] < 0.05).mean() > 0.9
    peaks = table.loc[rising, "peak_time"].groupby("group").mean()
    assert peaks["A"] > 3 > 1 > peaks["B"]


def test_a_changed_share_is_found_and_replicates_that_differ_are_no_change(experiment):
    obs, rng = experiment.obs, np.random.default_rng(0)
    sample = obs.groupby(["arm", "replicate"], observed=True).ngroup()

    def test(gain):
        shares = rng.uniform(0.15, 0.45, 6)[sample] + gain * (obs["arm"] == "treated")
        labels = np.where(rng.random(len(obs)) < shares, "X", "Y")
        obs["end"] = np.where(obs["day"] == 5, labels, None)
        mf.tl.fates(experiment, "end")
        return mf.tl.compare_fates(experiment, "treated", "control").loc["X"]

    rows = pd.DataFrame([test(0) for _ in range(60)])
    assert (rows["pvalue"] < 0.05).mean() <= 0.07
    assert (rows["pvalue"] < 0.05).equals(rows["ci_lower"] * rows["ci_upper"] > 0)
    row = test(0.5)
    assert 0 < row["ci_lower"] < 0.5 < row["ci_upper"]
    assert row["group"] == pytest.approx(
        np.mean(obs.query("arm == 'treated' and day == 5")["end"] == "X")
    )


def test_without_replicates_genes_are_ranked_with_a_warning():
    adata = quick_fit(small(n_cells=40, changed=0.1, effect=2), condition_key="arm")
    mf.tl.fates(adata, "cell_type")
    for verb in (
        lambda: mf.tl.compare_fates(adata, *ARMS[1:]),
        lambda: mf.tl.dynamic_genes(adata, groupby="cell_type"),
        lambda: mf.tl.compare(adata, *ARMS),
    ):
        with pytest.warns(UserWarning, match="speak of these samples only") as caught:
            table = verb()
        assert len(caught) == 1
        assert table.attrs["replication"] == "cell"
        assert table["pvalue"].between(0, 1).all()
    assert adata.var["response"][table.index[0]] != 0


def test_two_times_of_cells_give_a_t_test():
    adata = quick_fit(drifting(days=(0, 1)))
    with pytest.warns(UserWarning, match="Without replicates"):
        found = mf.tl.dynamic_genes(adata)["pvalue"]
    expected = stats.ttest_ind(*np.split(adata.to_df()[["noise", "lateral"]].to_numpy(), 2)).pvalue
    np.testing.assert_allclose(found[["noise", "lateral"]], expected, rtol=0.05)


@pytest.mark.parametrize(
    ("columns", "flaw"),
    [(["arm"], "'treated' is one batch"), (["arm", "day"], "no time has two replicates")],
)
def test_a_design_that_cannot_be_tested_is_named(columns, flaw):
    adata = small(n_cells=30, changed=0.1, effect=2)
    adata.obs["replicate"] = adata.obs.groupby(columns).ngroup()
    mf.tl.fates(quick_fit(adata, **KEYS), "cell_type")
    with pytest.warns(UserWarning, match=f"cannot be tested: {flaw}"):
        table = mf.tl.compare(adata, *ARMS)
    assert table[["pvalue", "pvalue_adj"]].isna().all(axis=None)
    assert adata.var["response"][table.index[0]] != 0
    assert table.attrs["replication"] == "none"
    with pytest.warns(UserWarning, match="cannot be tested"):
        assert mf.tl.compare_fates(adata, *ARMS[1:])[["pvalue", "ci_lower"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("design", "words"),
    [
        ("paired", "3, paired across times, paired across conditions, 1 missing at some times"),
        (
            "unpaired",
            "6, paired across times, unpaired between conditions, 1 missing at some times",
        ),
        ("new at each time", "29, new at each time, unpaired between conditions"),
    ],
)
def test_designs_are_told_apart(design, words, log):
    adata = quick_fit(small(design=design)[:-12].copy(), **KEYS)
    assert f"replicates: {words}\n" in log()
    assert mf.tl.compare(adata, *ARMS).attrs["design"] == words


def test_shared_first_cells_and_times_of_one_side_are_not_compared():
    adata = small()
    adata.obs["arm"] = adata.obs["arm"].mask(adata.obs["day"] == 0)
    adata = quick_fit(adata[~adata.obs.eval("arm == 'treated' and day == 2")].copy(), **KEYS)
    mf.tl.fates(adata, "cell_type")
    for options in ({}, {"within": ("cell_type", "A")}):
        assert set(mf.tl.compare(adata, *ARMS, **options)["time"]) == {1, 3, 5}
    assert mf.tl.dynamic_genes(adata)["pvalue"].notna().all()
    assert mf.tl.drivers(adata, "A", time=0)["pvalue"].notna().all()


def test_a_comparison_that_misses_most_times_says_so():
    adata = small()
    adata.obs["day"] += 0.25 * adata.obs.eval("arm == 'treated' and day > 1")
    with pytest.warns(UserWarning, match="compared at '0', '1' only"):
        table = mf.tl.compare(quick_fit(adata, **KEYS), *ARMS)
    assert set(table["time"]) == {0, 1}


def test_a_gene_that_never_varies_is_no_find():
    adata = small(counts=False)
    adata.X[:, :2] = [0, 2.7]
    quick_fit(adata, **KEYS)
    for table in (
        mf.tl.dynamic_genes(adata),
        mf.tl.compare(adata, *ARMS),
        mf.tl.compare(adata, "cell_type", "A", "B"),
    ):
        assert (table["pvalue"][["g0", "g1"]] > 0.5).all()


def test_all_kinds_of_matrix_give_one_answer_from_one_pass(tmp_path, monkeypatch):
    import dask.array as da

    adata = quick_fit(small(), normalize=False, **KEYS)
    expected = mf.tl.compare(adata, "cell_type", "A", "B")
    dynamic = mf.tl.dynamic_genes(adata, groupby="cell_type")
    adata.write_h5ad(tmp_path / "cells.h5ad")
    others = [ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")]
    for kind in (np.asarray, sparse.csc_matrix, lambda x: da.from_array(x, chunks=(100, 16))):
        others.append(adata.copy())
        others[-1].X = kind(adata.X.toarray())
    read, run = [], tiles._run
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 2000)
    monkeypatch.setattr(
        tiles, "_run", lambda f, x, *a: read.append(np.prod(x.shape)) or run(f, x, *a)
    )
    for other in others:
        read.clear()
        pd.testing.assert_frame_equal(
            mf.tl.compare(other, "cell_type", "A", "B"), expected, rtol=0.01
        )
        assert sum(read) == adata.n_obs * adata.n_vars
    monkeypatch.setattr(design, "PASS_BYTES", 1)
    pd.testing.assert_frame_equal(
        mf.tl.dynamic_genes(adata, groupby="cell_type"), dynamic, rtol=0.01
    )


def test_the_sums_of_one_batch_of_lineages_are_freed_before_the_next_is_read(monkeypatch):
    adata = quick_fit(small(), **KEYS)
    earlier = []
    held = []
    read = sums._read

    def recorded(*arguments):
        held.append(sum(reference() is not None for reference in earlier))
        totals = read(*arguments)
        earlier.extend(weakref.ref(total.values) for total in totals.values())
        return totals

    monkeypatch.setattr(sums, "_read", recorded)
    monkeypatch.setattr(design, "PASS_BYTES", 1)
    monkeypatch.setattr(sums, "PASS_BYTES", 1)
    mf.tl.dynamic_genes(adata, groupby="cell_type")
    assert held == [0, 0]


def test_replicates_change_no_result_of_the_fit_and_are_kept_as_fitted():
    plain, adata = quick_fit(small()), quick_fit(small(), replicate_key="replicate")
    np.testing.assert_array_equal(*(a.uns["mioflow"]["trajectories"] for a in (plain, adata)))
    expected = mf.tl.dynamic_genes(adata)
    del adata.obs["replicate"]
    pd.testing.assert_frame_equal(mf.tl.dynamic_genes(adata[::-1].copy()), expected, rtol=1e-3)
    assert "mioflow_replicate" not in quick_fit(adata).obs


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (lambda obs: obs["replicate"].mask(obs["day"] == 1, "NA"), "72 cells with a time have no"),
        (lambda obs: obs.index, "360 labels for 360 cells"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*count as unlabelled")
def test_labels_that_are_no_replicates_are_refused(labels, message):
    adata = small()
    adata.obs["replicate"] = labels(adata.obs)
    with pytest.raises(ValueError, match=message):
        quick_fit(adata, **KEYS)
    assert "mioflow" not in adata.uns


@pytest.mark.parametrize(
    ("arguments", "within", "message"),
    [
        (("arm", "treated", "controll"), None, "Did you mean 'control'"),
        (("arm", "treated", "treated"), None, "two different ones"),
        (("arm", "treated", ["control"]), None, "reference must be one label"),
        (("arm", [], "control"), None, "group is empty"),
        (("cell_type", "A", "B"), ("arm", "control"), "condition_key as groupby"),
        (ARMS, "A", "a column and one of its groups"),
        (ARMS, ("cell_type", "a"), "Did you mean 'A'"),
    ],
)
def test_a_wrong_question_says_what_to_change(experiment, arguments, within, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mf.tl.compare(experiment, *arguments, within=within)


def test_conditions_that_were_not_fitted_as_such_are_pointed_out(everything):
    with pytest.raises(ValueError, match="condition_key="):
        mf.tl.compare_fates(everything, "left", "right")
    adata = quick_fit(small(design="unpaired"), replicate_key="replicate")
    with pytest.warns(UserWarning, match="condition_key='arm'"):
        mf.tl.compare(adata, *ARMS)


def test_intervals_cover_the_truth_in_conditions_and_lineages():
    simulation = Experiment(design="unpaired", n_cells=50, n_genes=200)
    adata = simulation.sample(1)
    mf.tl.fit(adata, "day", **KEYS)
    truth = {day: simulation.truth(day, n_cells=8000) for day in (1, 3)}
    for groupby, group, column in (("arm", "control", "all"), ("cell_type", "A", "A")):
        table = mf.get.gene_trends(adata, adata.var_names, groupby=groupby, groups=group)
        assert table.attrs["replication"] == "replicate"
        bounds = table.set_index(["time", "gene"])
        held = [
            means[column].between(bounds.loc[day]["ci_lower"], bounds.loc[day]["ci_upper"])
            for day, means in truth.items()
        ]
        assert 0.9 < np.mean(held) < 0.98


@pytest.mark.filterwarnings("ignore:Without replicates")
def test_a_lone_cell_makes_no_gene_change():
    adata = counts()
    adata.X[0, :10] = 0
    quick_fit(adata)
    table = mf.tl.dynamic_genes(adata[np.r_[0, 60:180]].copy())
    expected = mf.tl.dynamic_genes(adata[60:].copy())
    pd.testing.assert_frame_equal(table, expected)
