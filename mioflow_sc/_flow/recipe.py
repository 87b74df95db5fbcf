"""The options of a fit, and the rule by which they grow with the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._options import Dynamics, Geometry, Training
from .._transport.transport import Transport

GROWTH_STEPS = 100
_BLOCK = 256
"""Cells per time point in the smallest plan."""
_PLANS = 6
_COMPONENTS = 4
"""The default network serves this many components."""
_CELLS_PER_COMPONENT = 64
"""Smaller components give a larger network nothing to learn from."""
_CELLS = 4096
"""The default training serves this many cells per time point."""
_LARGEST_SCALE = 16.0


@dataclass(frozen=True)
class Recipe:
    """All options of a fit that concern the mathematics."""

    geometry: Geometry | None
    dynamics: Dynamics
    training: Training
    growth: bool
    plan_size: int = _BLOCK
    n_plans: int = _PLANS
    """Transport plans per interval, each on a fresh sample."""

    def __post_init__(self) -> None:
        for name, kind in dict(geometry=Geometry, dynamics=Dynamics, training=Training).items():
            value = getattr(self, name)
            if not isinstance(value, kind) and (name, value) != ("geometry", None):
                raise TypeError(f"{name} must be an mf.{kind.__name__}(...), not {value!r}.")

    @property
    def forecasts(self) -> bool:
        """Whether motion fades past the samples. A flow that is trained as in the paper runs on."""
        return self.training.warm_start_steps > 0

    @property
    def n_steps(self) -> int:
        """How often training calls `History.on_step`."""
        training = self.training
        steps = training.warm_start_steps + training.local_steps + training.global_steps
        return steps + (self.geometry.steps if self.geometry else 0) + GROWTH_STEPS * self.growth

    def sized(self, transports: list[Transport]) -> Recipe:
        """Grow the plans, and the network and the warm start where they are at their defaults."""
        dynamics, training = self.dynamics, self.training
        if not (training.auto_scale and training.warm_start_steps):
            return self
        scale = _scale(transports)
        if training.warm_start_steps == Training.warm_start_steps:
            training = replace(training, warm_start_steps=round(scale * training.warm_start_steps))
        if dynamics.hidden == Dynamics.hidden:
            width = 16 * round(dynamics.hidden[0] * scale**0.5 / 16)
            dynamics = replace(dynamics, hidden=(width,) * (len(dynamics.hidden) + (scale >= 3)))
        return Recipe(self.geometry, dynamics, training, self.growth, _BLOCK * round(scale**0.5))


def _scale(transports: list[Transport]) -> float:
    """Return how many times the default effort the data call for."""
    samples = [sample for transport in transports for sample in transport.metacells]
    n_cells = np.mean([len(sample.cells) for sample in samples])
    n_components = min(
        max(sample.n_components for sample in samples), n_cells / _CELLS_PER_COMPONENT
    )
    scale = max(n_components / _COMPONENTS, 1) * max(n_cells / _CELLS, 1) ** 0.25
    return float(min(scale, _LARGEST_SCALE))
