"""Simulated experiments with replicates, in which the true mean of every gene is known.

The cells are those of a landscape, and their genes are counted from where they are.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from benchmarks.simulations.wells import Landscape

DESIGNS = ("paired", "unpaired", "new at each time")
"""A replicate has all times of both arms, all times of one arm, or one sample."""
ARMS = ("control", "treated")
_POPULATION = 20_000
_LANDSCAPE = Landscape(days=(0, 1, 2, 3, 5))


@dataclass(frozen=True)
class Experiment:
    """Effects are in natural logarithms of a gene's rate."""

    design: str = "paired"
    n_replicates: int = 3
    n_cells: int = 80
    """In each sample."""
    n_genes: int = 500
    changed: float = 0.0
    """The share of genes that the treatment changes, each with a shape of its own."""
    effect: float = 0.7
    offset: float = 0.2
    """The spread of replicates. Each gene has its own multiple of this and the next two."""
    drift: float = 0.1
    """The spread of the slopes of one replicate's arms, over the whole course."""
    noise: float = 0.1
    """The spread of single samples."""
    level: float = 0.5
    """The mean of the genes' logarithms."""
    counts: bool = True
    """If false, values are the logarithms themselves with normal noise."""
    arms: tuple[str, ...] = ARMS
    landscape: Landscape = _LANDSCAPE

    def genes(self) -> pd.DataFrame:
        """Return what each gene follows: `time`, the `fate`, a `response`, or none of them."""
        rng, n = np.random.default_rng(0), self.n_genes

        def some(share: float, size: float) -> np.ndarray:
            return size * rng.choice([-1, 1], n) * (rng.permutation(n) < share * n)

        columns = {"level": rng.normal(self.level, 1, n), "spread": rng.lognormal(0, 0.4, n)}
        columns |= {"time": some(0.4, 1.5) * rng.uniform(0.3, 1, n), "fate": some(0.2, 0.9)}
        columns |= {"response": some(self.changed, self.effect), "onset": rng.uniform(0.1, 0.8, n)}
        return pd.DataFrame(columns | {"shape": rng.integers(3, size=n)}).rename(index="g{}".format)

    def _logs(self, states: np.ndarray, day: float, arm: str) -> np.ndarray:
        genes, end = self.genes(), self.landscape.days[-1]
        level, time, fate, response, onset, shape = (
            genes[name].to_numpy()
            for name in ("level", "time", "fate", "response", "onset", "shape")
        )
        since = day / end - onset
        shapes = [expit(25 * since), (since / (1 - onset)).clip(0), np.exp(-((since / 0.2) ** 2))]
        logs = level + time * np.sin(2 * states[:, :1] / end) + fate * states[:, 1:2]
        return logs + (arm == ARMS[1]) * response * np.choose(shape, shapes)

    def _measured(self, logs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if not self.counts:
            return logs + rng.normal(0, 0.6, logs.shape)
        return np.log1p(rng.poisson(np.exp(logs) * rng.gamma(5, 0.2, logs.shape)))

    def _states(self, n: int, day: float, rng: np.random.Generator) -> np.ndarray:
        land = self.landscape
        return land.run(rng.normal(0, [land.pace, land.bias, land.bias], (n, 3)), day, rng)[0]

    def sample(self, seed: int) -> ad.AnnData:
        """Return log values, with `day`, `arm`, `replicate` and `cell_type`."""
        rng, genes, days = np.random.default_rng(seed), self.genes(), self.landscape.days
        effects: dict[object, np.ndarray] = {}

        def effect(name: object, size: float) -> np.ndarray:
            drawn = size * genes["spread"].to_numpy() * rng.standard_normal(len(genes))
            return effects.setdefault(name, drawn)

        values, obs = [], []
        for arm, day, number in product(self.arms, days, range(self.n_replicates)):
            name = "_".join(map(str, [number, arm, day][: DESIGNS.index(self.design) + 1]))
            states = self._states(self.n_cells, day, rng)
            logs = self._logs(states, day, arm) + effect(name, self.offset)
            logs += effect((name, arm), self.drift) * day / days[-1]
            values.append(self._measured(logs + effect((name, arm, day), self.noise), rng))
            decided = (np.abs(states[:, 1]) > 0.7) | (day == days[-1])
            types = np.where(decided, np.where(states[:, 1] > 0, "A", "B"), "progenitor")
            obs.append(
                pd.DataFrame({"day": day, "arm": arm, "replicate": name, "cell_type": types})
            )
        matrix = np.concatenate(values, dtype=np.float32)
        cells = pd.concat(obs, ignore_index=True).rename(index="c{}".format)
        return ad.AnnData(sparse.csr_matrix(matrix) if self.counts else matrix, cells, genes)

    def truth(self, day: float, arm: str = ARMS[0], n_cells: int = _POPULATION) -> pd.DataFrame:
        """Return the genes' means over endless replicates, in "all" cells and in each lineage."""
        rng, end = np.random.default_rng(0), self.landscape.days[-1]
        states = self._states(n_cells, day, rng)
        fates = self.landscape.run(states, end - day, rng)[0][:, 1] > 0
        spread = np.linalg.norm([self.offset, self.drift * day / end, self.noise])
        logs = self._logs(states, day, arm)
        logs += spread * self.genes()["spread"].to_numpy() * rng.standard_normal(logs.shape)
        values = self._measured(logs, rng)
        means = {"all": values.mean(0), "A": values[fates].mean(0), "B": values[~fates].mean(0)}
        return pd.DataFrame(means, self.genes().index)


EXPERIMENTS = {
    "counts": Experiment(),
    "offsets alone": Experiment(offset=0.3, drift=0, noise=0, level=1.5),
    "normal values": Experiment(counts=False, offset=0.15, drift=0.2, noise=0.15),
}
KEPT_ASIDE = {
    "sparse, noisy": replace(
        Experiment(level=-1, offset=0.35, drift=0.3, noise=0.05, effect=1.3, n_cells=150),
        landscape=Landscape(days=(0, 1.5, 3, 6), noise=0.25, tilt=0.08),
    ),
}
"""No setting was chosen on this."""
