"""A stochastic gene network that branches, whose paths, fates and growth are known.

Two deciding genes repress each other once a signal has risen, and noise settles which wins. A stem
gene fades, a transient one rises and falls, and each branch has a late programme. Every observed
gene follows one of these regulators or none, and is counted with overdispersed noise.

Data that are generated, and need no download.

A simulated tree of cell types, whose lineages are known.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.special import expit

from .._utils.arrays import Array, Seed

DAYS = np.array([0.0, 1.0, 2.0, 3.5, 5.0, 7.0])
STEP = 0.05
FATES = ("A", "B")

REGULATORS = ("A", "B", "lateA", "lateB", "stem", "pulse", "response", "constant")
_N_TARGETS = (25, 25, 15, 15, 25, 20, 15, 60)
PROGRAMMES = np.repeat(np.arange(len(REGULATORS)), _N_TARGETS)
"""The regulator of each gene. The first genes of A and B are the deciding genes themselves."""
GENES = [
    f"sim_{name}_{'decider' if name in FATES and i == 0 else f'{i:02}'}"
    for name, n in zip(REGULATORS, _N_TARGETS, strict=True)
    for i in range(n)
]

_NOISE = 0.08
_INHERITED = 0.9
"""The share of the variance of that noise that sisters have in common."""
_N_STEPS = round(DAYS[-1] / STEP)
_DISPERSION = 0.05
_SPACING = 0.01
"""Of the grid on which the true fates are solved."""


@dataclass(frozen=True)
class Network:
    """The network, under an optional intervention."""

    advantage: float = 0.0
    """By how much faster, per day, cells grow once they have decided for A."""
    treated: bool = False
    """Switches on the response genes, and nothing else."""
    knockout: str | None = None
    """The deciding gene, "A" or "B", that is not made."""

    def _toggle(self, a: Array, b: Array, day: float) -> tuple[Array, Array]:
        signal = expit(2 * (day - 1))
        made_a, made_b = (
            (self.knockout != name) * (0.3 + signal * (1.5 * expit(5 * lead) - 0.25))
            for name, lead in zip(FATES, (a - b, b - a), strict=True)
        )
        return 0.5 * (made_a - a), 0.5 * (made_b - b)

    def growth(self, state: Array) -> Array:
        """Return the growth rate per day."""
        return np.asarray(self.advantage * expit(10 * (state[..., 0] - state[..., 1] - 0.4)))

    def paths(
        self, n_cells: int, rng: np.random.Generator, n_founders: int = 0
    ) -> tuple[Array, Array]:
        """Return steps × cells × regulators, and the mass that each cell has reached.

        With founders, cells whose places are equal modulo their number start from one state, and
        share most of their noise. Each path by itself is as likely as without.
        """
        states = np.zeros((_N_STEPS + 1, n_cells, len(REGULATORS)), dtype=np.float32)
        states[0, :, :2] = np.abs(rng.normal(0.3, 0.12, (n_cells, 2)))
        states[0, :, :2] *= [self.knockout != name for name in FATES]
        states[0, :, 4] = rng.normal(1.5, 0.1, n_cells)
        states[0, :, 7] = 0.5
        founders = np.arange(n_cells) % (n_founders or n_cells)
        states[0] = states[0, founders]
        for step in range(_N_STEPS):
            day, (a, b, late_a, late_b, stem, pulse, response, _) = step * STEP, states[step].T
            drift = [
                *self._toggle(a, b, day),
                0.6 * (1.5 * expit(10 * (a - b - 0.8)) - late_a),
                0.6 * (1.5 * expit(10 * (b - a - 0.8)) - late_b),
                -0.45 * stem,
                1.2 * np.exp(-((day - 1.3) ** 2) / 2) - 0.6 * pulse,
                0.5 * (1.5 * self.treated - response),
                np.zeros(n_cells),
            ]
            scales = np.array([_NOISE, _NOISE, 0, 0, _NOISE / 2, _NOISE / 2, 0, 0]) * STEP**0.5
            kicks = scales * rng.standard_normal(states[step].shape)
            if n_founders:
                common = scales * rng.standard_normal((n_founders, len(scales)))[founders]
                kicks = _INHERITED**0.5 * common + (1 - _INHERITED) ** 0.5 * kicks
            states[step + 1] = np.abs(states[step] + STEP * np.transpose(drift) + kicks)
        rates = self.growth(states)
        return states, np.exp(STEP * (np.cumsum(rates, axis=0) - rates))

    def chance_of_a(self, states: Array, steps: Array) -> Array:
        """Return the probability that the path of each state, at its step, ends as A."""
        result = np.empty(len(states))
        for step, chance in _chances_of_a(self.knockout, frozenset(steps.tolist())).items():
            places = states[steps == step, :2].T / _SPACING
            result[steps == step] = map_coordinates(chance, places, order=1, mode="nearest")
        return result.clip(0, 1)


@cache
def _chances_of_a(knockout: str | None, steps: frozenset[int]) -> dict[int, Array]:
    """Solve the backward equation of the two deciding genes on a grid, for some steps."""
    network = Network(knockout=knockout)
    a, b = np.meshgrid(*2 * [np.arange(0, 2.2, _SPACING)], indexing="ij")
    chances = {_N_STEPS: (chance := (np.sign(a - b) + 1) / 2)}
    for step in reversed(range(_N_STEPS)):
        moved = np.array([a, b]) + STEP * np.array(network._toggle(a, b, step * STEP))
        blurred = gaussian_filter(chance, _NOISE * STEP**0.5 / _SPACING, mode="mirror")
        chance = map_coordinates(blurred, moved / _SPACING, order=1, mode="nearest")
        if step in steps:
            chances[step] = chance
    return chances


def count(states: Array, rng: np.random.Generator) -> Array:
    """Sequence cells: gamma-Poisson counts at a depth that varies from cell to cell."""
    genome = np.random.default_rng(0)  # The same genes for every sample.
    basal, gain = genome.lognormal([[-0.5], [2.5]], 0.4, (2, len(GENES)))
    deciders = [GENES.index(f"sim_{name}_decider") for name in FATES]
    basal[deciders], gain[deciders] = 0, 40
    means = (basal + gain * states[:, PROGRAMMES]) * rng.lognormal(0, 0.25, (len(states), 1))
    return np.asarray(rng.poisson(rng.gamma(1 / _DISPERSION, means * _DISPERSION)))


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
