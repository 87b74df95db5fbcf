"""What each option of the autoencoder does. Those of the kernel are in test_geodesic."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist

import mioflow_sc as mf
from helpers import at, cells, drifting, moved, quick_fit
from mioflow_sc._mioflow import autoencoder
from mioflow_sc._mioflow.networks import History

POINTS = np.random.default_rng(0).normal(size=(120, 3)).astype(np.float32)


def learned(**options):
    geometry, rng = mf.Geometry(**{"batch_size": 60} | options), np.random.default_rng(0)
    model, history = autoencoder.Autoencoder(3, geometry, rng), History()
    model.fit(POINTS, [np.arange(len(POINTS))], rng, history)
    return model, np.array([losses["geodesic"] for _, losses in history.steps])


def test_sizes_set_the_layers():
    model, losses = learned(hidden=(7, 5), n_latent=2, steps=4)
    assert [tuple(w.shape) for w in model.encoder.parameters()][::2] == [(7, 3), (5, 7), (2, 5)]
    assert model.embed(POINTS).shape == (120, 2)
    assert len(losses) == 4


def test_batch_size_is_that_of_the_geodesic(monkeypatch):
    sizes, geodesic = [], autoencoder.geodesic
    monkeypatch.setattr(
        autoencoder, "geodesic", lambda x, *rest: sizes.append(len(x)) or geodesic(x, *rest)
    )
    learned(batch_size=17, steps=2)
    assert sizes == [17]


def test_learning_rate_sets_the_progress():
    assert (
        learned(steps=60)[1][-5:].mean() < learned(steps=60, learning_rate=1e-5)[1][-5:].mean() / 3
    )


def test_tanh_bounds_the_embedding_and_relu_does_not():
    def reach(activation):
        return np.abs(learned(activation=activation, steps=5)[0].embed(1e4 * POINTS)).max()

    assert reach("tanh") < 100 < reach("relu")


def test_noise_teaches_to_denoise():
    noisy = torch.tensor(POINTS + np.random.default_rng(1).normal(0, 1, POINTS.shape)).float()

    def error(noise):
        model = learned(noise=noise)[0]
        return (model.decode(model.encode(noisy)) - torch.tensor(POINTS)).square().mean()

    assert error(3**0.5) < 0.8 * error(0)


def test_weight_is_the_embeddings_share_of_the_distance():
    from mioflow_sc._store.fit import Fit

    def measured(weight):
        adata = quick_fit(drifting(), geometry=mf.Geometry(weight=weight, steps=5, n_latent=3))
        space = Fit(adata, "mioflow").flow.space
        return adata, pdist(space.loss_coordinates(space.encode(torch.tensor(adata.obsm["X_pca"]))))

    for weight, key in ((0, "X_pca"), (1, "X_gae")):
        adata, distances = measured(weight)
        assert np.corrcoef(distances, pdist(adata.obsm[key]))[0, 1] > 0.9999


def test_a_flow_in_the_embedding_keeps_what_the_decoder_loses():
    adata = quick_fit(drifting(), geometry=mf.Geometry(space="latent", n_latent=1))
    assert adata.uns["mioflow"]["model"]["weights"]["field.drift.first.weight"].shape[1] == 2
    end = moved(adata, 0, 3)
    assert end[:, 0].mean() == pytest.approx(3, abs=0.3)
    assert np.corrcoef(end[:, 1], at(adata, 0)[:, 1])[0, 1] > 0.8


def test_without_a_geometry_plain_paths_cut_across_a_curved_manifold():
    rng, days = np.random.default_rng(0), np.repeat([0, 1, 2], 200)
    angle = 0.75 * np.pi * (days + rng.normal(0, 0.25, len(days))).clip(0, 2)
    adata = cells(np.c_[np.cos(angle), np.sin(angle)] + rng.normal(0, 0.03, (len(days), 2)), days)

    def gap(geometry):
        mf.tl.fit(adata, "day", geometry=geometry, dynamics=mf.Dynamics(anchored=False))
        return np.abs(np.linalg.norm(adata.uns["mioflow"]["trajectories"], axis=2) - 1).mean()

    assert gap(mf.Geometry()) < 0.4 * gap(None)
    assert "X_gae" not in adata.obsm
