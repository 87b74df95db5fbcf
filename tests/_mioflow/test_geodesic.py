import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.stats import spearmanr

import mioflow_sc as mf
from helpers import cells


def by_definition(kernel, max_scale, alpha):
    density = kernel.sum(axis=1)
    affinity = kernel / np.outer(density, density)
    degree = affinity.sum(axis=1)
    walk, stationary = affinity / degree[:, None], degree / degree.sum()
    total = 2 ** (-(max_scale + 1) / 2) * np.abs(stationary[:, None] - stationary)
    for k in range(max_scale + 1):
        rows = np.linalg.matrix_power(walk, 2**k)
        total += 2 ** (-(max_scale - k) * alpha) * cdist(rows, rows, "cityblock")
    return total


def swiss_roll(n):
    rng = np.random.default_rng(0)
    angle, height = np.sqrt(rng.uniform((1.5 * np.pi) ** 2, (4 * np.pi) ** 2, n)), rng.random(n)
    points = np.c_[angle * np.cos(angle), angle * np.sin(angle), 4 * height]
    return points, pdist(np.c_[angle**2 / 2, 4 * height])


def circle(n):
    """Return a circle that is bent like a saddle, so that chords do not rise with arcs."""
    angle = np.linspace(0, 2 * np.pi, n, endpoint=False)
    points = np.c_[np.cos(angle), np.sin(angle), 1.5 * np.cos(2 * angle)]
    along = np.linalg.norm(points - np.roll(points, 1, axis=0), axis=1).cumsum()
    arcs = pdist(along[:, None])
    return points, np.minimum(arcs, along[-1] - arcs)


@pytest.mark.parametrize(("epsilon", "max_scale", "alpha"), [(0.5, 0, 0.5), (2, 4, 0.2)])
def test_gaussian_geodesic_is_the_definition(epsilon, max_scale, alpha):
    points = np.random.default_rng(0).normal(size=(40, 3))
    geometry = mf.Geometry(kernel="gaussian", epsilon=epsilon, max_scale=max_scale, alpha=alpha)
    kernel = np.exp(-cdist(points, points, "sqeuclidean") / epsilon)
    np.testing.assert_allclose(
        mf.tl.geodesic_distances(points, geometry=geometry),
        by_definition(kernel, max_scale, alpha),
        atol=1e-9,
    )


@pytest.mark.parametrize(("knn", "decay"), [(3, 40), (10, 4)])
def test_alpha_decay_geodesic_is_the_definition(knn, decay):
    points = np.random.default_rng(0).normal(size=(40, 3))
    distances = cdist(points, points)
    half = np.exp(-((distances / np.sort(distances, axis=1)[:, [knn]]) ** decay)) / 2
    geometry = mf.Geometry(knn=knn, decay=decay, max_scale=3)
    np.testing.assert_allclose(
        mf.tl.geodesic_distances(points, geometry=geometry),
        by_definition(half + half.T, 3, geometry.alpha),
        atol=1e-9,
    )


def test_geodesic_rises_with_arc_length():
    angle = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    geometry = mf.Geometry(kernel="gaussian", epsilon=0.05, max_scale=6)
    distances = mf.tl.geodesic_distances(np.c_[np.cos(angle), np.sin(angle)], geometry=geometry)
    assert (np.diff(distances[0, :50]) > 0).all()


@pytest.mark.parametrize("manifold", [circle, swiss_roll])
def test_geodesic_and_encoder_follow_the_manifold(manifold):
    points, truth = manifold(400)
    adata = cells(points, np.zeros(len(points)))
    mf.tl.gae(adata)
    straight = spearmanr(pdist(points), truth).statistic
    for distances in (squareform(mf.tl.geodesic_distances(points)), pdist(adata.obsm["X_gae"])):
        assert spearmanr(distances, truth).statistic > max(0.9, straight + 0.2)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (np.zeros(5), "points × dimensions"),
        (np.full((5, 2), np.nan), "5 points have NaN"),
        (np.broadcast_to(0.0, (1_000_000, 2)), r"GiB.*mf\.tl\.gae"),
    ],
)
def test_unusable_points_are_refused(points, message):
    with pytest.raises(ValueError, match=message):
        mf.tl.geodesic_distances(points)
