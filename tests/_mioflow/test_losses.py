import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from mioflow_sc._flow import guides
from mioflow_sc._flow import validation as metrics
from mioflow_sc._utils import arrays
from mioflow_sc._utils.arrays import exact_plan


@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 99))
def test_exact_plan_is_optimal(n, m, seed):
    cost = np.random.default_rng(seed).random((n, m))
    rows, columns, masses = exact_plan(cost)
    assert cost[rows, columns] @ masses == pytest.approx(ot.emd2([], [], cost))


@given(st.integers(1, 30), st.integers(1, 90))
def test_draws_cover_cells_evenly(n, size):
    drawn = np.bincount(arrays.draw(np.arange(n), size, np.random.default_rng(0)), minlength=n)
    assert drawn.sum() == size
    assert np.ptp(drawn) <= 1


def test_guide_paths_join_their_cells_smoothly_and_never_overshoot_on_their_way():
    states = np.random.default_rng(0).lognormal(0, 2, (4, 50, 1)).cumsum(axis=0)
    states = (states / states[-1] * [1, -2]).astype(np.float32)
    order, ticks = np.tile(np.arange(50), (3, 1)), np.array([0, 0.1, 3, 4])
    cubics = guides.cubics(states, ticks, guides.Coupled(order, order))
    values = np.linspace(0, 1, 20)[:, None] ** np.arange(4) @ cubics
    np.testing.assert_allclose(values[:, :, 0], states[:-1], atol=1e-5)
    np.testing.assert_allclose(values[:, :, -1], states[1:], atol=1e-5)
    assert (np.ptp(values, axis=2) <= np.abs(np.diff(states, axis=0)) + 1e-4).all()
    out, into = (
        np.array(powers) @ cubics / np.diff(ticks)[:, None, None]
        for powers in ([0, 1, 0, 0], [0, 1, 2, 3])
    )
    np.testing.assert_allclose(out[1:], into[:-1], atol=1e-3)


def test_metrics_of_two_points():
    points, truth = np.array([[0.0], [4.0]]), np.array([[1.0], [1.0]])
    near, far, apart = np.exp(-np.array([1, 9, 16]) / 2)
    assert metrics.Observed(truth, np.array([2.0])).score(
        points, np.ones(2)
    ).metrics == pytest.approx(
        {
            "w1": 2,
            "energy": 2 * 2 - 4 - 0,
            "mmd_gaussian": (1 + apart) / 2 + 1 - near - far,
            "mmd_mean": 1,
            "nn_mean": 2,
            "nn_quartile": 3,
        }
    )


def test_a_weight_counts_like_a_repeated_cell():
    points, truth = np.random.default_rng(0).normal(size=(2, 20, 3))
    weights = 1 + np.arange(20) % 3
    score = metrics.Observed(truth, None).score
    weighted = score(points, weights).metrics
    repeated = score(points.repeat(weights, axis=0), np.ones(weights.sum())).metrics
    for name in set(metrics.METRICS) - {"energy"}:  # Its bias correction counts distinct cells.
        assert weighted[name] == pytest.approx(repeated[name])


def test_squared_distances_stay_exact_far_from_the_origin():
    a, b = np.random.default_rng(0).normal(1e4, 1, (2, 20, 3)).astype(np.float32)
    np.testing.assert_allclose(arrays.squared_distances(a, b), cdist(a, b) ** 2, atol=1e-4)
