"""Descent is stored with the fit, so its answers outlast the code, the order and other cells."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mioflow_sc as mf
from helpers import drifting, quick_fit, silence
from mioflow_sc._store import fit as stored_fit


def _fitted():
    adata, rng = drifting(days=(0, 1, 2), n=1200), np.random.default_rng(0)
    adata.obs["clone"] = np.where(rng.random(adata.n_obs) < 0.1, adata.X[:, 2] * 50 // 1, np.nan)
    adata.obs["arm"] = np.where(adata.obs["day"] > 0, rng.choice(["a", "b"], adata.n_obs), "start")
    adata.obs["end"] = adata.obs["side"].where(adata.obs["day"] == 2)
    mf.tl.fates(quick_fit(adata, clone_key="clone", condition_key="arm", growth=True), "end")
    return adata


@pytest.fixture
def fitted(once):
    return once(_fitted)


@pytest.fixture
def no_solver(fitted, monkeypatch):
    monkeypatch.setattr(stored_fit, "find_transport", None)


def fates(adata, **options):
    mf.tl.fates(adata, "end", **options)
    return adata.obsm["mioflow_fates"]


def test_a_shuffled_file_gives_the_same_answers_without_any_solver(fitted, no_solver, tmp_path):
    shuffled = fitted[np.random.default_rng(0).permutation(fitted.n_obs)].copy()
    del shuffled.obsm["mioflow_fates"]
    shuffled.write_h5ad(tmp_path / "fit.h5ad")
    again = ad.read_h5ad(tmp_path / "fit.h5ad")
    pd.testing.assert_frame_equal(*(mf.get.group_flows(own, "side") for own in (again, fitted)))
    np.testing.assert_allclose(fates(again).loc[fitted.obs_names], fates(fitted), atol=1e-12)


def test_a_subset_keeps_its_fates_and_knockouts_though_an_end_state_is_gone(fitted, no_solver):
    part = fitted[fitted.obs["end"] != "left"].copy()
    pd.testing.assert_frame_equal(fates(part), fitted.obsm["mioflow_fates"].loc[part.obs_names])
    ours, whole = (mf.tl.perturb(own, {"lateral": 1.2}, cells={"day": 0}) for own in (part, fitted))
    np.testing.assert_allclose(ours["change"], whole["change"], atol=1e-9)
    assert ours.loc["left", "change"] > 0.1


def test_a_new_question_to_a_subset_gets_about_the_answer_of_the_whole(fitted, no_solver):
    part, asked = fitted[::2].copy(), {"terminal": ["right", "left"]}
    errors = fates(part, **asked) - fates(fitted, **asked).loc[part.obs_names]
    assert 0 < errors.abs().mean().max() < 0.05


@settings(max_examples=5, deadline=None)
@given(st.floats(0.01, 0.9), st.integers(0, 99))
def test_in_any_subset_each_cell_has_descendants_and_ancestors(once, share, seed):
    whole = once(_fitted)
    part = whole[np.random.default_rng(seed).random(whole.n_obs) < share].copy()
    mf.tl.transition_matrix(part)
    np.testing.assert_allclose(part.obsp["mioflow_transitions"].sum(axis=1), 1)
    flows = mf.get.group_flows(part, "side").groupby("time")[["sent", "sampled"]].sum()
    np.testing.assert_allclose(flows, 1)
    mf.tl.trajectories(part, cells={"day": 2}, n_cells=5)
    assert np.isfinite(part.uns["mioflow"]["trajectories"]).all()


def test_without_the_cells_states_it_is_computed_again_with_a_warning(fitted):
    with silence():
        stored = fates(fitted)
    del fitted.obs["mioflow_state"]
    with pytest.warns(UserWarning, match="'mioflow_state'. is gone"):
        np.testing.assert_allclose(fates(fitted), stored, atol=1e-6)


@pytest.mark.parametrize(
    "damage",
    [
        lambda record: record.pop("descent"),
        lambda record: record["descent"]["course_1"].pop("mass"),
        lambda record: record["descent"]["course_0"]["links_indices"].fill(10**6),
    ],
)
def test_damage_is_named(fitted, damage):
    damage(fitted.uns["mioflow"])
    with pytest.raises(ValueError, match="damaged: its descent cannot be read"):
        fates(fitted)
