"""Grouping cells changes no answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mioflow_sc as mf
from helpers import drifting, quick_fit
from mioflow_sc._lineage.absorption import absorption
from mioflow_sc._store import fates
from mioflow_sc._store.fit import Fit
from mioflow_sc._transport.groups import CellGroups


@given(st.lists(st.tuples(st.integers(-1, 3), st.sampled_from([0.5, 2, np.nan])), min_size=1))
def test_cells_share_a_group_if_they_share_all_labels(rows):
    groups, keys = CellGroups.from_labels(np.array(rows).T), np.array(list(map(str, rows)))
    np.testing.assert_array_equal(groups.codes[:, None] == groups.codes, keys[:, None] == keys)
    every = np.arange(len(groups.sizes))
    np.testing.assert_array_equal(groups.codes[groups.first_cells], every)
    np.testing.assert_array_equal(groups.codes[groups.cells(every)], every.repeat(groups.sizes))
    weights = 1 + every % 3
    drawn = np.bincount(groups.systematic_sample(every, weights, weights @ groups.sizes))
    np.testing.assert_array_equal(drawn, weights[groups.codes])


def _large():
    adata, rng = drifting(n=4000), np.random.default_rng(0)
    adata.obs["clone"] = np.where(rng.random(adata.n_obs) < 0.1, adata.X[:, 2] * 50 // 1, np.nan)
    adata.obs["arm"] = np.where(adata.obs["day"] > 0, rng.choice(["a", "b"], adata.n_obs), "start")
    adata.obs["end"] = adata.obs["side"].where(adata.obs["day"] == 3)
    mf.tl.fates(quick_fit(adata, clone_key="clone", condition_key="arm"), "end")
    return adata


@pytest.fixture
def large(once):
    return once(_large)


def test_fates_are_those_of_the_chain_of_single_cells(large):
    descent, ends = Fit(large, "mioflow").descent, large.obs["end"].cat.codes.to_numpy()
    assert descent[0].kernels[0].mates.nnz
    assert len(CellGroups.from_labels([ends], descent).sizes) < 0.9 * large.n_obs
    ancestral = np.zeros(large.n_obs, bool)
    expected = absorption(descent, ends, np.ones(2, bool), weighted=False, ancestral=ancestral)
    np.testing.assert_allclose(large.obsm["mioflow_fates"], expected[:, :2], atol=1e-12)


def test_a_lineage_is_the_mean_of_single_cells_weighted_by_their_fates(large):
    table = mf.get.gene_trends(large, "lateral", groupby="end").set_index(["group", "time"])
    weights = large.obsm["mioflow_fates"]["left"] * (large.obs["day"] == 1)
    expected = np.average(large.X[:, 2], weights=weights)
    assert table.loc[("left", 1), "mean"] == pytest.approx(expected, rel=1e-6)


def test_a_very_large_table_is_held_in_single_precision(large, monkeypatch):
    monkeypatch.setattr(fates, "_LARGE_TABLE", 100)
    mf.tl.fates(again := large.copy(), "end")
    assert (again.obsm["mioflow_fates"].dtypes == np.float32).all()
    np.testing.assert_allclose(again.obsm["mioflow_fates"], large.obsm["mioflow_fates"], atol=1e-6)
