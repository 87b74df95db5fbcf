"""Pairing the cells of neighbouring times, and the guide paths between them."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch

from ..arrays import Array, chunks, squared_distances
from ..geometry.routes import Routes, find_routes
from ..runtime import array, tensor
from ..threads import in_threads
from .balance import spread
from .growth import find_growth
from .guides import Coupled, bent, cubics, quintics
from .model import Flow, Space
from .recipe import Recipe
from .survey import Survey
from .transport import Pairing

_ROUTE_STATES = 384


def guide_paths(
    flow: Flow,
    survey: Survey,
    cells: Array,
    states: torch.Tensor,
    prior: Array | None,
    recipe: Recipe,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return the polynomials through one course's times × sample `cells`.

    Also return the growth rates at both ends of each.
    """
    course, points, measured = survey.course, array(states), array(flow.space.measure(states))
    places = [census.find(drawn) for census, drawn in zip(survey.censuses, cells, strict=True)]
    own = [(c, c.states[row]) for c, row in zip(survey.censuses, places, strict=True)]
    groups, kinds = [c.groups[s] for c, s in own], [c.kinds[s] for c, s in own]
    children, parents = np.empty((2, len(cells) - 1, cells.shape[1]), dtype=int)
    rates, masses, detours = np.zeros(cells.shape), np.ones(children.shape), []
    if recipe.growth:
        rates, masses = (
            np.stack([values[row] for values, row in zip(part, places, strict=False)])
            for part in find_growth(survey, prior, recipe.training.growth_penalty)
        )
    blocks = list(chunks(cells.shape[1], recipe.plan_size))

    def pair(k: int, extra: Array, starts: Array, ends: Array, rows: slice) -> Pairing:
        gate, before, after = survey.gates[k], kinds[k][rows], kinds[k + 1][rows]
        return Pairing.of(
            squared_distances(measured[k, rows], measured[k + 1, rows])
            + extra[starts[rows]][:, ends[rows]]
            + gate.toll(before, after),
            # Chance in the groups' numbers within a block must not push cells across either.
            spread(survey.sent[k], groups[k][rows], masses[k, rows] * gate.sends(before)),
            spread(survey.received[k], groups[k + 1][rows], gate.receives(after)),
        )

    for k in range(len(children)):
        routes = _routes(flow.space, survey, k)
        starts, ends = map(routes.locate, points[k : k + 2])
        pairings = in_threads(partial(pair, k, routes.extra, starts, ends), blocks)
        for rows, pairing in zip(blocks, pairings, strict=True):
            children[k, rows], parents[k, rows] = np.add(pairing.draw(rng), rows.start)
        detours.append((routes.detours[starts, ends[children[k]]], routes.offsets))
    paths = cubics(points, flow.clock(course.times), Coupled(children, parents))

    def finished(k: int) -> Array:
        # A path that takes a detour is among the cells already.
        families = groups[k] * len(survey.received[k]) + groups[k + 1][children[k]]
        return bent(quintics(paths[k], *detours[k]), np.where(detours[k][0] < 0, families, -1))

    paths = np.stack(in_threads(finished, range(len(paths))))
    return paths, np.stack([rates[:-1], np.take_along_axis(rates[1:], children, axis=1)], axis=2)


def _routes(space: Space, survey: Survey, k: int) -> Routes:
    """Find the detours of an interval, unless the flow is to ignore the manifold or runs in it."""
    if space.autoencoder is None or space.carrier is not None:
        return Routes.straight(space.n_state)
    places = [c.places[:: -(-len(c.places) // _ROUTE_STATES)] for c in survey.censuses[k : k + 2]]
    return find_routes(
        array(space.enter(tensor(np.concatenate(places), space.scaler.centre.device)))
    )
