"""A simulated tree of cell types, whose lineages are known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array, Seed

_LAST_SPLIT = 0.75
"""The share of the time course by which all branches have parted."""
_SPEED = 30.0
"""How far a cell of ordinary speed travels over the whole course."""
_AHEAD = 0.025
"""Standard deviation of how far a cell is ahead of its sample, as a share of the course."""
_BASAL = 10.0
_TRUTH_TIMES = 10
"""True trends are given this often in each interval."""


@dataclass(frozen=True)
class _Tree:
    """Branches, parents first. Progress runs from 0 to 1, and a little beyond for some cells."""

    names: list[str]
    starts: Array
    ends: Array
    velocities: Array
    leads_to: Array
    """Branches × end types: whether the one is on the way to the other."""

    @classmethod
    def grow(cls, n_types: int, n_genes: int, rng: np.random.Generator) -> _Tree:
        types, digits = np.arange(n_types), len(str(n_types))
        branches, waiting = [], [(types, 0.0)]
        while waiting:
            below, start = waiting.pop(0)
            first, last = (f"{code + 1:0{digits}}" for code in below[[0, -1]])
            name, end = f"type_{first}", np.inf
            if len(below) > 1:
                name = f"progenitor_{first}-{last}"
                levels = np.log2(len(below)) + 0.3
                end = start + (_LAST_SPLIT - start) / levels * rng.uniform(0.6, 1.3)
                cut = round(len(below) * rng.uniform(0.3, 0.7))
                waiting += [(below[:cut], end), (below[cut:], end)]
            branches.append((name, start, end, np.isin(types, below)))
        names, starts, ends, leads_to = zip(*branches, strict=True)
        directions = rng.standard_normal((len(names), n_genes)) / n_genes**0.5
        velocities = _SPEED * rng.uniform(0.7, 1.3, (len(names), 1)) * directions
        return cls(list(names), np.array(starts), np.array(ends), velocities, np.array(leads_to))

    def place(self, types: Array, progress: Array) -> tuple[Array, Array]:
        """Return the mean expression of cells bound for these types, and their branches."""
        places = np.full((len(types), self.velocities.shape[1]), _BASAL)
        branches = np.zeros(len(types), dtype=int)
        for branch, (start, end) in enumerate(zip(self.starts, self.ends, strict=True)):
            cells = self.leads_to[branch, types] & (progress > start)
            places[cells] += np.outer(
                progress[cells].clip(max=end) - start, self.velocities[branch]
            )
            branches[cells] = branch
        return places, branches


def tree(
    *,
    n_cells: int = 6000,
    n_types: int = 8,
    n_times: int = 6,
    n_genes: int = 50,
    noise: float = 0.5,
    uneven: float = 0.0,
    rng: Seed = 0,
) -> AnnData:
    """Simulate progenitors that split again and again, into end types of unequal size.

    Each branch has its own direction, speed and length. Nothing in a cell foretells which side of a
    split it will take, and cells run a little ahead of their sample or behind it. The same `rng`
    gives the same tree for any `n_cells`, `n_times`, `noise` and `uneven`.

    Parameters
    ----------
    n_cells
        Cells in all, shared evenly among the days.
    n_types
        End types.
    n_times
        Samples, on days 0, 1, 2 and so on.
    n_genes
        Genes, which are the dimensions of the tree. Their values are like logarithms, not counts.
    noise
        Standard deviation of each gene around its branch. A cell travels about 30 in all.
    uneven
        How unevenly types are caught: each sample favours each branch by a random factor, whose
        logarithm has this standard deviation.
    rng
        Seed or generator.

    Returns
    -------
    Values in `X`, with `obs["day"]`, the branch as `obs["cell_type"]`, and the truth:

    `obs["true_type"]`
        The end type that each cell would have reached.
    `obs["true_time"]`
        How far each cell has come, in days.
    `obsm["true_fates"]`
        The probability of each end type, given the cell's branch.
    `uns["true_trends"]`
        The mean of each gene in each lineage, ten times a day: the columns `group` and `time`, and
        one for each gene.
    """
    if min(n_types, n_times, n_genes) < 2 or n_cells < n_times or min(noise, uneven) < 0:
        raise ValueError(
            "n_types, n_times and n_genes must be at least 2, n_cells at least n_times, and noise "
            "and uneven at least 0."
        )
    generator = np.random.default_rng(rng)
    grown, shares = _Tree.grow(n_types, n_genes, generator), generator.lognormal(0, 0.5, n_types)
    days, span = np.arange(n_cells) * n_times // n_cells, n_times - 1
    caught = []
    for day, n in enumerate(np.bincount(days)):
        branches = grown.place(np.arange(n_types), np.full(n_types, day / span))[1]
        chances = shares * generator.lognormal(0, uneven, len(grown.names))[branches]
        caught.append(generator.choice(n_types, n, p=chances / chances.sum()))
    types, progress = np.concatenate(caught), days / span + generator.normal(0, _AHEAD, n_cells)
    values, branches = grown.place(types, progress)
    values += generator.normal(0, noise, values.shape)

    ends = sorted(name for name in grown.names if name.startswith("type"))
    genes = [f"sim_gene_{i + 1}" for i in range(n_genes)]
    obs = pd.DataFrame(
        {
            "day": days.astype(float),
            "cell_type": pd.Categorical(np.array(grown.names)[branches]),
            "true_type": pd.Categorical.from_codes(types, ends),
            "true_time": progress.clip(0) * span,
        },
        index=[f"sim_cell_{i}" for i in range(n_cells)],
    )
    fates = grown.leads_to * shares / (grown.leads_to @ shares)[:, None]
    return AnnData(
        values.astype(np.float32),
        obs=obs,
        var=pd.DataFrame(index=genes),
        obsm={"true_fates": pd.DataFrame(fates[branches], obs.index, ends)},
        uns={"true_trends": _true_trends(grown, ends, genes, span)},
    )


def _true_trends(grown: _Tree, ends: list[str], genes: list[str], span: int) -> pd.DataFrame:
    """Average each lineage's places over how far its cells run ahead, by quadrature."""
    leads, weights = np.polynomial.hermite_e.hermegauss(31)
    days = np.arange(_TRUTH_TIMES * span + 1) / _TRUTH_TIMES
    types, days = np.repeat(np.arange(len(ends)), len(days)), np.tile(days, len(ends))
    places = [grown.place(types, days / span + _AHEAD * lead)[0] for lead in leads]
    means = pd.DataFrame(np.average(places, axis=0, weights=weights), columns=genes)
    labels = pd.DataFrame({"group": pd.Categorical.from_codes(types, ends), "time": days})
    return labels.join(means).rename(index=str)
