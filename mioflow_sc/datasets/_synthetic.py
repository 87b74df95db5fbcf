"""Data that are generated, and need no download."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.arrays import Seed
from ._network import DAYS, FATES, GENES, PROGRAMMES, REGULATORS, STEP, Network, count

_DECIDED = 0.8


def simulated(
    *,
    n_cells: int = 3000,
    growth: float = 0.0,
    treated: bool = False,
    n_clones: int = 0,
    rng: Seed = 0,
) -> AnnData:
    """Simulate raw counts of a differentiation in which progenitors become type A or type B.

    Two genes, `sim_A_decider` and `sim_B_decider`, repress each other, and noise settles which
    wins. The other 198 genes follow them (`sim_A_*`, `sim_B_*`), come on late in one branch
    (`sim_lateA_*`, `sim_lateB_*`), fade (`sim_stem_*`), rise and fall (`sim_pulse_*`), answer a
    treatment (`sim_response_*`) or stay as they are (`sim_constant_*`).

    Parameters
    ----------
    n_cells
        Cells in all, shared evenly among days 0, 1, 2, 3.5, 5 and 7.
    growth
        By how much faster, per day, cells grow once they have decided for A.
    treated
        Switch on the response genes from day 0.
    n_clones
        Let all cells descend from this many founders of day 0, named in `obs["clone"]`. Sisters
        start alike and share 90% of their noise, so a clone leans to a fate before its genes do.
    rng
        Seed or generator.

    Returns
    -------
    Sparse counts, with `obs["day"]`, `obs["cell_type"]` and `var["programme"]`, and the truth:

    `obsm["true_fates"]`
        The probability that each cell's path ends as A and as B.
    `obs["true_growth"]`
        Each cell's growth rate per day.
    """
    if n_cells < len(DAYS):
        raise ValueError(f"n_cells must be at least {len(DAYS)}, one for each day.")
    if n_clones < 0:
        raise ValueError(f"n_clones must be at least 0, not {n_clones}.")
    generator, network = np.random.default_rng(rng), Network(growth, treated)
    days = DAYS[np.arange(n_cells) * len(DAYS) // n_cells]
    steps = np.round(days / STEP).astype(int)
    paths, masses = network.paths(min(max(3 * n_cells, 2000), 30_000), generator, n_clones)
    chosen = [
        generator.choice(paths.shape[1], n, p=masses[step] / masses[step].sum(dtype=float))
        for step, n in zip(*np.unique(steps, return_counts=True), strict=True)
    ]
    states = paths[steps, np.concatenate(chosen)]
    lead = states[:, 0] - states[:, 1]
    decided = (np.abs(lead) > _DECIDED) | (days == DAYS[-1])
    types = np.where(decided, np.where(lead > 0, 1, 2), 0)
    obs = pd.DataFrame(
        {
            "day": days,
            "cell_type": pd.Categorical.from_codes(types, ["progenitor", *FATES]),
            "true_growth": network.growth(states),
        },
        index=[f"sim_cell_{i}" for i in range(n_cells)],
    )
    if n_clones:
        obs["clone"] = pd.Categorical([f"clone_{i}" for i in np.concatenate(chosen) % n_clones])
    var = pd.DataFrame(
        {"programme": pd.Categorical.from_codes(PROGRAMMES, REGULATORS)}, index=GENES
    )
    chance = network.chance_of_a(states, steps)
    fates = pd.DataFrame(np.c_[chance, 1 - chance], index=obs.index, columns=list(FATES))
    counts = sparse.csr_matrix(count(states, generator), dtype=np.float32)
    return AnnData(counts, obs=obs, var=var, obsm={"true_fates": fates})


def petal(*, n_cells: int = 800, rng: Seed = 0) -> AnnData:
    """Generate the paper's Petal: paths that leave the centre, split, and merge at four tips.

    Parameters
    ----------
    n_cells
        Points in all.
    rng
        Seed or generator.

    Returns
    -------
    Noisy points of the rose r = cos 2θ in `X`. `obs["time"]` runs from 1 at the centre to 5 at the
    tips. Fit it with `use_rep="X"`.
    """
    generator = np.random.default_rng(rng)
    progress = (np.arange(n_cells) + 0.5) / n_cells
    side, leaf = generator.choice([-1, 1], n_cells), generator.integers(4, size=n_cells)
    angle = leaf * np.pi / 2 + side * np.arccos(progress) / 2
    points = progress[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    points += generator.normal(0, 0.03, points.shape)
    obs = pd.DataFrame(
        {"time": np.ceil(5 * progress)}, index=[f"point_{i}" for i in range(n_cells)]
    )
    return AnnData(points.astype(np.float32), obs=obs, var=pd.DataFrame(index=["x", "y"]))
