import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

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


def test_squared_distances_stay_exact_far_from_the_origin():
    a, b = np.random.default_rng(0).normal(1e4, 1, (2, 20, 3)).astype(np.float32)
    np.testing.assert_allclose(arrays.squared_distances(a, b), cdist(a, b) ** 2, atol=1e-4)


@given(st.integers(1, 40), st.sampled_from([0, 1e-20, 1, 1e20]), st.integers(0, 1000))
def test_equal_samples_are_paired_at_the_least_cost_on_any_scale(n, scale, seed):
    rng = np.random.default_rng(seed)
    cost = scale * rng.random((n, n)) * rng.choice([1, 1e4], (n, n), p=[0.98, 0.02])
    rows, columns, _ = exact_plan(cost, np.ones(n))
    assert cost[rows, columns].sum() == pytest.approx(
        cost[linear_sum_assignment(cost)].sum(), abs=0, rel=1e-9
    )
