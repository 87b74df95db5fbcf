"""Simulated time courses, whose truth is known and which need no download.

`simulated` samples a gene network that branches, `tree` a tree of many cell types, and `petal` the
paper's toy data. The parameters of the network and of the tree are made up, and fitted to no data.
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
from .._utils.docs import doc_params

# The gene network.
DAYS = np.array([0.0, 1.0, 2.0, 3.5, 5.0, 7.0])
"""The days on which cells are sampled, unevenly spaced."""
STEP = 0.05
"""The time step of the simulation, in days."""
_N_EULER_STEPS = round(DAYS[-1] / STEP)
"""The steps from the first day to the last."""
_FATE_NAMES = ("A", "B")
"""The two end states. Each has a deciding gene of that name."""
_REGULATORS = ("A", "B", "lateA", "lateB", "stem", "pulse", "response", "constant")
"""The variables of a cell's state, in the order of its array."""
_N_TARGETS = (25, 25, 15, 15, 25, 20, 15, 60)
"""How many observed genes follow each regulator."""
_PROGRAMMES = np.repeat(np.arange(len(_REGULATORS)), _N_TARGETS)
"""The regulator of each gene."""
_GENE_NAMES = [
    f"sim_{name}_decider" if name in _FATE_NAMES and i == 0 else f"sim_{name}_{i:02}"
    for name, n in zip(_REGULATORS, _N_TARGETS, strict=True)
    for i in range(n)
]
"""The first genes of A and B are the deciding genes themselves."""
_DECIDER_NOISE = 0.08
"""Standard deviation of the noise that a deciding gene gathers in one day."""
_INHERITED_NOISE = 0.9
"""The share of the variance of the noise that the cells of a clone have in common."""
_DECIDING_LEAD = 0.8
"""How far one deciding gene must be ahead of the other for a cell to bear that fate's label."""
_COUNT_DISPERSION = 0.05
"""The φ of the counts, whose variance is μ + φ μ²."""
_FATE_GRID_SPACING = 0.01
"""The spacing of the grid on which the true fates are solved, in levels of the deciding genes."""

# The tree. A cell's progress is its time as a share of the time course.
_LAST_SPLIT = 0.75
"""The progress by which all branches have parted."""
_BRANCH_SPEED = 30.0
"""How far a cell of ordinary speed travels over the whole time course, in units of `X`."""
_AHEAD = 0.025
"""Standard deviation of how far a cell's progress is ahead of its sample's."""
_ROOT_EXPRESSION = 10.0
"""The mean of every gene at the root, in units of `X`."""
_TRUTHS_PER_DAY = 10
"""How often in each day the true trends are given."""


@dataclass(frozen=True)
class Network:
    """A stochastic gene network that branches, under an optional intervention.

    Two deciding genes repress each other once a signal has risen, and noise settles which wins. A
    stem gene fades, a transient one rises and falls, and each branch has a late programme.
    """

    advantage: float = 0.0
    """By how much faster, per day, cells grow once they have decided for A."""
    treated: bool = False
    """Switches on the response genes, and nothing else."""
    knockout: str | None = None
    """The deciding gene, "A" or "B", that is not made."""

    def decider_drift(self, a: Array, b: Array, day: float) -> tuple[Array, Array]:
        """Return da/dt and db/dt of the deciding genes, which depend on no other regulator.

        da/dt = (0.3 + s(t) (1.5 σ(5 (a − b)) − 0.25) − a) / 2, and likewise for b. σ is the
        logistic function, and s(t) = σ(2 (t − 1)) the signal.
        """
        signal = expit(2 * (day - 1))

        def production(name: str, lead: Array) -> Array:
            return (self.knockout != name) * (0.3 + signal * (1.5 * expit(5 * lead) - 0.25))

        return 0.5 * (production("A", a - b) - a), 0.5 * (production("B", b - a) - b)

    def growth(self, states: Array) -> Array:
        """Return the growth rate per day of states (..., n_regulators)."""
        return self.advantage * expit(10 * (states[..., 0] - states[..., 1] - 0.4))

    def paths(
        self, n_cells: int, rng: np.random.Generator, n_founders: int = 0
    ) -> tuple[Array, Array]:
        """Simulate cells by the Euler–Maruyama method.

        Returns their states, (n_steps + 1, n_cells, n_regulators), and the mass that each has
        reached by growth, (n_steps + 1, n_cells). With founders, cell i descends from founder
        i mod `n_founders`. The cells of a clone start from one state and share most of their noise,
        while each path by itself is as likely as without founders.
        """
        states = np.zeros((_N_EULER_STEPS + 1, n_cells, len(_REGULATORS)), dtype=np.float32)
        states[0, :, :2] = np.abs(rng.normal(0.3, 0.12, (n_cells, 2)))
        states[0, :, :2] *= [self.knockout != name for name in _FATE_NAMES]
        states[0, :, _REGULATORS.index("stem")] = rng.normal(1.5, 0.1, n_cells)
        states[0, :, _REGULATORS.index("constant")] = 0.5
        founders = np.arange(n_cells) % (n_founders or n_cells)
        states[0] = states[0, founders]
        scales = _DECIDER_NOISE * np.array([1, 1, 0, 0, 0.5, 0.5, 0, 0]) * STEP**0.5
        for step in range(_N_EULER_STEPS):
            day = step * STEP
            a, b, late_a, late_b, stem, pulse, response, _ = states[step].T
            drift = [
                *self.decider_drift(a, b, day),
                0.6 * (1.5 * expit(10 * (a - b - 0.8)) - late_a),
                0.6 * (1.5 * expit(10 * (b - a - 0.8)) - late_b),
                -0.45 * stem,
                1.2 * np.exp(-((day - 1.3) ** 2) / 2) - 0.6 * pulse,
                0.5 * (1.5 * self.treated - response),
                np.zeros(n_cells),
            ]
            noise = scales * rng.standard_normal(states[step].shape)
            if n_founders:
                inherited = scales * rng.standard_normal((n_founders, len(scales)))[founders]
                noise = _INHERITED_NOISE**0.5 * inherited + (1 - _INHERITED_NOISE) ** 0.5 * noise
            # Levels are reflected at zero.
            states[step + 1] = np.abs(states[step] + STEP * np.transpose(drift) + noise)
        rates = self.growth(states)
        return states, np.exp(STEP * (np.cumsum(rates, axis=0) - rates))

    def chance_of_a(self, states: Array, steps: Array) -> Array:
        """Return the probability that the path of each state, at its step, ends as A."""
        chances = np.empty(len(states))
        for step, grid in _solve_fates(self.knockout, frozenset(steps.tolist())).items():
            chances[steps == step] = _interpolate(grid, states[steps == step, :2].T)
        return chances.clip(0, 1)


@cache
def _solve_fates(knockout: str | None, steps: frozenset[int]) -> dict[int, Array]:
    """Return, for some steps, the probability of ending as A on a grid of the deciding genes.

    This is the backward equation p_k(x) = E[p_(k+1)(x + STEP drift(x) + noise)]. At the last step,
    p is 1 where a > b and 0 where a < b.
    """
    network = Network(knockout=knockout)
    levels = np.arange(0, 2.2, _FATE_GRID_SPACING)
    a, b = np.meshgrid(levels, levels, indexing="ij")
    grid = (np.sign(a - b) + 1) / 2
    grids = {_N_EULER_STEPS: grid}
    sigma = _DECIDER_NOISE * STEP**0.5 / _FATE_GRID_SPACING
    for step in reversed(range(_N_EULER_STEPS)):
        moved = np.array([a, b]) + STEP * np.array(network.decider_drift(a, b, step * STEP))
        # The mean over the noise is a Gaussian blur, mirrored because paths are reflected at zero.
        grid = _interpolate(gaussian_filter(grid, sigma, mode="mirror"), moved)
        if step in steps:
            grids[step] = grid
    return grids


def _interpolate(grid: Array, levels: Array) -> Array:
    """Read a grid of the deciding genes at their `levels`, (2, ...)."""
    return map_coordinates(grid, levels / _FATE_GRID_SPACING, order=1, mode="nearest")


def count(states: Array, rng: np.random.Generator) -> Array:
    """Return gamma-Poisson counts, (n_cells, n_genes), of states (n_cells, n_regulators).

    The mean is (basal + gain × the gene's regulator) × the cell's depth.
    """
    genome = np.random.default_rng(0)  # The same genes for every sample.
    basal, gain = genome.lognormal([[-0.5], [2.5]], 0.4, (2, len(_GENE_NAMES)))
    deciders = [_GENE_NAMES.index(f"sim_{name}_decider") for name in _FATE_NAMES]
    basal[deciders] = 0
    gain[deciders] = 40
    depths = rng.lognormal(0, 0.25, (len(states), 1))
    means = (basal + gain * states[:, _PROGRAMMES]) * depths
    return rng.poisson(rng.gamma(1 / _COUNT_DISPERSION, means * _COUNT_DISPERSION))


@doc_params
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
    %(rng)s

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
    generator = np.random.default_rng(rng)
    network = Network(growth, treated)
    days = DAYS[np.arange(n_cells) * len(DAYS) // n_cells]
    steps = np.round(days / STEP).astype(int)
    n_paths = min(max(3 * n_cells, 2000), 30_000)
    paths, masses = network.paths(n_paths, generator, n_clones)
    # Growth shows in the samples because each draws its cells in proportion to their mass.
    samples = [
        generator.choice(n_paths, n, p=masses[step] / masses[step].sum(dtype=float))
        for step, n in zip(*np.unique(steps, return_counts=True), strict=True)
    ]
    sampled = np.concatenate(samples)
    states = paths[steps, sampled]

    lead = states[:, 0] - states[:, 1]
    decided = (np.abs(lead) > _DECIDING_LEAD) | (days == DAYS[-1])
    type_codes = np.where(decided, np.where(lead > 0, 1, 2), 0)
    obs = pd.DataFrame(
        {
            "day": days,
            "cell_type": pd.Categorical.from_codes(type_codes, ["progenitor", *_FATE_NAMES]),
            "true_growth": network.growth(states),
        },
        index=[f"sim_cell_{i}" for i in range(n_cells)],
    )
    if n_clones:
        obs["clone"] = pd.Categorical([f"clone_{i}" for i in sampled % n_clones])
    programmes = pd.Categorical.from_codes(_PROGRAMMES, _REGULATORS)
    var = pd.DataFrame({"programme": programmes}, index=_GENE_NAMES)
    chance = network.chance_of_a(states, steps)
    fates = pd.DataFrame(np.c_[chance, 1 - chance], index=obs.index, columns=list(_FATE_NAMES))
    counts = sparse.csr_matrix(count(states, generator), dtype=np.float32)
    return AnnData(counts, obs=obs, var=var, obsm={"true_fates": fates})


@doc_params
def petal(*, n_cells: int = 800, rng: Seed = 0) -> AnnData:
    """Generate the paper's Petal: paths that leave the centre, split, and merge at four tips.

    Parameters
    ----------
    n_cells
        Points in all.
    %(rng)s

    Returns
    -------
    Noisy points of the rose r = cos 2θ in `X`. `obs["time"]` runs from 1 at the centre to 5 at the
    tips. Fit it with `use_rep="X"`.
    """
    generator = np.random.default_rng(rng)
    radii = (np.arange(n_cells) + 0.5) / n_cells
    sides = generator.choice([-1, 1], n_cells)
    leaves = generator.integers(4, size=n_cells)
    # r = cos 2θ has two solutions in each leaf, one on each side of its axis.
    angles = leaves * np.pi / 2 + sides * np.arccos(radii) / 2
    points = radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    points += generator.normal(0, 0.03, points.shape)
    obs = pd.DataFrame({"time": np.ceil(5 * radii)}).rename(index="point_{}".format)
    return AnnData(points.astype(np.float32), obs=obs, var=pd.DataFrame(index=["x", "y"]))


@dataclass(frozen=True)
class _Tree:
    """Straight branches in the space of genes, parents first.

    Progress runs from 0 to 1, and a little beyond for some cells.
    """

    names: list[str]
    starts: Array
    """(n_branches,): the progress at which each branch begins."""
    ends: Array
    """(n_branches,): the progress at which it splits, or infinity for an end type."""
    velocities: Array
    """(n_branches, n_genes): the change of expression per unit of progress."""
    leads_to: Array
    """(n_branches, n_types): whether a branch is on the way to an end type."""

    @classmethod
    def grow(cls, n_types: int, n_genes: int, rng: np.random.Generator) -> _Tree:
        """Split the end types in two at random, again and again, until each has its own branch."""
        types = np.arange(n_types)
        digits = len(str(n_types))  # Padded numbers sort in the order of the types.
        branches = []
        queue = [(types, 0.0)]
        while queue:
            descendants, start = queue.pop(0)
            first, last = (f"{code + 1:0{digits}}" for code in descendants[[0, -1]])
            if len(descendants) == 1:
                name = f"type_{first}"
                end = np.inf
            else:
                name = f"progenitor_{first}-{last}"
                # The time until the last split is shared among the splits still to come.
                depth = np.log2(len(descendants)) + 0.3
                end = start + (_LAST_SPLIT - start) / depth * rng.uniform(0.6, 1.3)
                cut = round(len(descendants) * rng.uniform(0.3, 0.7))
                queue += [(descendants[:cut], end), (descendants[cut:], end)]
            branches.append((name, start, end, np.isin(types, descendants)))
        names, starts, ends, leads_to = zip(*branches, strict=True)
        directions = rng.standard_normal((len(names), n_genes)) / n_genes**0.5
        velocities = _BRANCH_SPEED * rng.uniform(0.7, 1.3, (len(names), 1)) * directions
        return cls(list(names), np.array(starts), np.array(ends), velocities, np.array(leads_to))

    def place(self, types: Array, progress: Array) -> tuple[Array, Array]:
        """Return the mean expression, (n_cells, n_genes), and branch of cells bound for `types`."""
        means = np.full((len(types), self.velocities.shape[1]), _ROOT_EXPRESSION)
        branches = np.zeros(len(types), dtype=int)
        for branch, (start, end) in enumerate(zip(self.starts, self.ends, strict=True)):
            cells = self.leads_to[branch, types] & (progress > start)
            means[cells] += np.outer(progress[cells].clip(max=end) - start, self.velocities[branch])
            branches[cells] = (
                branch  # Parents come first, so a cell keeps the last that it reached.
            )
        return means, branches


@doc_params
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
    %(rng)s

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
    # The tree and its shares are drawn first, so that they do not depend on how it is sampled.
    truth = _Tree.grow(n_types, n_genes, generator)
    shares = generator.lognormal(0, 0.5, n_types)
    days = np.arange(n_cells) * n_times // n_cells
    last_day = n_times - 1
    samples = []
    for day, n in enumerate(np.bincount(days)):
        _, branches = truth.place(np.arange(n_types), np.full(n_types, day / last_day))
        chances = shares * generator.lognormal(0, uneven, len(truth.names))[branches]
        samples.append(generator.choice(n_types, n, p=chances / chances.sum()))
    types = np.concatenate(samples)
    progress = days / last_day + generator.normal(0, _AHEAD, n_cells)
    values, branches = truth.place(types, progress)
    values += generator.normal(0, noise, values.shape)

    type_names = sorted(name for name in truth.names if name.startswith("type"))
    genes = [f"sim_gene_{i + 1}" for i in range(n_genes)]
    obs = pd.DataFrame(
        {
            "day": days.astype(float),
            "cell_type": pd.Categorical(np.array(truth.names)[branches]),
            "true_type": pd.Categorical.from_codes(types, type_names),
            "true_time": progress.clip(0) * last_day,
        },
        index=[f"sim_cell_{i}" for i in range(n_cells)],
    )
    # A branch's fates are the shares of the end types that it leads to, scaled to sum to 1.
    fates = truth.leads_to * shares / (truth.leads_to @ shares)[:, None]
    return AnnData(
        values.astype(np.float32),
        obs=obs,
        var=pd.DataFrame(index=genes),
        obsm={"true_fates": pd.DataFrame(fates[branches], obs.index, type_names)},
        uns={"true_trends": _true_trends(truth, type_names, genes, last_day)},
    )


def _true_trends(
    truth: _Tree, type_names: list[str], genes: list[str], last_day: int
) -> pd.DataFrame:
    """Average each lineage's expression over how far its cells run ahead of their sample.

    That lead is normal, so the mean is taken by Gauss–Hermite quadrature.
    """
    leads, weights = np.polynomial.hermite_e.hermegauss(31)
    grid = np.arange(_TRUTHS_PER_DAY * last_day + 1) / _TRUTHS_PER_DAY
    types = np.repeat(np.arange(len(type_names)), len(grid))
    days = np.tile(grid, len(type_names))
    values = [truth.place(types, days / last_day + _AHEAD * lead)[0] for lead in leads]
    means = pd.DataFrame(np.average(values, axis=0, weights=weights), columns=genes)
    labels = pd.DataFrame({"group": pd.Categorical.from_codes(types, type_names), "time": days})
    return labels.join(means).rename(index=str)
