"""What a population looks like midway between two samples.

Cells do not move in step, so a time between two samples holds cells like those of either, and is
no narrower than they are. Points halfway along paths are neither: they fall between the places
where cells are found, and close in on their mean.

Smooth paths through coupled cells, which the warm start teaches the field.

Pairing the cells of neighbouring times, and the guide paths between them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from .._transport.components import noise_level
from .._transport.design import BARRED
from .._transport.metacells import Metacells
from .._transport.routes import STOPS, Routes, find_routes
from .._transport.transport import Transport
from .._utils.arrays import Array, chunks, exact_plan, squared_distances
from .._utils.tensors import array, tensor
from .._utils.threads import in_threads
from .model import Flow, Space, natural_end
from .recipe import Recipe

_FEWEST_CELLS = 16
_LANDMARKS = 512
_PATHS = 2048
_APART = 2.0
"""The two samples are drawn together until this many standard deviations lie between them."""
_WIDTH = 0.55
"""Of the kernel, relative to the squared distance to a near cell over √dimensions."""
_BALANCE = 0.5
"""At 0 paths go to the nearest cells, and at 1 all cells get an equal share of them."""
_ITERATIONS = 10
_SIGNAL = 1.5
"""A direction keeps its spread as far as its variance exceeds this multiple of the noise."""


def bends(starts: Array, middles: Array, ends: Array, families: Array) -> Array:
    """Return how far to move the middle of each path. Each family is treated by itself."""
    moves = np.zeros_like(middles)
    for family in np.unique(families[families >= 0]):
        own = np.flatnonzero(families == family)
        for rows in np.array_split(own, -(-len(own) // _PATHS)):
            sides = [side[rows[:_LANDMARKS]] for side in (starts, ends)]
            distinct = [np.unique(side, axis=0) for side in sides]
            if min(map(len, distinct)) >= _FEWEST_CELLS:
                near = np.mean([_near_cost(side) for side in distinct])
                noise = np.mean([noise_level(side) for side in distinct])
                drawn = _drawn(middles[rows], sides[0], sides[1], float(near))
                moves[rows] = _widened(drawn, sides, float(noise)) - middles[rows]
    return moves


def _near_cost(points: Array) -> float:
    """Return the usual squared distance within which a twentieth of the points lie, never 0."""
    cost = squared_distances(points[:: len(points) // 256 + 1], points)
    near = max(round(len(points) / 20), 3)
    return float(max(np.median(np.partition(cost, near, axis=1)[:, near]), 1e-4 * cost.mean()))


def _drawn(points: Array, first: Array, second: Array, near: float) -> Array:
    """Move each point to the mean of the cells that are near it."""
    centre, drift = points.mean(axis=0), second.mean(axis=0) - first.mean(axis=0)
    spread = np.sqrt(((first @ drift).var() + (second @ drift).var()) / 2)
    closed = max(1 - _APART * spread / (drift @ drift + 1e-12), 0)
    cells = np.concatenate(
        [side + closed * (centre - side.mean(axis=0)) for side in (first, second)]
    )
    cost = squared_distances(points, cells)
    least = cost.min(axis=1, keepdims=True)
    kernel = np.exp(np.maximum((least - cost) / (_WIDTH * near / points.shape[1] ** 0.5), -30))
    attraction = np.ones(len(cells), dtype=kernel.dtype)
    for _ in range(_ITERATIONS):
        attraction = (1 / (kernel @ attraction) @ kernel) ** -_BALANCE
    return np.asarray(kernel @ (attraction[:, None] * cells) / (kernel @ attraction)[:, None])


def _widened(points: Array, sides: list[Array], noise: float) -> Array:
    """Give points the spread of the samples, in the directions that hold more than noise."""
    centred = points - points.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T.astype(float) @ centred / len(points))
    wanted = np.mean([(side @ axes).var(axis=0) for side in sides], axis=0) + 1e-12
    signal = (1 - _SIGNAL * noise / wanted).clip(0)
    factors = (wanted / np.maximum(variances, wanted / 16)) ** (signal / 2)
    return np.asarray(points + centred @ (axes * (factors - 1) @ axes.T))


_HUMP = np.array([0, 0, 16, -32, 16, 0], dtype=np.float32)
"""16 u² (1 − u)², which is 1 midway, and flat at both ends."""


@dataclass(frozen=True)
class Coupled:
    """How equal samples of a course's times are paired."""

    children: Array
    """Intervals × sample: where in the next sample each cell goes."""
    parents: Array
    """Intervals × sample: where in the previous sample each cell comes from."""


def cubics(states: Array, ticks: Array, coupled: Coupled) -> Array:
    """Join each cell to its child; return intervals × sample × 4 × dimensions coefficients.

    Coefficients are of 1, u, u², u³ for u in [0, 1].
    """
    children, last = coupled.children, len(states) - 1
    slopes = {
        k: _slopes(
            states[k] - states[k - 1][coupled.parents[k - 1]],
            states[k + 1][children[k]] - states[k],
            np.diff(ticks[k - 1 : k + 2]),
        )
        for k in range(1, last)
    }
    result = np.empty((last, states.shape[1], 4, states.shape[2]), dtype=np.float32)
    for k, span in enumerate(np.diff(ticks)):
        chord = states[k + 1][children[k]] - states[k]
        out = span * slopes[k] if k > 0 else chord
        into = span * slopes[k + 1][children[k]] if k + 1 < last else natural_end(chord, out)
        if k == 0:
            out = natural_end(chord, into)
        terms = [states[k], out, 3 * chord - 2 * out - into, out + into - 2 * chord]
        result[k] = np.stack(terms, axis=1)
    return result


def _slopes(before: Array, after: Array, spans: Array) -> Array:
    """Return the slope from each cell's parent to its child, at most twice its slower step's.

    Without that limit a path would overshoot where it comes to rest. A limit on each coordinate, as
    in PCHIP, would depend on the axes, and flatten every turn.
    """
    slopes = (before + after) / spans.sum()
    slower = np.minimum(*(np.linalg.norm([before, after], axis=2) / spans[:, None]))
    return np.asarray(
        slopes * (2 * slower / (np.linalg.norm(slopes, axis=1) + 1e-12)).clip(max=1)[:, None]
    )


def bent(paths: Array, families: Array) -> Array:
    """Move the middles of quintics to where a population would be. Their ends stay as they are."""
    starts, middles, ends = (u ** np.arange(6, dtype=np.float32) @ paths for u in (0, 0.5, 1))
    return np.asarray(paths + _HUMP[:, None] * bends(starts, middles, ends, families)[:, None])


def quintics(paths: Array, detours: Array, offsets: Array) -> Array:
    """Raise cubics to quintics, and let those that have a detour follow its offsets."""
    powers = STOPS[:, None] ** np.arange(6)
    # The polynomials uⁿ(1 − u) change a path and keep its ends.
    bends = (np.eye(4, 6, 1) - np.eye(4, 6, 2)).T
    result, rows = np.pad(paths, ((0, 0), (0, 2), (0, 0))), detours >= 0
    result[rows, 1], result[rows, 2:] = paths[rows, 1:].sum(axis=1), 0
    result[rows] += (bends @ np.linalg.pinv(powers @ bends) @ offsets)[detours[rows]]
    return result


_ROUTE_METACELLS = 384
_UNLIKELY = 1e-6
"""The coupling rules out a pair whose probability is this share of its target's mean one."""


@dataclass(frozen=True)
class Pairing:
    """The links of an optimal plan, and each cell's cheapest partner."""

    rows: Array
    columns: Array
    weights: Array
    free: Array
    """The mask of the links that are not barred."""
    cheapest: tuple[Array, Array]

    @classmethod
    def from_cost(cls, cost: Array, sent: Array, received: Array) -> Pairing:
        marginals = (sent, received) if np.ptp(sent) or np.ptp(received) else ()
        rows, columns, weights = exact_plan(cost, *marginals)
        cheapest = cost.argmin(axis=1), cost.argmin(axis=0)
        return cls(rows, columns, weights, cost[rows, columns] < BARRED, cheapest)

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a child for each row and a parent for each column.

        Where the plan cannot avoid a barred move, the cell takes its cheapest partner.
        """
        # The last entry written wins, and this order makes it win in proportion to its weight.
        order = np.argsort(self.weights / rng.exponential(size=len(self.weights)))
        order = order[self.free[order]]
        child, parent = (partners.copy() for partners in self.cheapest)
        child[self.rows[order]] = self.columns[order]
        parent[self.columns[order]] = self.rows[order]
        return child, parent


def guide_paths(
    flow: Flow,
    transport: Transport,
    cells: Array,
    states: torch.Tensor,
    recipe: Recipe,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return the polynomials through one course's times × sample `cells`.

    Cells are paired by exact transport, as an entropic plan would blur the paths. Each component
    sends and receives what it does in the coupling, and a pair that the coupling rules out costs
    as much again as the mean one. Also return the growth rates at both ends of each path.
    """
    series, points, measured = transport.series, array(states), array(flow.space.measure(states))
    samples = transport.metacells
    labels = [own.labels[own.find(drawn)] for own, drawn in zip(samples, cells, strict=True)]
    components = [own.components[rows] for own, rows in zip(samples, labels, strict=True)]
    rates = np.stack([own[rows] for own, rows in zip(transport.rates, labels, strict=True)])
    children, parents = np.empty((2, len(cells) - 1, cells.shape[1]), dtype=int)
    blocks, detours = list(chunks(cells.shape[1], recipe.plan_size)), []

    def pair(k: int, unlikely: Array, extra: Array, ends: list[Array], rows: slice) -> Pairing:
        coupling, before, after = transport.couplings[k], labels[k][rows], labels[k + 1][rows]
        problem, plan = coupling.problem, coupling.plan
        cost = squared_distances(measured[k, rows], measured[k + 1, rows])
        cost += extra[ends[0][rows]][:, ends[1][rows]]
        cost += cost.mean() * unlikely[before][:, after]
        cost += problem.mask.cost(samples[k].type_codes[before], samples[k + 1].type_codes[after])
        return Pairing.from_cost(
            cost,
            _masses(samples[k], before, problem.masses[0], plan.sent),
            _masses(samples[k + 1], after, problem.masses[1], plan.received),
        )

    for k in range(len(children)):
        routes = _routes(flow.space, transport, k)
        starts, ends = map(routes.locate, points[k : k + 2])
        coupled = transport.couplings[k].rows()
        unlikely = coupled < _UNLIKELY * (transport.samples[k].shares @ coupled)
        pairings = in_threads(partial(pair, k, unlikely, routes.extra, [starts, ends]), blocks)
        for rows, pairing in zip(blocks, pairings, strict=True):
            children[k, rows], parents[k, rows] = np.add(pairing.draw(rng), rows.start)
        detours.append((routes.detours[starts, ends[children[k]]], routes.offsets))
    paths = cubics(points, flow.warp(series.times), Coupled(children, parents))

    def finished(k: int) -> Array:
        # A path that takes a detour is among the cells already.
        families = components[k] * len(samples[k + 1].sizes) + components[k + 1][children[k]]
        return bent(quintics(paths[k], *detours[k]), np.where(detours[k][0] < 0, families, -1))

    paths = np.stack(in_threads(finished, range(len(paths))))
    return paths, np.stack([rates[:-1], np.take_along_axis(rates[1:], children, axis=1)], axis=2)


def _masses(sample: Metacells, labels: Array, asked: Array, met: Array) -> Array:
    """Return the masses of cells: as `met` in each component, and as `asked` within it.

    Within a component, cells must fill the next sample, or the flow would lag behind it.
    """
    components, masses = sample.components[labels], (asked / sample.sizes)[labels]
    totals = np.bincount(sample.components, met) + 1e-12
    return np.asarray(totals[components] * masses / np.bincount(components, masses)[components])


def _routes(space: Space, transport: Transport, k: int) -> Routes:
    """Find the detours of an interval, unless the flow is to ignore the manifold or runs in it."""
    if space.autoencoder is None or space.carrier is not None:
        return Routes.straight(space.n_state)
    places = [
        c.centres[:: -(-len(c.centres) // _ROUTE_METACELLS)] for c in transport.metacells[k : k + 2]
    ]
    return find_routes(
        array(space.enter(tensor(np.concatenate(places), space.scaler.centre.device)))
    )
