import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from mioflow_sc._transport.components import find_components
from mioflow_sc._transport.metacells import Seeds
from mioflow_sc._utils.arrays import nearest


def aggregate(points, cells):
    kinds = np.zeros(len(points), int)
    return Seeds.from_cells(points, cells, kinds).aggregate(points, kinds, np.asarray)


def blobs(sizes, n_dims, gap=8):
    rng, types = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    points = rng.normal(size=(len(types), n_dims))
    points[:, 0] += gap * types
    return points.astype(np.float32), types


@pytest.mark.parametrize("n_dims", [2, 10, 50])
def test_gaps_make_components_and_noise_does_not(n_dims):
    points, types = blobs([400, 60, 200], n_dims)
    components = find_components(points)
    assert components.max() == 2
    assert len(set(zip(components, types, strict=True))) == 3
    assert not find_components(blobs([800], n_dims)[0]).any()


def test_a_long_thin_cloud_is_one_component():
    rng = np.random.default_rng(0)
    assert not find_components(np.c_[rng.uniform(0, 100, 1000), rng.normal(size=1000)]).any()


@pytest.mark.parametrize("n_cells", [300, 3000])
def test_metacells_do_not_depend_on_the_order_of_the_cells(n_cells):
    points, cells = blobs([n_cells], 5)[0], np.arange(n_cells)
    order = np.random.default_rng(0).permutation(n_cells)
    sample, shuffled = aggregate(points, cells)[0], aggregate(points[order], cells)[0]
    np.testing.assert_array_equal(shuffled.labels, sample.labels[order])
    np.testing.assert_allclose(sample.means(points), sample.centres, atol=1e-5)


def test_a_rare_type_in_a_large_sample_has_metacells_of_its_own():
    points, types = blobs([15_000, 10], 20, gap=12)
    labels = aggregate(points, np.arange(len(points)))[0].labels
    assert not set(labels[types == 1]) & set(labels[types == 0])


@given(st.integers(1, 30), st.integers(1, 30), st.integers(0, 99))
def test_nearest_agrees_with_all_distances(n, m, seed):
    points, marks = np.split(np.random.default_rng(seed).normal(100, 1, (n + m, 3)), [n])
    found, gaps = nearest(points, marks)
    np.testing.assert_array_equal(found, cdist(points, marks).argmin(axis=1))
    np.testing.assert_allclose(gaps, cdist(points, marks).min(axis=1) ** 2, rtol=1e-4)
