import numpy as np
import pytest
from scipy.stats import special_ortho_group

from mioflow_sc._flow.guides import bend, cubic_paths, midpoint_shifts


def test_paths_between_two_like_clouds_keep_their_mean_and_regain_their_spread():
    starts, ends = np.random.default_rng(0).normal(size=(2, 500, 2)).astype(np.float32)
    ends += np.float32([8, 0])
    middles = (starts + ends) / 2
    moved = middles + midpoint_shifts(starts, middles, ends, np.zeros(500, int))
    assert middles.std(axis=0).max() < 0.75
    np.testing.assert_allclose(moved.std(axis=0), 1, atol=0.07)
    np.testing.assert_allclose(moved.mean(axis=0), [4, 0], atol=0.1)


def test_paths_across_a_ring_are_drawn_back_to_it():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 500)
    starts, ends = (np.c_[np.cos(angles + turn), np.sin(angles + turn)] for turn in (0, 1.5))
    middles = (starts + ends) / 2
    moves = midpoint_shifts(starts, middles, ends, np.arange(500) // 450 * -1)
    np.testing.assert_allclose(np.linalg.norm(middles + moves, axis=1)[:450], 1, atol=0.12)
    assert not moves[450:].any()


def test_a_bend_keeps_the_ends_of_a_path_and_its_slopes_there():
    paths = np.random.default_rng(0).normal(size=(100, 6, 3)).astype(np.float32)
    change = bend(paths, np.zeros(100, int)) - paths
    assert np.abs(0.5 ** np.arange(6) @ change).mean() > 0.1
    ends = np.array([np.eye(6)[0], np.eye(6)[1], np.ones(6), np.arange(6)])
    np.testing.assert_allclose(ends @ change, 0, atol=1e-3)


def test_guides_do_not_depend_on_the_axes():
    states, turn = np.random.default_rng(0).normal(size=(4, 5, 3)), special_ortho_group.rvs(3, 1, 0)
    times, pairs = np.array([0, 0.3, 2, 3]), np.tile(np.arange(5), (2, 3, 1))
    turned = cubic_paths(states @ turn, times, *pairs)
    assert turned == pytest.approx(cubic_paths(states, times, *pairs) @ turn, abs=1e-5)


def test_guide_paths_join_their_cells_smoothly_and_never_overshoot_on_their_way():
    states = np.random.default_rng(0).lognormal(0, 2, (4, 50, 1)).cumsum(axis=0)
    states = (states / states[-1] * [1, -2]).astype(np.float32)
    order, times = np.tile(np.arange(50), (3, 1)), np.array([0, 0.1, 3, 4])
    cubics = cubic_paths(states, times, order, order)
    values = np.linspace(0, 1, 20)[:, None] ** np.arange(4) @ cubics
    np.testing.assert_allclose(values[:, :, 0], states[:-1], atol=1e-5)
    np.testing.assert_allclose(values[:, :, -1], states[1:], atol=1e-5)
    assert (np.ptp(values, axis=2) <= np.abs(np.diff(states, axis=0)) + 1e-4).all()
    out, into = (
        np.array(powers) @ cubics / np.diff(times)[:, None, None]
        for powers in ([0, 1, 0, 0], [0, 1, 2, 3])
    )
    np.testing.assert_allclose(out[1:], into[:-1], atol=1e-3)
