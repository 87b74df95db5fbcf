"""Paths as they are drawn: by fate, as means, and among the cells of an embedding."""

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.colors import to_hex
from scipy.spatial import KDTree

import mioflow_sc as mf
from helpers import cells, quick_fit


def dotted_and_solid(ax):
    collections = [artist for artist in ax.collections if type(artist) is LineCollection]
    return collections[::2], collections[1::2]


def test_a_path_has_the_fate_and_the_colour_of_the_type_that_it_ends_in(branching):
    table = mf.get.trajectories(branching, n_paths=60, fates=True)
    ends = table[table["time"] == table["time"].max()]
    nearest = KDTree(branching.obsm["X_pca"]).query(ends.filter(like="pca_"))[1]
    types = branching.obs["cell_type"].to_numpy()[nearest]
    is_end_state = np.isin(types, ends["fate"].cat.categories)
    assert is_end_state.mean() > 0.8
    assert list(ends["fate"][is_end_state]) == list(types[is_end_state])

    ax = mf.pl.trajectories(branching, basis="pca", n_paths=60, show=False)
    legend = ax.get_legend()
    colors = {
        to_hex(handle.get_color()): label.get_text()
        for handle, label in zip(legend.legend_handles, legend.get_texts(), strict=True)
    }
    assert set(colors.values()) == set(ends["fate"])
    for paths in dotted_and_solid(ax)[0]:
        expected = ends[ends["fate"] == colors[to_hex(paths.get_color()[0])]]
        tips = [path[-1] for path in paths.get_segments()]
        np.testing.assert_allclose(tips, expected[["pca_1", "pca_2"]])


def test_a_mean_path_is_the_mean_of_its_lineages_paths(branching):
    single = mf.get.trajectories(branching, groupby="cell_type")
    means = mf.get.trajectories(branching, groupby="cell_type", mean=True)
    expected = single.groupby(["group", "time"], sort=False)[["pca_1", "pca_2"]].mean()
    np.testing.assert_allclose(means[["pca_1", "pca_2"]], expected, atol=1e-4)
    ax = mf.pl.trajectories(branching, basis="pca", mean=True, show=False)
    lines = [path for paths in dotted_and_solid(ax)[0] for path in paths.get_segments()]
    np.testing.assert_allclose(np.concatenate(lines), expected, atol=1e-4)
    with pytest.raises(ValueError, match="not both"):
        mf.get.trajectories(branching, mean=True, fates=True)


def test_the_paths_of_a_rare_lineage_end_in_its_cells(study):
    """Two cells of the last sample are in cluster 22. Many others have a faint chance of it."""
    adata = study("eb_markers")
    table = mf.get.trajectories(adata, groupby="cell_type", groups="cluster_22", n_paths=200)
    assert (adata.obs["cell_type"][table["cell"]] == "cluster_22").all()


def test_paths_keep_to_one_arm_of_an_embedding_that_tears_neighbours_apart(drift):
    """Every other cell lies on an arm 10 away, so the mean of any neighbours is in empty space."""
    arms = 10.0 * (np.arange(drift.n_obs) % 2)
    drift.obsm["X_umap"] = np.c_[drift.obsm["X_pca"][:, 0], arms]
    for mean in (False, True):
        heights = mf.get.trajectories(drift, basis="umap", n_paths=50, mean=mean)["umap_2"]
        assert (np.minimum(heights, 10 - heights) < 1).mean() > 0.9


def test_paths_are_solid_only_among_the_cells():
    days = np.repeat([0, 1], 200)
    points = np.random.default_rng(0).normal(0, 0.3, (400, 2)) + days[:, None] * [10, 0]
    ax = mf.pl.trajectories(quick_fit(cells(points, days)), show=False)
    ((dotted,), (solid,)) = dotted_and_solid(ax)
    distances = KDTree(points).query
    assert distances(np.concatenate(dotted.get_segments()))[0].max() > 3
    assert distances(np.concatenate(solid.get_segments()))[0].max() < 0.5
    assert len(solid.get_segments()) >= 2 * len(dotted.get_segments())
