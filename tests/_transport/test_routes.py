import numpy as np
import pytest
from scipy.spatial import KDTree

import mioflow_sc as mf
from helpers import cells
from mioflow_sc._transport.routes import find_routes

CURVES = {
    "horseshoe": lambda s: np.exp(1.7j * np.pi * s),
    "ring": lambda s: np.exp(2j * np.pi * s),
    "spiral": lambda s: (0.5 + s) * np.exp(3j * np.pi * s),
}


def plane(values):
    return np.stack([values.real, values.imag], axis=-1)


@pytest.mark.parametrize("name", CURVES)
def test_paths_go_round_the_bend(name):
    rng, days = np.random.default_rng(0), np.repeat([0, 1, 2], 300)
    points = np.pad(plane(CURVES[name]((days + rng.random(len(days))) / 3)), ((0, 0), (0, 3)))
    adata = cells(points + rng.normal(0, 0.03, points.shape), days)
    mf.tl.fit(adata, "day")
    curve = KDTree(plane(CURVES[name](np.linspace(0, 1, 2000))))
    # A straight line between two samples would stray by 0.37 or more.
    assert (
        curve.query(adata.uns["mioflow"]["trajectories"][..., :2])[0].max(axis=1) < 0.2
    ).mean() > 0.95
    moved = mf.tl.predict(adata, 0.5, cells={"day": 0}).obsm["X_pca"][:, :2]
    assert np.median(curve.query(moved)[0]) < 0.1


def test_a_detour_has_the_length_of_the_arc():
    points = plane(np.exp(1j * np.random.default_rng(0).uniform(0, np.pi, 500)))
    routes = find_routes(points)
    a, b = routes.locate(np.array([[1, 0], [-1, 0]]))
    assert routes.extra_cost[a, b] == pytest.approx(np.pi**2 - 4, rel=0.1)


def test_a_gap_without_cells_is_crossed_directly():
    points = np.random.default_rng(0).normal(size=(400, 2)) + np.repeat([[0, 0], [15, 0]], 200, 0)
    routes = find_routes(points)
    assert (routes.detours[routes.locate(points[:200])][:, routes.locate(points[200:])] < 0).all()
