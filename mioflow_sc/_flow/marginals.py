"""The paper's training: move cells with the solver, and compare them with those observed."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import torch

from .._mioflow import losses
from .._mioflow.networks import DivergedError, Losses
from .._mioflow.ode import solve
from .._options import Training
from .._transport.transport import Transport
from .._utils.arrays import Array, draw
from .._utils.tensors import CPU, tensor
from .matching import Intervals
from .model import Flow


@dataclass(frozen=True)
class Marginals:
    """The transport loss and its companions, on a fresh sample at each step."""

    flow: Flow
    points: Array
    transports: list[Transport]
    intervals: Intervals
    training: Training
    rng: np.random.Generator

    def local_losses(self, step: int) -> Losses:
        """Move every time point to the next, all in one solver call."""
        samples, components = self._samples()
        sources = self.flow.field.augment(torch.cat([sample[:-1] for sample in samples]))
        moved, gains, energy = self._advance(sources, torch.arange(len(sources), device=CPU))
        return self._compare(moved, gains, energy, samples, components)

    def global_losses(self, step: int) -> Losses:
        """Move the first time point through all the others."""
        samples, components = self._samples()
        states, gains, energies = [], [], []
        firsts = accumulate((len(sample) - 1 for sample in samples), initial=0)
        for sample, first in zip(samples, firsts, strict=False):
            state = self.flow.field.augment(sample[:1])
            total = torch.zeros_like(state[..., 0])
            for leg in range(first, first + len(sample) - 1):
                state, gain, energy = self._advance(state, torch.tensor([leg], device=CPU))
                total = total + gain
                states.append(state)
                gains.append(total)
                energies.append(energy)
        return self._compare(
            torch.cat(states), torch.cat(gains), torch.stack(energies).mean(), samples, components
        )

    def _samples(self) -> tuple[list[torch.Tensor], list[Array]]:
        """Return each course's times × cells × dimensions, and the components at each leg's end."""
        size, device = self.training.batch_size, self.intervals.start.device
        samples, components = [], []
        for transport in self.transports:
            drawn = [
                (c, draw(np.arange(len(c.cells)), size, self.rng)) for c in transport.metacells
            ]
            cells = np.stack([own.cells[rows] for own, rows in drawn])
            samples.append(self.flow.space.enter(tensor(self.points[cells], device)))
            components += [own.components[own.labels[rows]] for own, rows in drawn[1:]]
        return samples, components

    def _advance(
        self, states: torch.Tensor, which: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Take legs × cells × dimensions to the ends of their legs."""
        field, intervals = self.flow.field, self.intervals[which.repeat_interleave(states.shape[1])]
        where = (intervals.start, intervals.end, intervals.condition)
        steps = field.dynamics.solver_steps
        path = solve(field, states.flatten(0, 1), *where, steps=steps, rng=self.rng)
        with torch.no_grad():
            gain = self.flow.gain(path, *where, intervals.duration)
        energy = losses.kinetic_energy(path[..., : field.n_dims], intervals.end - intervals.start)
        return path[-1].view_as(states), gain.view(states.shape[:2]), energy

    def _compare(
        self,
        moved: torch.Tensor,
        gains: torch.Tensor,
        energy: torch.Tensor,
        samples: list[torch.Tensor],
        components: list[Array],
    ) -> Losses:
        training, space = self.training, self.flow.space
        predicted = space.measure(moved[..., : space.n_state])
        observed = space.measure(torch.cat([sample[1:] for sample in samples]))
        all_distances = torch.cdist(predicted, observed)
        if not all_distances.square().isfinite().all():
            raise DivergedError("Training")
        terms: dict[str, list[torch.Tensor]] = {"transport": [], "spread": [], "density": []}
        for cells, distances, gain, own in zip(
            predicted, all_distances, gains, components, strict=True
        ):
            masses = None if self.flow.growth is None else gain.softmax(dim=0)
            # Without a warm start, this loss alone must bring each component its share.
            received = (
                losses.as_served(distances, masses, own) if training.warm_start_steps else None
            )
            terms["transport"].append(losses.transport(distances, masses, received))
            if training.spread_weight:
                spread = losses.spread(distances, cells, masses, received)
                terms["spread"].append(training.spread_weight * spread)
            if training.density_weight:
                density = losses.density(distances, training.density_knn, training.density_margin)
                terms["density"].append(training.density_weight * density)
        if training.energy_weight:
            terms["energy"] = [training.energy_weight * energy]
        return {name: torch.stack(values).mean() for name, values in terms.items() if values}
