import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mioflow_sc as mf
from helpers import drifting, quick_fit
from landscapes import fate_error
from mioflow_sc._core.descent.wander import _kernel, variances
from mioflow_sc._core.flow.rules import Rules
from mioflow_sc._core.flow.survey import survey
from mioflow_sc._core.geometry.shape import noise_level, thickness
from mioflow_sc._core.snapshots import split_courses
from wells import Landscape


@given(st.integers(1, 40), st.floats(1e-3, 10), st.integers(0, 99))
def test_straying_keeps_the_number_of_cells_of_every_state(n, variance, seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 9, n).astype(float)
    kernel = _kernel(rng.normal(size=(n, 2)), sizes, variance)
    np.testing.assert_allclose(kernel.sum(axis=1), 1, rtol=1e-5)
    np.testing.assert_allclose(sizes @ kernel, sizes, rtol=0.01)


@pytest.mark.parametrize("across", [0.1, 0.3])
def test_thickness_is_that_across_a_cloud_however_it_bends(across):
    rng = np.random.default_rng(0)
    angles, radii = rng.uniform(0, np.pi, 1000), rng.normal(3, across, 1000)
    points = rng.normal(0, 0.02, (1000, 20))
    points[:, :2] += radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    noise = noise_level(points, np.zeros(1000, int))
    assert noise**0.5 == pytest.approx(0.02, rel=0.1)
    assert thickness(points, noise) ** 0.5 == pytest.approx(across, rel=0.35)


@pytest.mark.parametrize("noise", [0.06, 0.3])
def test_one_default_serves_quiet_and_noisy_cells(noise):
    adata = Landscape(noise=noise, blur=noise / 3).sample(0)
    mf.tl.fit(adata, "day")
    assert fate_error(adata) < 0.09


def test_a_sample_of_a_few_cells_does_not_pass_for_a_thin_one():
    def strayed(adata):
        course = split_courses(adata.obs["day"].to_numpy(), np.zeros(adata.n_obs, int))[0]
        return variances(survey(adata.obsm["X_pca"], course, Rules.none(adata.n_obs)))

    adata = drifting(n=200)
    np.testing.assert_allclose(strayed(adata[:402]), strayed(adata), rtol=0.25)


def fates(**options):
    adata = drifting(days=(0, 1), n=200)
    adata.obs["end"] = adata.obs["side"].where(adata.obs["day"] == 1)
    mf.tl.fates(quick_fit(adata, **options), "end")
    return adata


def test_more_chance_leaves_cells_less_decided_and_the_range_spans_it():
    fits = [fates(chance=chance) for chance in (0.5, 1, 2)]
    assert (np.diff([fit.obs["mioflow_entropy"][:200].mean() for fit in fits]) > 0.02).all()
    bounds, tables = mf.get.fate_range(fits[1]), [fit.obsm["mioflow_fates"] for fit in fits]
    np.testing.assert_allclose(bounds["lower"], np.min(tables, axis=0))
    np.testing.assert_allclose(bounds["upper"], np.max(tables, axis=0))
    line = mf.pl.fate_range(fits[1], "left", show=False).lines[0].get_ydata()
    assert line.mean() == pytest.approx(tables[1]["left"][:200].mean())


@pytest.mark.parametrize("chance", [-1, np.nan, np.inf, "high", None])
def test_a_bad_level_is_refused(chance):
    with pytest.raises(ValueError, match="chance must be a number from 0 up"):
        fates(chance=chance)
