"""The mathematics of the graph of all cells."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from mioflow_sc._transport import graph, settings


@given(st.lists(st.integers(1, 40), min_size=1, max_size=4), st.integers(0, 99))
def test_a_link_weighs_the_neighbours_that_its_ends_share(sizes, seed):
    rng = np.random.default_rng(seed)
    samples = [rng.normal(size=(size, 3)) for size in sizes]
    points = np.concatenate(samples)
    count = min(settings.GRAPH_NEIGHBOURS, len(points) // 4 + 1)
    near = [set(row) for row in cdist(points, points).argsort()[:, : count + 1]]
    expected = [
        [((j in a) + (i in b)) * len(a & b) * (i != j) for j, b in enumerate(near)]
        for i, a in enumerate(near)
    ]
    np.testing.assert_array_equal(graph.shared_neighbours(samples).toarray(), expected)


def test_neighbours_are_sought_only_so_many_samples_away():
    samples = list(np.random.default_rng(0).normal(size=(20, 7, 2)))
    rows, columns = graph.shared_neighbours(samples).nonzero()
    assert np.abs(rows // 7 - columns // 7).max() == settings.GRAPH_REACH


@pytest.mark.parametrize(("gap", "kept"), [(20, 1), (0, 0)])
def test_cells_keep_their_sample_as_far_as_they_are_in_step(gap, kept):
    samples = np.repeat([0, 1], 200)
    points = np.random.default_rng(0).normal(size=(400, 5)) + gap * samples[:, None]
    weights = graph.shared_neighbours(np.split(points, 2))
    times = graph.diffuse_times(weights, np.ones(400), samples)
    assert times[200:].mean() - times[:200].mean() == pytest.approx(kept, abs=0.05)
