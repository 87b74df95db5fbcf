"""Past the samples, motion goes on as far as it lasted before."""

import numpy as np
import pytest

import mioflow_sc as mf
from benchmarks.common.scores import distances
from helpers import cells, drifting, quick_fit
from mioflow_sc._flow.forecast import damped_trend, fit_damping

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the sampled range")


def moved(adata, start, end, **options):
    return mf.tl.predict(adata, end, cells={"day": start}, **options).obsm["X_pca"]


def through(places, days=None, n=100):
    noise = np.random.default_rng(0).normal(0, 0.15, (len(places) * n, 2))
    days = np.repeat(range(len(places)) if days is None else days, n)
    return cells(np.repeat(places, n, axis=0) + noise, days)


def test_the_damped_trend_is_a_geometric_sum_and_is_recovered():
    assert damped_trend(0.5, 3) == pytest.approx(0.5 + 0.25 + 0.125)
    horizons = np.array([0.5, 1, 2])
    shares = damped_trend(0.6, horizons)
    assert fit_damping(np.c_[np.ones(3), shares, shares**2], horizons) == pytest.approx(
        0.6, abs=1e-3
    )


def test_branches_that_part_steadily_go_on_parting():
    rng, days = np.random.default_rng(0), np.repeat(range(5), 200)
    points = np.c_[(days + 1) * np.resize([-1, 1], 1000), 0 * days] + rng.normal(0, 0.3, (1000, 2))
    adata = mf.tl.fit(cells(points[days < 4], days[days < 4]), "day", copy=True)
    ours, still = (
        distances((own, np.ones(200)), points[days == 4])["energy"]
        for own in (moved(adata, 3, 4), points[days == 3])
    )
    assert ours < 0.5 * still


def test_motion_fades_in_both_directions(drift):
    for start, sign in ((3, 1), (0, -1)):
        way = [
            sign * (moved(drift, start, start + sign * h)[:, 0].mean() - start) for h in (1, 100)
        ]
        assert 0.6 < way[0] < 1
        assert way[0] < way[1] < 20
    assert mf.tl.predict(drift, 1000, genes="down").X.min() == 0


@pytest.mark.parametrize("places", [[[0, 0], [1, 0]], [[0, 0], [1, 0], [1, 1], [0, 1]]])
def test_cells_stand_still_if_no_motion_was_seen_to_last(places):
    adata, last = quick_fit(through(places)), len(places) - 1
    assert np.abs(moved(adata, last, last + 2).mean(axis=0) - places[-1]).max() < 0.1


def test_a_subset_and_a_fit_without_a_stored_forecast_give_the_same(drift):
    expected = moved(drift, 3, 4)
    subset = drift[drift.obs["day"] == 3].copy()
    np.testing.assert_allclose(moved(subset, 3, 4), expected, atol=1e-5)
    del drift.uns["mioflow"]["forecast"]
    np.testing.assert_allclose(moved(drift, 3, 4), expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore:The condition")
def test_a_condition_that_ends_early_is_forecast_from_its_own_end():
    adata = drifting(days=(0, 1, 2, 3))
    adata.obs["arm"] = np.where(
        (adata.obs["day"] < 2) & (adata.obs["side"] == "left"), "short", "long"
    )
    quick_fit(adata, condition_key="arm")
    short = {"cells": {"arm": "short"}}
    ends = [mf.tl.predict(adata, time, **short).obsm["X_pca"] for time in (1, 3)]
    np.testing.assert_allclose(*ends, atol=1e-5)
