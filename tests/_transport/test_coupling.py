"""The plan solves its objective, and the coupling copes with how samples are really drawn."""

from dataclasses import replace

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import rel_entr

import mioflow_sc as mf
from helpers import QUICK, at, cells, drifting, moved, quick_fit, two_types
from mioflow_sc._flow.training import FlowOptions
from mioflow_sc._transport import settings
from mioflow_sc._transport.design import Rules, split_series
from mioflow_sc._transport.metric import Metric
from mioflow_sc._transport.sinkhorn import sinkhorn
from mioflow_sc._transport.transport import find_transport

TAU = settings.TAU / settings.EPSILON


def plan(cost, a, b):
    solved = sinkhorn(cost.astype(np.float32), a, b, settings.Tuning())
    assert solved.converged
    return solved.sent[:, None] * solved.probabilities(cost.astype(np.float32))


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 99))
def test_within_its_bounds_it_is_the_unbalanced_plan_of_pot(n, m, seed):
    rng = np.random.default_rng(seed)
    cost, a, b = 3 * rng.random((n, m)), *(rng.dirichlet(np.full(k, 5)) for k in (n, m))
    theirs = ot.sinkhorn_unbalanced(a, b, cost, 1, TAU)
    np.testing.assert_allclose(plan(cost, a, b), theirs / theirs.sum(), atol=2e-3)


def test_at_its_bounds_it_is_still_the_minimum_of_the_objective():
    a, b = ot.unif(3), np.array([0.05, 0.3, 0.3, 0.35])
    cost = 4 * np.random.default_rng(0).random((3, 4)) + [-40, 0, 0, 60]

    def objective(values):
        p = values.reshape(3, 4)
        gaps = rel_entr(p.sum(axis=1), a).sum(), rel_entr(p.sum(axis=0), b).sum()
        return (cost * p).sum() + rel_entr(p, np.outer(a, b)).sum() + TAU * sum(gaps)

    def ratios(values):
        return values.reshape(3, 4).sum(axis=0) / b

    limits = [
        {"type": "eq", "fun": lambda values: values.sum() - 1},
        {"type": "ineq", "fun": lambda values: np.r_[ratios(values) - 1 / 4, 4 - ratios(values)]},
    ]
    best = minimize(objective, np.outer(a, b).ravel(), bounds=[(1e-9, 1)] * 12, constraints=limits)
    ours = plan(cost, a, b)
    np.testing.assert_allclose(ratios(ours)[[0, 3]], [4, 1 / 4], rtol=0.02)
    np.testing.assert_allclose(ours.ravel(), best.x, atol=3e-3)


def test_huge_costs_leave_each_type_to_itself():
    cost = 1e4 * (np.array([0, 0, 0, 1])[:, None] != [0, 1, 1, 1]) + 500.0
    ours = plan(cost, ot.unif(4), ot.unif(4))
    assert ours[cost > 500].sum() < 1e-12
    np.testing.assert_allclose(ours[3, 1:], ours[3, 1:].mean())


def test_a_plan_that_has_not_converged_is_named(monkeypatch):
    monkeypatch.setattr(settings, "ITERATIONS", 1)
    with pytest.warns(UserWarning, match="did not converge in the interval after '0', '1'"):
        quick_fit(drifting())


@given(st.integers(0, 99))
def test_the_metric_ignores_the_units_and_axes_of_the_cells(seed):
    rng = np.random.default_rng(seed)
    points, turn = rng.normal(size=(60, 3)), np.linalg.qr(rng.normal(size=(3, 3)))[0]
    other = rng.lognormal(0, 3) * (points @ turn + 5)
    ours, theirs = (ot.dist(Metric.from_cells(own)(own)) for own in (points, other))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


def transports(adata):
    conditions = np.zeros(adata.n_obs, int)
    time_series = split_series(adata.obs["day"].to_numpy(), conditions)
    points = adata.obsm.get("X_pca", adata.X)
    return find_transport(points, time_series, conditions, Rules.none(adata.n_obs), None)


def test_cells_keep_their_order_on_the_way_round_a_bend():
    rng, days = np.random.default_rng(0), np.repeat([0, 1], 300)
    along = (days + rng.random(600)) / 3
    points = np.c_[np.cos(2 * np.pi * along), np.sin(2 * np.pi * along)]
    adata = quick_fit(cells(points + rng.normal(0, 0.03, points.shape), days))
    mf.tl.transition_matrix(adata)
    steps = (adata.obsp["mioflow_transitions"] @ along - along)[:300]
    assert np.abs(steps - 1 / 3).mean() < 0.03


def test_a_far_branch_of_a_split_keeps_its_share():
    places = np.repeat([[0, 0], [2, 1], [2, -6]], [300, 200, 100], axis=0)
    points = places + np.random.default_rng(0).normal(0, 0.2, places.shape)
    adata = quick_fit(cells(points, np.repeat([0, 1], 300), type=places[:, 1].astype(str)))
    mf.tl.fates(adata, "type")
    assert adata.obsm["mioflow_fates"]["-6"][:300].mean() == pytest.approx(1 / 3, abs=0.07)


@pytest.mark.parametrize("local_steps", [1, 100])
def test_the_flow_keeps_unevenly_sampled_types_apart(local_steps):
    training = replace(QUICK["training"], local_steps=local_steps, learning_rate=3e-3)
    adata = quick_fit(two_types([(180, 20), (20, 180)]), training=training)
    assert np.abs(moved(adata, 0, 2) - at(adata, 0))[:, 0].max() < 1


def test_types_that_drift_together_do_not_swap():
    """The one behind arrives nearer to where the one in front started than that one does."""
    adata = two_types([(100, 100), (100, 100)])
    adata.obsm["X_pca"] += adata.obs[["day"]].to_numpy(np.float32) * np.float32([0.9, 2.5])
    flows = mf.get.group_flows(quick_fit(adata), "type")
    assert flows.query("source != target")["sent"].sum() < 0.02


def test_the_fit_grows_with_cells_and_branches_and_keeps_what_was_set():
    def sized(n_cells, n_types, dynamics=None, **training):
        options = FlowOptions(None, dynamics or mf.Dynamics(), mf.Training(**training), False)
        made = options.scaled(
            transports(mf.datasets.tree(n_cells=n_cells, n_types=n_types, n_times=2))
        )
        return made.training.warm_start_steps, made.dynamics.hidden, made.plan_size * made.n_plans

    plain = 150, (64, 64, 64), 1536
    assert sized(400, 24) == sized(4000, 2) == sized(4000, 24, auto_scale=False) == plain
    branched, large = sized(4000, 24), sized(40_000, 24)
    assert all(a < b < c for a, b, c in zip(plain, branched, large, strict=True))
    assert sized(4000, 24, mf.Dynamics(hidden=(8,)), warm_start_steps=50)[:2] == (50, (8,))


def test_a_type_that_stands_still_does_not_feed_one_that_travels_past_it():
    places = np.repeat([[0, 0], [2, 0.2], [0, 0], [0.8, 1.7]], [200, 200, 200, 300], axis=0)
    points = places + np.random.default_rng(0).normal(0, 0.1, places.shape)
    types = np.where(places.any(axis=1), "travels", "stays")
    adata = quick_fit(cells(points, np.repeat([0, 1], [400, 500]), type=types))
    assert mf.get.group_flows(adata, "type").query("source != target")["sent"].sum() < 0.05


def test_the_first_split_keeps_its_shares_though_later_sampling_is_uneven():
    places = [[0, 0], [1, 1], [1, -2], [2, 2], [2, -4]]
    points = np.repeat(places, [200, 100, 100, 180, 20], axis=0)
    points = points + np.random.default_rng(0).normal(0, 0.1, points.shape)
    adata = quick_fit(cells(points, np.repeat([0, 1, 2], 200)))
    adata.obs["side"] = np.where(points[:, 1] < -1, "far", "near")
    first = mf.get.group_flows(adata, "side").query("time == 0 and target == 'far'")
    assert first["sent"].sum() == pytest.approx(0.5, abs=0.1)
