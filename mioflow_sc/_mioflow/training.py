"""Algorithm 1: move cells with the solver, and compare them with those that were observed.

The loss is L = L_m + L_e + L_d of Section 3.2. Where the paper sums over times and cells, we take
means, so that the weights λ do not depend on their numbers. Three additions are ours: masses from
growth, `energy_distance` and `component_masses`. `paper_settings` switches the last two off.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from .._options import Training
from .._utils.arrays import Array, exact_plan
from .._utils.tensors import CPU, array, tensor
from .autoencoder import Space
from .networks import DivergedError, History, Losses, optimise
from .ode import Field, Intervals, solve


def marginal_loss(
    distances: torch.Tensor, masses: torch.Tensor | None, received: torch.Tensor | None = None
) -> torch.Tensor:
    """Return one time's term of L_m in Equation 6: W₂ = (min_π Σᵢⱼ πᵢⱼ dᵢⱼ²)^(1/2).

    `distances` are (n_predicted, n_observed), and `masses` and `received` weight those two sides.
    The gradient holds the optimal plan π fixed.
    """
    cost = distances.square()
    marginals = (None if side is None else array(side) for side in (masses, received))
    rows, columns, plan = exact_plan(array(cost), *marginals)
    return (cost[rows, columns] @ tensor(plan, cost.device) + 1e-12).sqrt()


def energy_loss(path: torch.Tensor, lengths: torch.Tensor) -> torch.Tensor:
    """Return L_e / λ_e of Equation 6: the mean of ∫ ‖f‖² dt ≈ Σ ‖Δx‖² / Δt over the paths.

    `path` is (steps + 1, n, n_state), at even times through intervals of (n, 1) `lengths`.
    """
    steps = len(path) - 1
    return (path.diff(dim=0).square().sum(dim=(0, 2)) * steps / lengths[:, 0]).mean()


def density_loss(distances: torch.Tensor, knn: int, margin: float) -> torch.Tensor:
    """Return L_d / λ_d: the mean of max(0, d − h) over each predicted cell's nearest observed."""
    nearest = distances.topk(min(knn, distances.shape[1]), largest=False).values
    return (nearest - margin).clamp(min=0).mean()


def energy_distance(
    distances: torch.Tensor,
    predicted: torch.Tensor,
    masses: torch.Tensor | None,
    received: torch.Tensor | None,
) -> torch.Tensor:
    """Return 2 E‖x − y‖ − E‖x − x′‖, for predicted cells x and x′ and observed cells y.

    That is the unbiased energy distance, less a term that is constant. On small batches L_m alone
    shrinks the predicted cloud, and the second term resists that.
    """
    across = distances.mean(dim=1) if received is None else distances @ received
    if masses is None:
        return 2 * across.mean() - torch.pdist(predicted).mean()
    within = masses @ torch.cdist(predicted, predicted) @ masses / (1 - masses @ masses + 1e-6)
    return 2 * masses @ across - within


def component_masses(
    distances: torch.Tensor, masses: torch.Tensor | None, components: Array
) -> torch.Tensor | None:
    """Return masses for the observed cells that give each component the prediction's share of it.

    A loss on these does not push cells from one component to another. None stands for equal masses.
    """
    if not np.ptp(components):
        return None
    reached = components[array(distances).argmin(axis=1)]
    totals = np.bincount(reached, None if masses is None else array(masses), components.max() + 1)
    shares = totals[components] / totals.sum() / np.bincount(components)[components]
    return tensor(shares, distances.device)


class Batch(NamedTuple):
    """The cells of one step."""

    states: list[torch.Tensor]
    """For each condition, (n_times, batch_size, n_state)."""
    components: list[Array]
    """For each interval, the component of each cell at its end."""


@dataclass(frozen=True)
class Trainer:
    """Trains a field by Algorithm 1, on a fresh batch at each step."""

    field: Field
    space: Space
    intervals: Intervals
    """Those between all neighbouring samples, one condition after another."""
    draw_batch: Callable[[], Batch]
    log_growth: Callable[[torch.Tensor, torch.Tensor], torch.Tensor] | None
    """With growth: the logarithm of the mass that paths gain in these rows of `intervals`."""
    training: Training
    rng: np.random.Generator

    def run(self, history: History) -> None:
        """Take the local steps, and then the global ones."""
        training = self.training
        for phase, losses, steps in (
            ("local", self._local_losses, training.local_steps),
            ("global", self._global_losses, training.global_steps),
        ):
            anneal = not training.as_in_paper
            optimise(
                self.field, losses, phase, steps, training.learning_rate, history, anneal=anneal
            )

    def _local_losses(self, step: int) -> Losses:
        """Move every time point to the next: X̂ₜ₊₁ = ψ(Xₜ, t + 1)."""
        batch = self.draw_batch()
        sources = self.field.augment(torch.cat([states[:-1] for states in batch.states]))
        moved, log_masses, energy = self._advance(sources, torch.arange(len(sources), device=CPU))
        return self._losses(moved, log_masses, energy, batch)

    def _global_losses(self, step: int) -> Losses:
        """Move the first time point through all the others: X̂₁, X̂₂, ... = ψ(X₀, {1, 2, ...})."""
        batch = self.draw_batch()
        moved: list[torch.Tensor] = []
        log_masses = []
        energies = []
        for states in batch.states:
            state = self.field.augment(states[:1])
            log_mass = torch.zeros_like(state[..., 0])
            for _ in states[1:]:
                state, gain, energy = self._advance(state, torch.tensor([len(moved)], device=CPU))
                log_mass = log_mass + gain
                moved.append(state)
                log_masses.append(log_mass)
                energies.append(energy)
        energy = torch.stack(energies).mean()
        return self._losses(torch.cat(moved), torch.cat(log_masses), energy, batch)

    def _advance(
        self, states: torch.Tensor, rows: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Take (len(rows), batch_size, n_state) states through those rows of `intervals`.

        Also return the logarithms of the masses that they gain, and their `energy_loss`.
        """
        rows = rows.repeat_interleave(states.shape[1])
        intervals = self.intervals[rows]
        steps = self.field.dynamics.solver_steps
        path = solve(self.field, states.flatten(0, 1), intervals, steps, self.rng)
        gains = torch.zeros_like(intervals.start)
        if self.log_growth is not None:
            with torch.no_grad():
                gains = self.log_growth(path, rows)
        energy = energy_loss(path[..., : self.space.n_state], intervals.length)
        return path[-1].view_as(states), gains.view(states.shape[:2]), energy

    def _losses(
        self, moved: torch.Tensor, log_masses: torch.Tensor, energy: torch.Tensor, batch: Batch
    ) -> Losses:
        """Compare the moved cells with the observed ones at the end of each interval."""
        training = self.training
        predicted = self.space.loss_coordinates(moved[..., : self.space.n_state])
        observed = self.space.loss_coordinates(torch.cat([states[1:] for states in batch.states]))
        all_distances = torch.cdist(predicted, observed)
        if not all_distances.square().isfinite().all():
            raise DivergedError("Training")
        terms = defaultdict(list)
        for cells, distances, log_mass, components in zip(
            predicted, all_distances, log_masses, batch.components, strict=True
        ):
            masses = None if self.log_growth is None else log_mass.softmax(dim=0)
            # In the paper this loss alone must bring each component its share. After a warm start
            # the couplings have settled that, and it would only undo their allowance for sampling.
            received = None
            if not training.as_in_paper:
                received = component_masses(distances, masses, components)
            terms["transport"].append(marginal_loss(distances, masses, received))
            if training.spread_weight:
                spread = energy_distance(distances, cells, masses, received)
                terms["spread"].append(training.spread_weight * spread)
            if training.density_weight:
                density = density_loss(distances, training.density_knn, training.density_margin)
                terms["density"].append(training.density_weight * density)
        if training.energy_weight:
            terms["energy"].append(training.energy_weight * energy)
        return {name: torch.stack(values).mean() for name, values in terms.items()}
