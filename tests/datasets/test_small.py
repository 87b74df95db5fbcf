"""The small studies, the simulated gene network and the petal."""

import shutil

import numpy as np
import pandas as pd
import pytest

import mioflow_sc as mf
from helpers import contents, real, shared
from mioflow_sc._anndata.tiles import dense
from mioflow_sc.datasets import _studies
from mioflow_sc.datasets._simulations import STEP, Network


@pytest.fixture
def seeded(server, monkeypatch, tmp_path):
    """Fill the cache, and fail if a loader still asks the server."""
    shutil.copytree(shared("data", "downloads"), tmp_path / "cache")
    monkeypatch.setattr(_studies, "_GITHUB", server.url)
    yield
    assert server.requests == 0


@pytest.mark.usefixtures("seeded")
@pytest.mark.parametrize(
    "name",
    ["chu2016", "dusp1", "kouno2013", "packer2019", "semrau2017", "termeg2025", "worm_sampled"],
)
def test_studies_with_genes_load_from_the_cache(name, tmp_path):
    loaded = getattr(mf.datasets, name)()
    expected = real(name)
    np.testing.assert_allclose(dense(loaded.X), dense(expected.X), rtol=1e-6)
    loaded.write_h5ad(tmp_path / "saved.h5ad")
    for column in loaded.obs.columns.drop(["lineage", "age"], errors="ignore"):
        np.testing.assert_equal(loaded.obs[column].tolist(), expected.obs[column].tolist())
    assert list(loaded.var_names) == list(expected.var_names)


@pytest.mark.usefixtures("seeded")
def test_embryoid_components_load_from_the_cache():
    loaded = mf.datasets.embryoid_body_pcs()
    expected = real("eb_pca5")
    np.testing.assert_allclose(loaded.obsm["X_pca"], expected.X, rtol=1e-6)
    assert loaded.obs["day"].tolist() == expected.obs["day"].tolist()


@pytest.mark.usefixtures("seeded")
def test_embryoid_markers_are_joined_to_their_layout_clusters_and_components(tmp_path):
    loaded = mf.datasets.embryoid_body_markers()
    expected = real("eb_markers")
    pd.testing.assert_frame_equal(loaded.to_df(), expected.to_df(), check_names=False)
    np.testing.assert_allclose(loaded.obsm["X_phate"], expected.obsm["X_phate"], atol=1e-5)
    np.testing.assert_allclose(loaded.obsm["X_pca"], expected.obsm["X_ref"], rtol=1e-6)
    for column in expected.obs:
        assert loaded.obs[column].astype(str).tolist() == expected.obs[column].astype(str).tolist()
    loaded.write_h5ad(tmp_path / "saved.h5ad")


def test_the_simulation_is_seeded_counts_with_made_up_names():
    adata = mf.datasets.simulated(n_cells=60, rng=1)
    assert contents(adata) == contents(mf.datasets.simulated(n_cells=60, rng=1))
    assert adata.var_names.str.startswith("sim_").all()
    assert (adata.X.data % 1 == 0).all()
    assert len(set(np.diff(adata.obs["day"].unique()))) > 1


def test_sisters_start_alike_and_share_their_fate_more_than_strangers():
    adata = mf.datasets.simulated(n_cells=1200, n_clones=30)
    obs = adata.obs.assign(a=adata.obsm["true_fates"]["A"])
    first, last = (obs[obs["day"] == day].groupby("clone", observed=True)["a"] for day in (0, 7))
    assert first.std().max() < 1e-6
    assert last.var().mean() < obs["a"][obs["day"] == 7].var() / 2


def test_true_fates_are_the_frequencies_of_the_simulated_ends():
    network = Network()
    step = round(1 / STEP)
    states = network.paths(4000, np.random.default_rng(0))[0]
    chances = network.chance_of_a(states[step], np.full(4000, step))
    for group in np.array_split(np.argsort(chances), 5):
        ended_in_a = states[-1, group, 0] > states[-1, group, 1]
        assert ended_in_a.mean() == pytest.approx(chances[group].mean(), abs=0.05)


def test_petal_opens_from_the_centre_like_the_papers():
    adata = mf.datasets.petal()
    radii = adata.obs.assign(r=np.linalg.norm(adata.X, axis=1)).groupby("time")["r"].mean()
    np.testing.assert_allclose(radii, [0.1, 0.3, 0.5, 0.7, 0.9], atol=0.02)
    x, y = adata.X[adata.obs["time"] > 2].T
    assert np.abs(np.hypot(x, y) - np.abs(np.cos(2 * np.arctan2(y, x)))).mean() < 0.1
