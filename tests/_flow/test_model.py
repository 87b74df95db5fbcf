import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mioflow_sc._flow.model import TimeWarp, learn_warp


@given(st.lists(st.tuples(*2 * [st.floats(0.01, 100)]), min_size=1, max_size=8))
def test_warped_time_never_runs_backwards_and_meets_its_knots(steps):
    times, warped = np.cumsum([(0, 0), *steps], axis=0).T
    warp = TimeWarp(times, warped)
    assert (np.diff(warp(np.linspace(-1, times[-1] + 1, 500))) >= -1e-9).all()
    np.testing.assert_allclose(warp(times), warped, atol=1e-9)


def test_steady_motion_is_not_warped():
    rng, times = np.random.default_rng(0), np.array([0.0, 1, 4, 6])
    warp = learn_warp([(times, rng.normal(size=(300, 2)) + 3 * times[:, None, None])], rng)
    np.testing.assert_allclose(warp.warped, times / 2, atol=0.01)
