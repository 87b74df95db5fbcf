"""Bundles of trajectories: of the whole population, of chosen cells, and of lineages.

Two-dimensional embeddings, and how points and velocities get into them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from .._anndata import keys
from .._anndata.representation import fingerprints, stored
from .._flow.curves import follow, rerouted
from .._flow.model import Flow
from .._store.fit import Fit
from .._transport.chain import Chain, Descent
from .._transport.design import SHARED, TimeSeries
from .._utils.arrays import Array, at_most, chunks
from .._utils.messages import NotFoundError, suggest
from .lineages import Lineage
from .sample_paths import Waypoints, draw_paths

N_PATHS = 500
_GRID_TIMES = 101


@dataclass(frozen=True)
class Trajectories:
    """Paths on a common grid of times, each through one chosen cell."""

    times: Array
    paths: Array
    weights: Array
    """Paths × times. A path that has ended stays where it is, with weight 0."""
    origins: pd.DataFrame
    """The name of each path's `cell`, and its `condition` if there are any."""

    @classmethod
    def stored(cls, fit: Fit) -> Trajectories:
        fit.points  # noqa: B018 - stored paths mean nothing in a recomputed representation
        arrays = (np.asarray(fit.record[k]) for k in ("times", "trajectories", "weights"))
        return cls(next(arrays), next(arrays), next(arrays), fit.record["origins"])

    def entries(self, *, population: bool, chosen: bool = False) -> dict[str, Any]:
        """Return the entries of `uns[key]` that store it.

        `population` says that it meets a sample of all cells, and `chosen` that the user picked.
        """
        stored = {"times": self.times, "trajectories": self.paths, "weights": self.weights}
        return stored | {"origins": self.origins, "population": population, "chosen": chosen}

    def at_most(self, n_paths: int, rng: np.random.Generator) -> Trajectories:
        rows = at_most(np.arange(len(self.paths)), n_paths, rng)
        return Trajectories(
            self.times, self.paths[rows], self.weights[rows], self.origins.iloc[rows]
        )

    def anchors(self, fit: Fit) -> list[tuple[Array, Array, Array]]:
        """Return for each condition its paths, the columns in which they meet cells, and those.

        Plain paths have no entry. Cells are found by their coordinates, which unlike their names
        and order cannot change.
        """
        columns = np.flatnonzero(np.isin(self.times, fit.timeline.times))
        points = np.ascontiguousarray(self.paths[:, columns]).reshape(-1, self.paths.shape[2])
        if len(columns) < 2:
            return []
        near = np.flatnonzero(np.isin(fingerprints(fit.points), fingerprints(points)) & fit.timed)
        known = {fit.points[cell].tobytes(): cell for cell in near}
        cells = np.reshape([known.get(point.tobytes(), -1) for point in points], (-1, len(columns)))
        conditions = self.origins.get("condition", pd.Series(np.zeros(len(cells))))
        found = []
        for rows in conditions.groupby(conditions.to_numpy()).indices.values():
            if (met := (cells[rows] >= 0).all(axis=0)).sum() > 1:
                found.append((rows, columns[met], cells[rows][:, met]))
        return found


def time_grid(sampled: Array, n_times: int | None = None) -> Array:
    """Return `n_times` times that hold the sampled ones and resolve short intervals too."""
    n_times = n_times or max(_GRID_TIMES, 4 * len(sampled) - 3)
    if n_times < len(sampled):
        return np.linspace(sampled[0], sampled[-1], n_times)
    share = ((sampled - sampled[0]) / np.ptp(sampled) + np.linspace(0, 1, len(sampled))) / 2
    places = np.round(share * (n_times - len(sampled))) + np.arange(len(sampled))
    return np.asarray(np.interp(np.arange(n_times), places, sampled))


def spread_over(
    time_series: list[TimeSeries], n_paths: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw cells evenly from all times and conditions; return them and their conditions.

    Paths through cells of every time reach states that a few cells of the first time would miss,
    and no path has to carry its errors over the whole range.
    """
    strata = [(cells, series.condition) for series in time_series for cells in series.cells]
    chosen = []
    for done, (cells, condition) in enumerate(sorted(strata, key=lambda s: len(s[0]))):
        picked = at_most(cells, n_paths // (len(strata) - done), rng)
        chosen.append(np.stack([picked, np.full(len(picked), condition)]))
        n_paths -= len(picked)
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
class Tracer:
    """Draws paths through cells: from the model of descent, or without one from the flow alone."""

    flow: Flow
    descent: Descent | None
    points: Array
    times: Array
    last_times: Array
    cell_names: pd.Index
    condition_names: list[str]

    @classmethod
    def from_fit(cls, fit: Fit, *, anchored: bool) -> Tracer:
        descent, names = fit.descent if anchored else None, fit.model.condition_names
        cells = (fit.points, fit.times, fit.last_times, fit.adata.obs_names)
        return cls(fit.flow, descent, *cells, names)

    def __call__(
        self,
        cells: Array,
        conditions: Array,
        grid: Array,
        rng: np.random.Generator,
        allowed: Array | None = None,
    ) -> Trajectories:
        """Follow cells over a grid. Among those of one time, weights have mean 1 at any other."""
        if self.descent is None:
            start = (self.points[cells], self.times[cells], conditions)
            paths, weights = self.flow.paths(*start, grid, rng)
            lengths = np.searchsorted(grid, self.last_times[conditions], "right")
            for row in np.flatnonzero(lengths < len(grid)):
                paths[row, lengths[row] :] = paths[row, lengths[row] - 1]
                weights[row, lengths[row] :] = 0
        else:
            paths = np.zeros((len(cells), len(grid), self.points.shape[1]), dtype=np.float32)
            weights = np.zeros(paths.shape[:2], dtype=np.float32)
            for chain in self.descent:
                if len(rows := np.flatnonzero(conditions == chain.series.condition)):
                    drawn = draw_paths(chain, cells[rows], rng, allowed)
                    paths[rows], weights[rows] = self._join(chain, *drawn, grid, rng)
        starts = np.unique([self.times[cells], conditions], axis=1, return_inverse=True)[1].ravel()
        for part in (starts == start for start in range(starts.max() + 1)):
            alive = np.count_nonzero(weights[part], axis=0)
            weights[part] *= alive / np.where(alive, weights[part].sum(axis=0), 1)
        origins = pd.DataFrame({"cell": np.asarray(self.cell_names[cells], dtype=object)})
        if self.condition_names:
            origins["condition"] = pd.Categorical.from_codes(conditions, self.condition_names)
        return Trajectories(grid, paths, weights, origins.rename(index=str))

    def _join(
        self, chain: Chain, cells: Array, masses: Array, grid: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Join paths × times of cells by the flow, or through the cells that lie between them."""
        series, anchors = chain.series, self.points[cells]
        motion = follow(self.flow, anchors, series.times, series.condition, grid, rng)
        paths = motion.through(anchors).astype(np.float32)
        waypoints = Waypoints.from_chain(chain)
        for k, (start, end) in enumerate(pairwise(motion.knots)):
            alive = np.flatnonzero(masses[:, k + 1] > 0)
            taken, offsets = waypoints.detours(k, cells[alive, k], cells[alive, k + 1])
            inside = np.flatnonzero((motion.ticks > start) & (motion.ticks < end))
            part = np.ix_(alive[taken], inside)
            shares = (motion.ticks[inside] - start) / (end - start)
            paths[part] = rerouted(paths[part], shares, anchors[alive[taken], k : k + 2], offsets)
        paths[:, np.isin(grid, series.times)] = anchors[:, np.isin(series.times, grid)]
        logs = np.log(np.where(masses > 0, masses, 1))
        weights = np.exp([np.interp(grid, series.times, row) for row in logs])
        ended = grid > series.times[np.count_nonzero(masses, axis=1) - 1, None]
        return np.where(ended[:, :, None], anchors[:, -1:], paths), np.where(ended, 0, weights)


def lineage_paths(
    fit: Fit, lineage: Lineage, n_paths: int, rng: np.random.Generator
) -> Trajectories:
    """Draw histories that end in a lineage's last cells."""
    cell_groups = lineage[0].cell_groups
    allowed = np.isin(
        cell_groups.codes, np.concatenate([own for s in lineage for own in s.members])
    )
    last = np.concatenate([subpop.members[-1] for subpop in lineage])
    conditions = np.concatenate([np.full(len(s.members[-1]), s.condition) for s in lineage])
    probabilities = np.concatenate([subpop.probabilities[-1] for subpop in lineage])
    cells = cell_groups.cells(last)
    conditions, probabilities = (
        own.repeat(cell_groups.sizes[last]) for own in (conditions, probabilities)
    )
    rows = np.resize(np.argsort(rng.exponential(size=len(cells)) / probabilities), n_paths)
    grid = time_grid(fit.timeline.times)
    grid = grid[grid <= max(subpop.times[-1] for subpop in lineage)]
    bundle = Tracer.from_fit(fit, anchored=True)(cells[rows], conditions[rows], grid, rng, allowed)
    # Each end cell has one history, whatever its ancestors' growth was.
    return Trajectories(grid, bundle.paths, np.sign(bundle.weights), bundle.origins)


def plain_means(fit: Fit) -> Array:
    """Return where the flow alone puts the mean of all cells at each sampled time.

    It does not rest on the stored paths, which the user may have narrowed to chosen cells.
    """
    rng, sampled = np.random.default_rng(0), fit.timeline.times
    cells, conditions = spread_over(fit.time_series, 2 * N_PATHS, rng)
    bundle = Tracer.from_fit(fit, anchored=False)(cells, conditions, sampled, rng)
    weights = bundle.weights.astype(float)
    for code in np.unique(conditions):
        # Each condition counts as much as it does among the observed cells of each time.
        members, rows = np.isin(fit.conditions, [code, SHARED]), conditions == code
        counts = np.array([(members & (fit.times == time)).sum() for time in sampled])
        weights[rows] *= (counts + 1e-9) / (weights[rows].sum(axis=0) + 1e-300)
    return np.asarray(np.einsum("pt,ptd->td", weights / weights.sum(axis=0), bundle.paths))


_PREFERRED = (
    *("X_umap", "umap", keys.PHATE, "X_tsne", "tsne", "X_draw_graph_fa", "draw_graph_fa"),
    *("graph_fa", "UMAP", "TSNE"),
)
_REFERENCE_CELLS = 10_000
_NEIGHBOURS = 20


def _spellings(basis: str) -> list[str]:
    """Return the names to look for: scanpy 1 puts "X_" before its own, and scanpy 2 does not."""
    bare = basis.removeprefix("X_")
    return [basis, bare, f"X_{bare}"]


class Embedding:
    """An entry of `obsm` to draw on. By default the best one that is present."""

    def __init__(self, fit: Fit, basis: str | None) -> None:
        self.fit = fit
        known = [*fit.adata.obsm, fit.use_rep]
        names = [*_PREFERRED, fit.use_rep] if basis is None else _spellings(basis)
        if basis in ("gae", keys.GAE):
            names = [fit.keys.embedding[1]]
        found = next((name for name in names if name in known), None)
        if found is None:
            hint = "Run mf.tl.phate(adata)." if keys.PHATE in names else suggest(names[-1], known)
            raise NotFoundError(f"adata.obsm has no embedding {names[-1]!r}. {hint}")
        self.key, self.name = found, found.removeprefix("X_")
        self.cells = fit.points if found == fit.use_rep else stored(fit.adata, found)
        if self.cells.shape[1] < 2:
            raise ValueError(f"{found!r} has one dimension. Pass a basis= that has two or more.")

    @cached_property
    def _reference(self) -> tuple[Array, Any]:
        from sklearn.neighbors import NearestNeighbors

        usable = np.flatnonzero(self.fit.timed & np.isfinite(self.cells).all(axis=1))
        cells = at_most(usable, _REFERENCE_CELLS, np.random.default_rng(0))
        index = NearestNeighbors(n_neighbors=min(_NEIGHBOURS, len(cells)))
        return cells, index.fit(self.fit.points[cells])

    def paths(self, paths: Array) -> Array:
        """Place paths × times × dimensions.

        The representation and the autoencoder's space have exact maps. In any other embedding a
        point goes where its nearest cells are, and the path is smoothed.
        """
        flat, autoencoder = paths.reshape(-1, paths.shape[2]), self.fit.flow.space.autoencoder
        if self.key == self.fit.use_rep:
            return paths
        if self.key == self.fit.keys.embedding[1] and autoencoder is not None:
            return autoencoder.embed(flat).reshape(*paths.shape[:2], -1)
        cells, index = self._reference
        near = cells[index.kneighbors(flat, return_distance=False)]
        placed = np.median(self.cells[:, :2][near], axis=1).reshape(*paths.shape[:2], 2)
        return np.asarray(gaussian_filter1d(placed, paths.shape[1] / 50, axis=1, mode="nearest"))

    def velocities(self, velocity: Array) -> Array:
        """Project each cell's velocity, by the embedding's slope along it among its neighbours."""
        if self.key == self.fit.use_rep:
            return velocity
        (cells, index), points = self._reference, self.fit.points
        result = np.full(self.cells.shape, np.nan, dtype=np.float32)
        timed = np.flatnonzero(self.fit.timed)
        for rows in (timed[chunk] for chunk in chunks(len(timed), 4096)):
            near = cells[index.kneighbors(points[rows], return_distance=False)]
            along = np.einsum("cnd,cd->cn", points[near], velocity[rows], dtype=float)
            along -= along.mean(axis=1, keepdims=True)
            scale = np.square(velocity[rows]).sum(axis=1) / (np.square(along).sum(axis=1) + 1e-30)
            result[rows] = np.einsum("cn,cne->ce", along, self.cells[near]) * scale[:, None]
        return result
