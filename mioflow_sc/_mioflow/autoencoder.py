"""The geodesic autoencoder, and the scaling of its input."""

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

_STEPS_PER_SAMPLE = 30
"""A sample's geodesic costs as much as many steps, so each sample is used this often."""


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

    def adapt(self, points: torch.Tensor) -> None:
        self.centre.copy_(points.mean(dim=0))
        self.scale.fill_(points.double().var(dim=0).mean().sqrt().item() or 1.0)

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        return (points - self.centre) / self.scale

    def undo(self, scaled: torch.Tensor) -> torch.Tensor:
        return scaled * self.scale + self.centre


class Autoencoder(nn.Module):
    """Maps points to a space whose straight distances follow the diffusion geodesic, and back."""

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
        """Return the embedding, scaled to coordinates of unit variance on average."""
        return self.outputs(self.encoder(self.inputs(points)) @ self.axes)

    def decode(self, latent: torch.Tensor) -> torch.Tensor:
        return self.inputs.undo(self.decoder(self.outputs.undo(latent) @ self.axes.T))

    def embed(self, points: Array) -> Array:
        """Encode any number of points."""
        embedding = np.empty((len(points), self.geometry.n_latent), dtype=np.float32)

        def fill(rows: slice) -> None:
            embedding[rows] = array(self.encode(tensor(points[rows], self.inputs.centre.device)))

        with one_thread():
            in_threads(fill, chunks(len(points), 4096))
        return embedding

    def learn(
        self, points: Array, strata: list[Array], rng: np.random.Generator, history: History
    ) -> None:
        """Train on samples that hold equally many cells of each stratum, then freeze."""
        geometry, device = self.geometry, self.inputs.centre.device
        share = max(geometry.batch_size // len(strata), 2)
        samples = [
            points[np.concatenate([at_most(cells, share, rng) for cells in strata])]
            for _ in range(-(-geometry.steps // _STEPS_PER_SAMPLE))
        ]
        targets = [geodesic(sample, geometry, torch.float32).to(device) for sample in samples]
        unit = torch.cat(targets).mean().item() or 1.0
        pooled = tensor(np.concatenate(samples), device)
        self.inputs.adapt(pooled)
        inputs = [self.inputs(tensor(sample, device)) for sample in samples]
        noise = geometry.noise / points.shape[1] ** 0.5

        def losses(step: int) -> Losses:
            x, target = inputs[step % len(inputs)], targets[step % len(inputs)]
            latent = self.encoder(x + noise * normal_like(x, rng))
            return {
                "geodesic": (torch.pdist(latent) - target / unit).square().mean(),
                "reconstruction": (self.decoder(latent) - x).square().mean() / 2,
            }

        optimise(
            self,
            losses,
            phase="autoencoder",
            steps=geometry.steps,
            rate=geometry.learning_rate,
            anneal=True,
            history=history,
        )
        self.requires_grad_(False)
        # Turn the embedding to its principal axes, so that the first two are worth drawing.
        latent = array(self.encoder(self.inputs(pooled)))
        axes = tensor(np.linalg.eigh(np.atleast_2d(np.cov(latent.T)))[1][:, ::-1], device)
        self.axes.copy_(axes)
        self.outputs.adapt(tensor(latent, device) @ axes)
