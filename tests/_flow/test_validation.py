import numpy as np
import pytest

from mioflow_sc._flow import validation


def test_metrics_of_two_points():
    points, truth = np.array([[0.0], [4.0]]), np.array([[1.0], [1.0]])
    near, far, apart = np.exp(-np.array([1, 9, 16]) / 2)
    assert validation.Observed(truth, np.array([2.0])).score(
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
    score = validation.Observed(truth, None).score
    weighted = score(points, weights).metrics
    repeated = score(points.repeat(weights, axis=0), np.ones(weights.sum())).metrics
    for name in set(validation.METRICS) - {"energy"}:  # Its bias correction counts distinct cells.
        assert weighted[name] == pytest.approx(repeated[name])
