"""Trajectories: of the whole population, of chosen cells and of lineages, and their embeddings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from .._anndata import keys
from .._anndata.representation import fingerprints, stored
from .._flow.curves import follow, reroute
from .._flow.model import Flow
from .._store.fates import stored_fates
from .._store.fit import Fit
from .._transport.chain import Chain, Descent
from .._transport.design import SHARED, TimeSeries
from .._utils.arrays import Array, at_most, chunks, nearest
from .._utils.messages import NotFoundError, suggest
from .lineages import Lineage
from .sample_paths import Waypoints, draw_paths

N_PATHS = 500
"""Trajectories that a fit stores. A convention."""
_N_GRID_TIMES = 101
"""Times on a path, unless there are so many samples that each interval would get under four. A
convention."""
_PREFERRED_EMBEDDINGS = (
    *("X_umap", "umap", keys.PHATE, "X_tsne", "tsne", "X_draw_graph_fa", "draw_graph_fa"),
    *("graph_fa", "UMAP", "TSNE"),
)
_REFERENCE_CELLS = 10_000
"""Cells by which points are placed in an embedding. It bounds the time."""
_REFERENCE_NEIGHBOURS = 20
"""Those among them that place one point. Set by hand."""
_MEAN_CANDIDATES = 500
"""Paths that a mean path may keep to. It bounds the time."""
_CENTRAL = 0.3
"""The weight w in `_steadiest_way`. Chosen by eye; a smaller one pulls in the ends of paths."""


@dataclass(frozen=True)
class Trajectories:
    """Paths on a common grid of times, each through one chosen cell."""

    times: Array
    paths: Array
    """(n_paths, n_times, n_dims)."""
    weights: Array
    """(n_paths, n_times). A path that has ended stays where it is, with weight 0."""
    origins: pd.DataFrame
    """The name of each path's `cell`, and its `condition` if there are any."""

    @classmethod
    def load(cls, fit: Fit) -> Trajectories:
        fit.require_same_representation()
        times, paths, weights = (
            np.asarray(fit.record[name]) for name in ("times", "trajectories", "weights")
        )
        return cls(times, paths, weights, fit.record["origins"])

    def dump(self, *, population: bool, chosen: bool = False) -> dict[str, Any]:
        """Return the entries of `uns[key]` that store them.

        `population` says that they meet a sample of all cells, and `chosen` that the user picked.
        """
        stored = {"times": self.times, "trajectories": self.paths, "weights": self.weights}
        return stored | {"origins": self.origins, "population": population, "chosen": chosen}

    def at_most(self, n_paths: int, rng: np.random.Generator) -> Trajectories:
        rows = at_most(np.arange(len(self.paths)), n_paths, rng)
        origins = self.origins.iloc[rows]
        return Trajectories(self.times, self.paths[rows], self.weights[rows], origins)

    def anchors(self, fit: Fit) -> list[tuple[Array, Array, Array]]:
        """Return for each condition its paths, the columns in which they meet cells, and those.

        Plain paths have no entry. Cells are found by their coordinates, which unlike their names
        and order cannot change.
        """
        columns = np.flatnonzero(np.isin(self.times, fit.timeline.times))
        if len(columns) < 2:
            return []
        points = np.ascontiguousarray(self.paths[:, columns]).reshape(-1, self.paths.shape[2])
        near = np.flatnonzero(np.isin(fingerprints(fit.points), fingerprints(points)) & fit.timed)
        known = {fit.points[cell].tobytes(): cell for cell in near}
        cells = np.reshape([known.get(point.tobytes(), -1) for point in points], (-1, len(columns)))
        conditions = self.origins.get("condition", pd.Series(np.zeros(len(cells))))
        anchors = []
        for rows in conditions.groupby(conditions.to_numpy()).indices.values():
            met = (cells[rows] >= 0).all(axis=0)
            if met.sum() > 1:
                anchors.append((rows, columns[met], cells[rows][:, met]))
        return anchors

    def fates(self, fit: Fit) -> pd.Categorical:
        """Return the likeliest fate of each path's last cell, or of its origin if it meets none."""
        query, table = stored_fates(fit)
        likeliest = np.where(fit.timed, table.to_numpy().argmax(axis=1), -1)
        # In a subset, an origin may be gone.
        by_name = pd.Series(likeliest, table.index)[~table.index.duplicated()]
        codes = by_name.reindex(self.origins["cell"], fill_value=-1).to_numpy(copy=True)
        for rows, _, cells in self.anchors(fit):
            codes[rows] = likeliest[cells[:, -1]]
        return pd.Categorical.from_codes(codes, pd.Index(query.states, dtype=object))


def time_grid(sampled: Array, n_times: int | None = None) -> Array:
    """Return `n_times` times that hold the sampled ones and resolve short intervals too."""
    n_times = n_times or max(_N_GRID_TIMES, 4 * len(sampled) - 3)
    if n_times < len(sampled):
        return np.linspace(sampled[0], sampled[-1], n_times)
    # Half of the times are shared out by the intervals' lengths, and half evenly.
    shares = ((sampled - sampled[0]) / np.ptp(sampled) + np.linspace(0, 1, len(sampled))) / 2
    indices = np.round(shares * (n_times - len(sampled))) + np.arange(len(sampled))
    return np.interp(np.arange(n_times), indices, sampled)


def cells_of_all_times(
    time_series: list[TimeSeries], n_paths: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw cells evenly from all times and conditions; return them and their conditions.

    Paths through cells of every time reach states that a few cells of the first time would miss,
    and no path has to carry its errors over the whole range.
    """
    strata = [(cells, series.condition) for series in time_series for cells in series.cells]
    # The smallest samples come first, and leave what they cannot fill to the others.
    strata.sort(key=lambda stratum: len(stratum[0]))
    chosen = []
    for done, (cells, condition) in enumerate(strata):
        drawn = at_most(cells, n_paths // (len(strata) - done), rng)
        chosen.append(np.stack([drawn, np.full(len(drawn), condition)]))
        n_paths -= len(drawn)
    cells, conditions = np.concatenate(chosen, axis=1)
    order = np.argsort(cells, kind="stable")
    return cells[order], conditions[order]


def under_each_condition(cells: Array, conditions: Array, n_conditions: int) -> tuple[Array, Array]:
    """Repeat each shared cell once for every condition."""
    shared = conditions == SHARED
    repeats = np.where(shared, n_conditions, 1)
    codes = np.repeat(conditions, repeats)
    codes[codes == SHARED] = np.tile(np.arange(n_conditions), shared.sum())
    return np.repeat(cells, repeats), codes


@dataclass(frozen=True)
class PathSampler:
    """Draws paths through cells: from the model of descent, or without one from the flow alone."""

    flow: Flow
    descent: Descent | None
    points: Array
    times: Array
    last_times: Array
    cell_names: pd.Index
    condition_names: list[str]

    @classmethod
    def from_fit(cls, fit: Fit, *, anchored: bool) -> PathSampler:
        descent = fit.descent if anchored else None
        names = fit.adata.obs_names
        return cls(
            fit.flow, descent, fit.points, fit.times, fit.last_times, names, fit.condition_names
        )

    @cached_property
    def _waypoints(self) -> dict[int, Waypoints]:
        """Those of each condition."""
        return {chain.series.condition: Waypoints(chain) for chain in self.descent or []}

    def draw(
        self,
        cells: Array,
        conditions: Array,
        grid: Array,
        rng: np.random.Generator,
        allowed: Array | None = None,
    ) -> Trajectories:
        """Follow cells over a grid of times. `allowed` is as in `draw_paths`."""
        times = self.times[cells]
        if self.descent is None:
            paths, weights = self.flow.paths(self.points[cells], times, conditions, grid, rng)
            # A path ends with its condition.
            lengths = np.searchsorted(grid, self.last_times[conditions], "right")
            for row in np.flatnonzero(lengths < len(grid)):
                paths[row, lengths[row] :] = paths[row, lengths[row] - 1]
                weights[row, lengths[row] :] = 0
        else:
            paths = np.zeros((len(cells), len(grid), self.points.shape[1]), dtype=np.float32)
            weights = np.zeros(paths.shape[:2], dtype=np.float32)
            for chain in self.descent:
                if len(rows := np.flatnonzero(conditions == chain.series.condition)):
                    passed, masses = draw_paths(chain, cells[rows], rng, allowed)
                    paths[rows], weights[rows] = self._join(chain, passed, masses, grid, rng)
        # The paths through the cells of one sample have a mean weight of 1 at every time.
        samples = np.unique([times, conditions], axis=1, return_inverse=True)[1].ravel()
        for sample in range(samples.max() + 1):
            rows = np.flatnonzero(samples == sample)
            n_alive = np.count_nonzero(weights[rows], axis=0)
            weights[rows] *= n_alive / np.where(n_alive, weights[rows].sum(axis=0), 1)
        origins = pd.DataFrame({"cell": np.asarray(self.cell_names[cells], dtype=object)})
        if self.condition_names:
            origins["condition"] = pd.Categorical.from_codes(conditions, self.condition_names)
        return Trajectories(grid, paths, weights, origins.rename(index=str))

    def _join(
        self, chain: Chain, cells: Array, masses: Array, grid: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Join (n_paths, n_times) cells by the flow, or through the cells that lie between them."""
        sampled = chain.series.times
        anchors = self.points[cells]
        motion = follow(self.flow, anchors, sampled, chain.series.condition, grid, rng)
        paths = motion.through(anchors).astype(np.float32)
        waypoints = self._waypoints[chain.series.condition]
        for k, (start, end) in enumerate(pairwise(motion.knots)):
            alive = np.flatnonzero(masses[:, k + 1] > 0)
            taken, offsets = waypoints.detours(k, cells[alive, k], cells[alive, k + 1])
            inside = np.flatnonzero((motion.grid > start) & (motion.grid < end))
            part = np.ix_(alive[taken], inside)
            fractions = (motion.grid[inside] - start) / (end - start)
            paths[part] = reroute(paths[part], fractions, anchors[alive[taken], k : k + 2], offsets)
        # Exact coordinates let `Trajectories.anchors` find the cells again.
        paths[:, np.isin(grid, sampled)] = anchors[:, np.isin(sampled, grid)]
        log_masses = np.log(np.where(masses > 0, masses, 1))
        weights = np.exp([np.interp(grid, sampled, row) for row in log_masses])
        ended = grid > sampled[np.count_nonzero(masses, axis=1) - 1, None]
        return np.where(ended[:, :, None], anchors[:, -1:], paths), np.where(ended, 0, weights)


def lineage_paths(
    fit: Fit, sampler: PathSampler, lineage: Lineage, n_paths: int, rng: np.random.Generator
) -> Trajectories:
    """Draw histories of those cells of a lineage's last sample that have reached its end state."""
    cell_groups = lineage[0].cell_groups
    members = np.concatenate([groups for subpop in lineage for groups in subpop.members])
    last = np.concatenate([subpop.members[-1] for subpop in lineage])
    probabilities = np.concatenate([subpop.end_probabilities for subpop in lineage])
    # In random order, so that the first few paths are a sample too.
    cells = rng.permutation(cell_groups.systematic_sample(last, probabilities, n_paths))
    conditions = fit.conditions[cells]
    conditions[conditions == SHARED] = lineage[0].condition
    grid = time_grid(fit.timeline.times)
    grid = grid[grid <= max(subpop.times[-1] for subpop in lineage)]
    allowed = np.isin(cell_groups.codes, members)
    drawn = sampler.draw(cells, conditions, grid, rng, allowed)
    # Each end cell has one history, whatever its ancestors' growth was.
    return replace(drawn, weights=np.sign(drawn.weights))


class Embedding:
    """An entry of `obsm` to draw on. By default the best one that is present."""

    def __init__(self, fit: Fit, basis: str | None) -> None:
        if basis is None:
            names = [*_PREFERRED_EMBEDDINGS, fit.use_rep]
        elif basis in ("gae", keys.GAE):
            names = [fit.keys.embedding[1]]
        else:
            # scanpy 1 puts "X_" before its names, and scanpy 2 does not.
            bare = basis.removeprefix("X_")
            names = [basis, bare, f"X_{bare}"]
        known = [*fit.adata.obsm, fit.use_rep]
        key = next((name for name in names if name in known), None)
        if key is None:
            hint = "Run mf.tl.phate(adata)." if keys.PHATE in names else suggest(names[-1], known)
            raise NotFoundError(f"adata.obsm has no embedding {names[-1]!r}. {hint}")
        self.fit = fit
        self.key = key
        self._autoencoder = fit.flow.space.autoencoder if key == fit.keys.embedding[1] else None
        self.cells = fit.points if key == fit.use_rep else stored(fit.adata, key)
        if self.cells.shape[1] < 2:
            raise ValueError(f"{key!r} has one dimension. Pass a basis= that has two or more.")

    @cached_property
    def _reference(self) -> tuple[Array, Any]:
        from sklearn.neighbors import NearestNeighbors

        usable = np.flatnonzero(self.fit.timed & np.isfinite(self.cells).all(axis=1))
        cells = at_most(usable, _REFERENCE_CELLS, np.random.default_rng(0))
        index = NearestNeighbors(n_neighbors=min(_REFERENCE_NEIGHBOURS, len(cells)))
        return cells, index.fit(self.fit.points[cells])

    def _nearest_cells(self, points: Array) -> Array:
        cells, index = self._reference
        return cells[index.kneighbors(points, return_distance=False)]

    def paths(self, paths: Array) -> Array:
        """Place (n_paths, n_times, n_dims) paths.

        The representation and the autoencoder's space have exact maps. In any other embedding each
        point goes to one of its nearest cells, and the path is smoothed.
        """
        if self.key == self.fit.use_rep:
            return paths
        points = paths.reshape(-1, paths.shape[2])
        if self._autoencoder is not None:
            return self._autoencoder.embed(points).reshape(*paths.shape[:2], -1)
        near = self._nearest_cells(points).reshape(*paths.shape[:2], -1)
        placed = []
        for rows in chunks(len(near), 256):
            candidates = self.cells[:, :2][near[rows]]
            placed.append(_steadiest_way(candidates, candidates.mean(axis=2)))
        return np.concatenate(placed)

    def mean_path(self, values: Array, weights: Array) -> Array:
        """Return the (1, n_times, n_dims) weighted mean of paths that are placed already.

        Where the map is not exact, a mean can lie in empty space. It then keeps to the paths.
        """
        mean = weighted_mean(values, weights)
        if self.key == self.fit.use_rep or self._autoencoder is not None:
            return mean
        # A path may itself be crossing a gap, so the candidates are the cells nearest to the paths.
        cells = self.cells[self._reference[0], :2]
        points = values[:_MEAN_CANDIDATES].swapaxes(0, 1)
        candidates = cells[nearest(points.reshape(-1, 2), cells)[0]]
        return _steadiest_way(candidates.reshape(1, *points.shape), mean)

    def velocities(self, velocity: Array) -> Array:
        """Project each cell's velocity v, by the embedding's slope along it among its neighbours.

        That is ‖v‖² Σ aⱼ eⱼ / Σ aⱼ², where eⱼ is a neighbour's place, and aⱼ its centred xⱼ · v.
        """
        if self.key == self.fit.use_rep:
            return velocity
        points = self.fit.points
        projected = np.full(self.cells.shape, np.nan, dtype=np.float32)
        timed = np.flatnonzero(self.fit.timed)
        for chunk in chunks(len(timed), 4096):
            rows = timed[chunk]
            near = self._nearest_cells(points[rows])
            along = np.einsum("cnd,cd->cn", points[near], velocity[rows], dtype=float)
            along -= along.mean(axis=1, keepdims=True)
            scale = np.square(velocity[rows]).sum(axis=1) / (np.square(along).sum(axis=1) + 1e-30)
            projected[rows] = np.einsum("cn,cne->ce", along, self.cells[near]) * scale[:, None]
        return projected


def weighted_mean(values: Array, weights: Array) -> Array:
    """Return the (1, n_times, n_values) mean of paths. Once all have ended, they count alike."""
    weights = np.where(weights.any(axis=0), weights, 1)
    return np.einsum("pt,ptd->td", weights / weights.sum(axis=0), values)[None]


def _steadiest_way(candidates: Array, targets: Array) -> Array:
    """Choose one of (n_paths, n_times, k, 2) candidates for each path and time, and smooth the way.

    The choice y minimises Σₜ ‖yₜ₊₁ − yₜ‖² + w Σₜ ‖yₜ − mₜ‖², where m are the `targets`, by
    Viterbi's algorithm. An embedding can put the neighbours of one point on different branches.
    Their mean would lie between those, and the nearest alone would jump back and forth.
    """
    n_paths, n_times = candidates.shape[:2]
    costs = _CENTRAL * np.square(candidates - targets[:, :, None]).sum(axis=3)
    best_before = np.zeros(costs.shape, dtype=int)
    for t in range(1, n_times):
        steps = candidates[:, t, :, None] - candidates[:, t - 1, None]
        totals = costs[:, t - 1, None] + np.square(steps).sum(axis=3)
        best_before[:, t] = totals.argmin(axis=2)
        costs[:, t] += totals.min(axis=2)
    rows = np.arange(n_paths)
    chosen = costs[:, -1].argmin(axis=1)
    way = np.empty((n_paths, n_times, 2))
    for t in reversed(range(n_times)):
        way[:, t] = candidates[rows, t, chosen]
        chosen = best_before[rows, t, chosen]
    return gaussian_filter1d(way, n_times / 50, axis=1, mode="nearest")
