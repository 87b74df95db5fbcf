"""The geodesic autoencoder (Section 3.1, Algorithm 2), and the space that it gives the flow."""

from __future__ import annotations

import numpy as np
import torch
from torch import nn

from .._options import Geometry
from .._utils.arrays import Array, at_most, chunks
from .._utils.tensors import array, normal_like, one_thread, tensor
from .._utils.threads import in_threads
from .geodesic import geodesic
from .networks import History, Losses, mlp, optimise

_STEPS_PER_BATCH = 30
"""Steps. A batch's geodesic costs about as much as these, so it is reused. The paper has 1."""


class Scaler(nn.Module):
    """Centres points and divides all coordinates by one factor.

    A factor for each coordinate would inflate the noise in the minor components.
    """

    centre: torch.Tensor
    scale: torch.Tensor

    def __init__(self, n_dims: int) -> None:
        super().__init__()
        self.register_buffer("centre", tensor(np.zeros(n_dims)))
        self.register_buffer("scale", tensor(np.ones(())))

    def fit(self, points: torch.Tensor) -> None:
        self.centre.copy_(points.mean(dim=0))
        self.scale.fill_(points.double().var(dim=0).mean().sqrt().item() or 1.0)

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        return (points - self.centre) / self.scale

    def inverse(self, scaled: torch.Tensor) -> torch.Tensor:
        return scaled * self.scale + self.centre


class Autoencoder(nn.Module):
    """The encoder φ, after which straight distances follow the geodesic, and the decoder φ⁻¹."""

    axes: torch.Tensor

    def __init__(self, n_dims: int, geometry: Geometry, rng: np.random.Generator) -> None:
        super().__init__()
        sizes = [n_dims, *geometry.hidden, geometry.n_latent]
        self.geometry = geometry
        self.inputs = Scaler(n_dims)
        self.outputs = Scaler(geometry.n_latent)
        self.register_buffer("axes", tensor(np.eye(geometry.n_latent)))
        self.encoder = mlp(sizes, geometry.activation, rng)
        self.decoder = mlp(sizes[::-1], geometry.activation, rng)

    def encode(self, points: torch.Tensor) -> torch.Tensor:
        """Return φ(x), scaled to coordinates of unit variance on average."""
        return self.outputs(self.encoder(self.inputs(points)) @ self.axes)

    def decode(self, latent: torch.Tensor) -> torch.Tensor:
        """Return φ⁻¹(z)."""
        return self.inputs.inverse(self.decoder(self.outputs.inverse(latent) @ self.axes.T))

    def embed(self, points: Array) -> Array:
        """Encode any number of points."""
        embedding = np.empty((len(points), self.geometry.n_latent), dtype=np.float32)

        def fill(rows: slice) -> None:
            embedding[rows] = array(self.encode(tensor(points[rows], self.axes.device)))

        with one_thread():
            in_threads(fill, chunks(len(points), 4096))
        return embedding

    def fit(
        self, points: Array, strata: list[Array], rng: np.random.Generator, history: History
    ) -> None:
        """Train by Algorithm 2, and then freeze the weights.

            L = mean (‖φ(x̃ᵢ) − φ(x̃ⱼ)‖ − G(i, j))²,    L_r = mean (φ⁻¹(φ(x̃)) − x)² / 2

        x̃ is x with Gaussian noise. Unlike in the paper, G is scaled to a mean of 1, L_r is squared,
        the learning rate is annealed, and a batch holds equally many cells of each of the `strata`,
        such as the times.
        """
        geometry = self.geometry
        device = self.axes.device
        per_stratum = max(geometry.batch_size // len(strata), 2)
        batches = [
            points[np.concatenate([at_most(cells, per_stratum, rng) for cells in strata])]
            for _ in range(-(-geometry.steps // _STEPS_PER_BATCH))
        ]
        geodesics = [geodesic(batch, geometry, torch.float32).to(device) for batch in batches]
        mean_geodesic = torch.cat(geodesics).mean().item() or 1.0
        pooled = tensor(np.concatenate(batches), device)
        self.inputs.fit(pooled)
        inputs = [self.inputs(tensor(batch, device)) for batch in batches]
        noise = geometry.noise / points.shape[1] ** 0.5

        def losses(step: int) -> Losses:
            x = inputs[step % len(inputs)]
            target = geodesics[step % len(inputs)] / mean_geodesic
            latent = self.encoder(x + noise * normal_like(x, rng))
            return {
                "geodesic": (torch.pdist(latent) - target).square().mean(),
                "reconstruction": (self.decoder(latent) - x).square().mean() / 2,
            }

        optimise(self, losses, "autoencoder", geometry.steps, geometry.learning_rate, history)
        self.requires_grad_(False)
        # Turn the embedding to its principal axes, so that the first two are worth drawing.
        latent = array(self.encoder(self.inputs(pooled)))
        axes = np.linalg.eigh(np.atleast_2d(np.cov(latent.T)))[1][:, ::-1]
        self.axes.copy_(tensor(axes, device))
        self.outputs.fit(tensor(latent, device) @ self.axes)


class Space(nn.Module):
    """Where the flow runs, and where its losses are measured.

    With `Geometry(space="latent")` both happen in the embedding, as under "use GAE" in Algorithm 1.
    Otherwise the flow runs in the scaled representation, and the encoder serves the losses only.
    """

    def __init__(self, n_dims: int, geometry: Geometry | None, rng: np.random.Generator) -> None:
        super().__init__()
        self.geometry = geometry
        self.scaler = Scaler(n_dims)
        self.autoencoder = None if geometry is None else Autoencoder(n_dims, geometry, rng)
        self.is_latent = geometry is not None and geometry.space == "latent"
        self.n_dims = n_dims
        self.n_state = geometry.n_latent if geometry and self.is_latent else n_dims

    def encode(self, points: torch.Tensor) -> torch.Tensor:
        """Return the (..., n_state) states of (..., n_dims) points."""
        if self.autoencoder and self.is_latent:
            return self.autoencoder.encode(points)
        return self.scaler(points)

    def decode(self, state: torch.Tensor) -> torch.Tensor:
        """Return the points of some states."""
        if self.autoencoder and self.is_latent:
            return self.autoencoder.decode(state)
        return self.scaler.inverse(state)

    def loss_coordinates(self, state: torch.Tensor) -> torch.Tensor:
        """Return coordinates whose straight distances are the cost of transport.

            d² = (1 − w) ‖x − y‖² + w (n_state / n_latent) ‖φ(x) − φ(y)‖²

        w is `Geometry.weight`, which the paper has at 1.
        """
        if self.autoencoder is None or self.is_latent:
            return state
        latent = self.autoencoder.encode(self.scaler.inverse(state))
        weight = self.autoencoder.geometry.weight
        stretch = (weight * state.shape[-1] / latent.shape[-1]) ** 0.5
        return torch.cat([state * (1 - weight) ** 0.5, latent * stretch], dim=-1)
