"""Guide paths: smooth paths through coupled cells, which the warm start teaches the field.

Each is a polynomial in u, which runs from 0 to 1 through an interval. An array of paths holds their
coefficients of 1, u, u², ... as (..., n_powers, n_dims).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from .._mioflow.autoencoder import Space
from .._transport import settings
from .._transport.components import noise_variance
from .._transport.coupling import Coupling
from .._transport.design import BARRED
from .._transport.metacells import Metacells
from .._transport.routes import FRACTIONS, Routes, find_routes
from .._transport.transport import Transport
from .._utils.arrays import Array, chunks, exact_plan, squared_distances, thin
from .._utils.tensors import array, tensor
from .._utils.threads import in_threads
from .model import Flow, natural_end_slope

_UNLIKELY = 1e-6
"""The coupling rules out a pair whose probability is this share of its target's mean one. Set by
hand."""
_ROUTE_METACELLS = 384
"""Metacells of each time among which detours are sought. It bounds the time."""
_HUMP = np.array([0, 0, 16, -32, 16, 0], dtype=np.float32)
"""The polynomial 16 u² (1 − u)², which is 1 midway, and flat at both ends."""

# The constants of `midpoint_shifts`.
_FEWEST_END_CELLS = 16
"""Distinct cells at each end, below which paths are not bent: so few show no shape. A rule of
thumb."""
_MOST_END_CELLS = 512
"""Cells at each end that the midpoints are drawn to. It bounds the time."""
_CHUNK_PATHS = 2048
"""Paths that are bent together. It bounds memory."""
_SEPARATION = 2.0
"""Standard deviations that are left between the two samples when they are moved together. Set by
hand."""
_MEAN_SHIFT_WIDTH = 0.55
"""In units of the squared distance to a near cell, over √n_dims. Set by hand."""
_BALANCE = 0.5
"""At 0 paths go to the nearest cells, and at 1 all cells get an equal share of them. Set by
hand."""
_SIGNAL_TO_NOISE = 1.5
"""A direction regains its spread as far as its variance exceeds this multiple of the noise. Set by
hand."""


def guide_paths(
    flow: Flow,
    transport: Transport,
    cells: Array,
    states: torch.Tensor,
    plan_size: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return quintics through one time series' (n_times, n) `cells`, which are at `states`.

    They are (n_intervals, n, 6, n_state). Also return the growth rates at both ends of each.
    """
    points = array(states)
    coordinates = array(flow.space.loss_coordinates(states))
    samples = transport.metacells
    labels = np.array([sample.labels[sample.find(cells[k])] for k, sample in enumerate(samples)])
    children, parents = np.empty((2, len(cells) - 1, cells.shape[1]), dtype=int)
    detours = []
    for k, coupling in enumerate(transport.couplings):
        routes = _find_routes(flow.space, samples[k : k + 2])
        landmarks = np.array([routes.locate(points[k]), routes.locate(points[k + 1])])
        children[k], parents[k] = _pair_cells(
            coupling, coordinates[k : k + 2], labels[k : k + 2], routes, landmarks, plan_size, rng
        )
        detours.append((routes.detours[landmarks[0], landmarks[1, children[k]]], routes.offsets))
    cubics = cubic_paths(points, flow.warp(transport.series.times), children, parents)

    def finish(k: int) -> Array:
        detour, offsets = detours[k]
        sources = samples[k].components[labels[k]]
        targets = samples[k + 1].components[labels[k + 1, children[k]]]
        # Paths between the same two components are bent together. A detour is among cells already.
        groups = np.where(detour < 0, sources * len(samples[k + 1].sizes) + targets, -1)
        return bend(_follow_detours(cubics[k], detour, offsets), groups)

    paths = np.stack(in_threads(finish, range(len(cubics))))
    rates = np.stack([rate[labels[k]] for k, rate in enumerate(transport.growth_rates)])
    return paths, np.stack([rates[:-1], np.take_along_axis(rates[1:], children, axis=1)], axis=2)


def _find_routes(space: Space, samples: list[Metacells]) -> Routes:
    """Find the detours of an interval, unless the flow is to ignore the manifold or runs in it."""
    if space.autoencoder is None or space.is_latent:
        return Routes.straight(space.n_state)
    centres = [sample.centres[:: -(-len(sample.centres) // _ROUTE_METACELLS)] for sample in samples]
    points = tensor(np.concatenate(centres), space.scaler.centre.device)
    return find_routes(array(space.encode(points)))


class _BlockPlan(NamedTuple):
    """The links of an exact plan between two blocks of cells, and each cell's cheapest partner."""

    rows: Array
    columns: Array
    masses: Array
    allowed: Array
    cheapest_child: Array
    cheapest_parent: Array


def _pair_cells(
    coupling: Coupling,
    points: Array,
    labels: Array,
    routes: Routes,
    landmarks: Array,
    plan_size: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Draw a child for each earlier cell of an interval, and a parent for each later one.

    Blocks of `plan_size` cells are paired by exact transport, as an entropic plan would blur the
    paths. The arrays hold the earlier and the later cells' positions, metacells and landmarks.
    """
    problem = coupling.problem
    earlier = problem.earlier.metacells
    later = problem.later.metacells
    probabilities = coupling.probabilities()
    unlikely = probabilities < _UNLIKELY * (problem.earlier.shares @ probabilities)

    def solve_block(block: slice) -> _BlockPlan:
        sources, targets = labels[:, block]
        cost = squared_distances(points[0, block], points[1, block])
        cost += routes.extra_cost[landmarks[0, block]][:, landmarks[1, block]]
        # A pair that the coupling rules out costs as much again as the mean one.
        cost += cost.mean() * unlikely[sources][:, targets]
        cost += problem.mask.cost(earlier.type_codes[sources], later.type_codes[targets])
        sent = _cell_masses(earlier, sources, problem.masses[0], coupling.plan.sent)
        received = _cell_masses(later, targets, problem.masses[1], coupling.plan.received)
        rows, columns, masses = exact_plan(cost, sent, received)
        allowed = cost[rows, columns] < BARRED
        return _BlockPlan(rows, columns, masses, allowed, cost.argmin(axis=1), cost.argmin(axis=0))

    children = []
    parents = []
    parts = list(chunks(labels.shape[1], plan_size))
    for block, plan in zip(parts, in_threads(solve_block, parts), strict=True):
        # Where the plan cannot avoid a barred move, a cell keeps its cheapest partner.
        rows, columns, masses, allowed, child, parent = plan
        # The last link written wins, and this order makes it win in proportion to its mass.
        order = np.argsort(masses / rng.exponential(size=len(masses)))
        order = order[allowed[order]]
        child[rows[order]] = columns[order]
        parent[columns[order]] = rows[order]
        children.append(block.start + child)
        parents.append(block.start + parent)
    return np.concatenate(children), np.concatenate(parents)


def _cell_masses(sample: Metacells, labels: Array, target: Array, marginal: Array) -> Array:
    """Return masses for cells of these metacells, from a coupling's `target` and its `marginal`.

    Each component gets what the coupling gave it. Within a component the masses follow the target,
    as the flow would lag behind a sample that its paths do not fill.
    """
    components = sample.components[labels]
    masses = (target / sample.sizes)[labels]
    totals = np.bincount(sample.components, marginal) + 1e-12
    return totals[components] * masses / np.bincount(components, masses)[components]


def cubic_paths(states: Array, times: Array, children: Array, parents: Array) -> Array:
    """Join each cell to its child by a cubic Hermite spline, (n_intervals, n, 4, n_dims).

    `states` are (n_times, n, n_dims). The (n_intervals, n) `children` and `parents` point into the
    next and the previous sample. A path has no corner at a cell, and no curvature at the ends.
    """
    n_intervals = len(children)
    lengths = np.diff(times)
    chords = [states[k + 1][children[k]] - states[k] for k in range(n_intervals)]
    slopes = {
        k: _slopes(states[k] - states[k - 1][parents[k - 1]], chords[k], lengths[k - 1 : k + 1])
        for k in range(1, n_intervals)
    }
    paths = np.empty((n_intervals, states.shape[1], 4, states.shape[2]), dtype=np.float32)
    for k, chord in enumerate(chords):
        start = lengths[k] * slopes[k] if k > 0 else chord
        if k + 1 < n_intervals:
            end = lengths[k] * slopes[k + 1][children[k]]
        else:
            end = natural_end_slope(chord, start)
        if k == 0:
            start = natural_end_slope(chord, end)
        coefficients = [states[k], start, 3 * chord - 2 * start - end, start + end - 2 * chord]
        paths[k] = np.stack(coefficients, axis=1)
    return paths


def _slopes(before: Array, after: Array, lengths: Array) -> Array:
    """Return the slope from each cell's parent to its child, at most twice its slower step's.

    Without that limit a path would overshoot where it comes to rest. A limit on each coordinate, as
    in PCHIP, would depend on the axes, and flatten every turn.
    """
    slopes = (before + after) / lengths.sum()
    slower = np.minimum(*(np.linalg.norm([before, after], axis=2) / lengths[:, None]))
    return slopes * (2 * slower / (np.linalg.norm(slopes, axis=1) + 1e-12)).clip(max=1)[:, None]


def _follow_detours(cubics: Array, detours: Array, offsets: Array) -> Array:
    """Raise cubics to quintics. Those with a detour become a straight line plus its offsets."""
    paths = np.pad(cubics, ((0, 0), (0, 2), (0, 0)))
    rows = detours >= 0
    paths[rows, 1] = cubics[rows, 1:].sum(axis=1)
    paths[rows, 2:] = 0
    # The polynomials uⁿ (1 − u) keep a path's ends. They are fitted to the offsets.
    basis = (np.eye(4, 6, 1) - np.eye(4, 6, 2)).T
    powers = FRACTIONS[:, None] ** np.arange(6)
    paths[rows] += (basis @ np.linalg.pinv(powers @ basis) @ offsets)[detours[rows]]
    return paths


def bend(paths: Array, groups: Array) -> Array:
    """Move the midpoints of quintics by `midpoint_shifts`. Their ends stay as they are."""
    starts, middles, ends = (u ** np.arange(6, dtype=np.float32) @ paths for u in (0, 0.5, 1))
    return paths + _HUMP[:, None] * midpoint_shifts(starts, middles, ends, groups)[:, None]


def midpoint_shifts(starts: Array, middles: Array, ends: Array, groups: Array) -> Array:
    """Return the (n, n_dims) moves that make the midpoints of paths look like a population.

    Cells do not move in step, so a time between two samples holds cells like those of either, and
    is no narrower than they are. Midpoints are neither: they fall between the places where cells
    are found, and close in on their mean. Each group is treated by itself, and group −1 stays.
    """
    shifts = np.zeros_like(middles)
    for group in np.unique(groups[groups >= 0]):
        paths = np.flatnonzero(groups == group)
        for rows in np.array_split(paths, -(-len(paths) // _CHUNK_PATHS)):
            sides = [side[rows[:_MOST_END_CELLS]] for side in (starts, ends)]
            distinct = [np.unique(side, axis=0) for side in sides]
            if min(map(len, distinct)) >= _FEWEST_END_CELLS:
                radius = float(np.mean([_squared_radius(side) for side in distinct]))
                noise = float(np.mean([noise_variance(side) for side in distinct]))
                shifted = _mean_shift(middles[rows], sides, radius)
                shifts[rows] = _restore_spread(shifted, sides, noise) - middles[rows]
    return shifts


def _squared_radius(points: Array) -> float:
    """Return the usual squared distance within which a twentieth of the points lie, never 0."""
    distances = squared_distances(thin(points, settings.PROBES), points)
    rank = max(round(len(points) / 20), 3)
    radius = np.median(np.partition(distances, rank, axis=1)[:, rank])
    return float(max(radius, 1e-4 * distances.mean()))


def _mean_shift(points: Array, sides: list[Array], radius: float) -> Array:
    """Move each point to Σⱼ Kᵢⱼ aⱼ yⱼ / Σⱼ Kᵢⱼ aⱼ, a kernel mean of both samples' cells y.

    The samples are first moved towards the points, until they nearly touch. The weights a are those
    of a damped Sinkhorn iteration, so that the points do not all gather at the densest place.
    """
    first, second = sides
    drift = second.mean(axis=0) - first.mean(axis=0)
    spread = np.sqrt(((first @ drift).var() + (second @ drift).var()) / 2)
    closed = max(1 - _SEPARATION * spread / (drift @ drift + 1e-12), 0)
    centre = points.mean(axis=0)
    cells = np.concatenate([side + closed * (centre - side.mean(axis=0)) for side in sides])
    cost = squared_distances(points, cells)
    width = _MEAN_SHIFT_WIDTH * radius / points.shape[1] ** 0.5
    kernel = np.exp(np.maximum((cost.min(axis=1, keepdims=True) - cost) / width, -30))
    weights = np.ones(len(cells), dtype=kernel.dtype)
    for _ in range(10):
        weights = (1 / (kernel @ weights) @ kernel) ** -_BALANCE
    return kernel @ (weights[:, None] * cells) / (kernel @ weights)[:, None]


def _restore_spread(points: Array, sides: list[Array], noise: float) -> Array:
    """Give points the variance of the samples, along the axes that hold more than noise."""
    centred = points - points.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T.astype(float) @ centred / len(points))
    wanted = np.mean([(side @ axes).var(axis=0) for side in sides], axis=0) + 1e-12
    signal = (1 - _SIGNAL_TO_NOISE * noise / wanted).clip(0)
    # No axis is stretched more than fourfold.
    factors = (wanted / np.maximum(variances, wanted / 16)) ** (signal / 2)
    return points + centred @ (axes * (factors - 1) @ axes.T)
