import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import mioflow_sc as mf
from benchmarks.simulations.wells import Landscape
from helpers import cells, quick_fit, real


def families(heirs, n=300):
    """A cell of day 0 for each clone, and two mates on day 1 in the state that `heirs` gives it."""
    rng = np.random.default_rng(0)
    first = rng.normal(0, 0.5, (n, 2))
    up = np.repeat(heirs(first, rng), 2)
    later = np.c_[np.full(2 * n, 3), np.where(up, 2, -2)] + rng.normal(0, 0.3, (2 * n, 2))
    return cells(
        np.r_[first, later],
        np.repeat([0, 1], [n, 2 * n]),
        clone=np.r_[np.arange(n), np.arange(n).repeat(2)].astype(float),
        end=np.r_[[None] * n, np.where(up, "up", "down")],
        up=np.r_[up[::2], up],
    )


def against_the_flow(first, rng):
    return first[:, 1] < 0


def unseen_in_the_state(first, rng):
    return rng.random(len(first)) < 0.5


def chance_of_the_truth(adata, **options):
    mf.tl.fates(quick_fit(adata, **options), "end")
    up = adata.obsm["mioflow_fates"]["up"]
    return up.where(adata.obs["up"], 1 - up)[adata.obs["day"] == 0]


def test_clones_correct_the_fates_of_cells_that_have_none():
    adata = families(against_the_flow)
    adata.obs["clone"] = adata.obs["clone"].where(adata.obs["clone"] % 2 == 0)
    assert chance_of_the_truth(adata).mean() < 0.4
    assert chance_of_the_truth(adata, clone_key="clone")[1::2].mean() > 0.8


def test_a_cell_follows_its_own_mates_where_its_state_says_nothing():
    adata = families(unseen_in_the_state)
    adata.obs["clone"] = adata.obs["clone"].where(adata.obs["clone"] % 2 == 0)
    right = chance_of_the_truth(adata, clone_key="clone")
    assert right[::2].mean() > 0.8
    assert (right[1::2] - 0.5).abs().mean() < 0.12
    mf.tl.trace(adata, ["c0"])
    assert adata.obs["mioflow_trace"][["c300", "c301"]].sum() > 0.6


def test_clones_do_not_speak_for_distant_cells_of_a_continuum():
    rng = np.random.default_rng(0)
    first = np.c_[np.linspace(0, 6, 600), rng.normal(0, 0.2, 600)]
    points = np.r_[first, first + rng.normal([0, 1], 0.05, first.shape)]
    adata = cells(points, np.repeat([0, 1], 600), up=points[:, 0] > 3)
    adata.obs["end"] = np.where(adata.obs["day"], np.where(adata.obs["up"], "up", "down"), None)
    adata.obs["clone"] = np.tile(np.where(first[:, 0] < 1.5, np.arange(600), np.nan), 2)
    assert chance_of_the_truth(adata, clone_key="clone")[400:].mean() > 0.9


@pytest.mark.parametrize("n_clones", [1, 3])
def test_clones_that_span_all_states_leave_the_fates_as_they_were(n_clones):
    adata = families(lambda first, rng: first[:, 1] > 0)
    plain = chance_of_the_truth(adata)
    adata.obs["clone"] %= n_clones
    assert (chance_of_the_truth(adata, clone_key="clone") - plain).abs().mean() < 0.04


def test_the_matrix_the_flows_and_the_paths_follow_the_clones_too():
    adata = families(unseen_in_the_state)
    chance_of_the_truth(adata, clone_key="clone")
    mf.tl.transition_matrix(adata)
    reached = adata.obsp["mioflow_transitions"][:300] @ (adata.obs["end"] == "up")
    np.testing.assert_allclose(reached, adata.obsm["mioflow_fates"]["up"][:300], atol=1e-6)
    assert mf.get.group_flows(adata, "up").query("source == target")["sent"].sum() > 0.8
    mf.tl.trajectories(adata, cells={"day": 0, "up": True})
    assert (adata.uns["mioflow"]["trajectories"][:, -1, 1] > 0).mean() > 0.8


def test_sisters_that_have_parted_do_not_blur_later_fates():
    adata = Landscape(noise=0.25).sample(0, n_clones=100)
    mf.tl.fit(adata, "day", clone_key="clone")
    late = adata.obs.query("day == 4 and cell_type != 'progenitor'")
    assert late.groupby("clone", observed=True)["cell_type"].nunique().mean() > 1.3
    flows = mf.get.group_flows(adata, "cell_type").query("time == 4 and source != 'progenitor'")
    assert flows.query("source != target")["sent"].sum() < 0.06


@pytest.mark.parametrize("missing", [np.nan, None, "", "nan"])
def test_missing_single_and_one_time_clones_change_nothing(missing):
    adata = families(against_the_flow, 60)
    plain = chance_of_the_truth(adata)
    adata.obs["clone"] = (
        [missing, "early", "single"] * 1 + [missing, "early"] * 28 + [missing] * 121
    )
    with pytest.warns(UserWarning, match="No clone of .* has cells at two neighbouring times"):
        np.testing.assert_allclose(chance_of_the_truth(adata, clone_key="clone"), plain)


def test_a_label_that_may_stand_for_no_clone_is_doubted():
    adata = families(against_the_flow, 60)
    adata.obs["clone"] = adata.obs["clone"].where(adata.obs["clone"] < 20, 999)
    with pytest.warns(UserWarning, match=r"'999\.0'.*If that stands for no clone"):
        quick_fit(adata, clone_key="clone")


def test_the_clones_outlive_the_file_in_any_order_and_go_with_a_refit(tmp_path):
    adata = families(unseen_in_the_state, 60)
    chance_of_the_truth(adata, clone_key="clone")
    shuffled = adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()
    del shuffled.obs["clone"]
    shuffled.write_h5ad(tmp_path / "fit.h5ad")
    mf.tl.fates(again := ad.read_h5ad(tmp_path / "fit.h5ad"), "end")
    fates = again.obsm["mioflow_fates"].loc[adata.obs_names]
    np.testing.assert_allclose(fates, adata.obsm["mioflow_fates"], atol=1e-6)
    assert "mioflow_clone" not in quick_fit(again).obs


@pytest.mark.parametrize("n_clones", [2, 20_000])
def test_no_table_of_cells_by_cells_or_by_clones_is_formed(n_clones):
    adata = families(unseen_in_the_state, 20_000)
    adata.obs["clone"] %= n_clones
    quick_fit(adata, clone_key="clone")
    tracemalloc.start()
    mf.tl.fates(adata, "end")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 / 2


def test_fate_fit_judges_by_clones_that_the_model_has_not_seen():
    def skill(heirs, **options):
        chance_of_the_truth(adata := families(heirs), **options)
        return mf.get.fate_fit(adata, None if options else "clone").attrs["skill"]

    assert skill(against_the_flow) < 0
    assert skill(against_the_flow, clone_key="clone") > 0.7
    assert abs(skill(unseen_in_the_state, clone_key="clone")) < 0.07


def test_fate_fit_gives_the_shares_of_the_later_mates():
    adata = families(lambda first, rng: rng.random(len(first)) < 0.5 + first[:, 1], 200)
    chance_of_the_truth(adata)
    table = mf.get.fate_fit(adata, "clone")
    said, got = adata.obsm["mioflow_fates"]["up"][:200], adata.obs["up"][:200]
    bins = pd.DataFrame({"predicted": said, "observed": got}).groupby(said.clip(0, 0.99) // 0.1)
    np.testing.assert_allclose(table.query("fate == 'up'")[["predicted", "observed"]], bins.mean())
    assert table.attrs["skill"] == pytest.approx(1 - np.square(said - got).mean() / np.var(got))
    assert table.attrs["n_cells"] == table.attrs["n_clones"] == table["n_cells"].sum() / 2 == 200
    points = mf.pl.fate_fit(adata, "clone", show=False).collections[1].get_offsets()
    np.testing.assert_allclose(points, bins.mean())


def test_fate_fit_says_what_it_lacks():
    chance_of_the_truth(adata := families(against_the_flow, 40))
    with pytest.raises(ValueError, match="has no clones"):
        mf.get.fate_fit(adata)
    for lonely in (adata.obs_names, np.nan):
        adata.obs["lonely"] = lonely
        with pytest.raises(ValueError, match="No undecided cell has a later clone mate"):
            mf.get.fate_fit(adata, "lonely")


def test_fates_on_real_blood_are_calibrated_and_clones_improve_them():
    larry = real("larry")

    def scores(**options):
        mf.tl.fit(larry, "time", use_rep="X_ref", **options)
        mf.tl.fates(larry, "cell_type", terminal=list(larry.obsm["clone_fates"]))
        return mf.get.fate_fit(larry, "clone").attrs

    blind, guided = scores(), scores(clone_key="clone")
    assert 0.1 < blind["skill"] < guided["skill"] - 0.02
    assert blind["miscalibration"] < 0.15
    assert guided["miscalibration"] < 0.08
