"""Pairing the cells of neighbouring times, and the guide paths between them."""

from __future__ import annotations

import numpy as np
import torch

from ..arrays import Array, chunks, squared_distances
from ..geometry.routes import Routes, find_routes
from ..runtime import array, tensor
from .balance import spread
from .guides import Coupled, cubics, quintics
from .model import Flow, Space
from .recipe import BLOCK, Recipe
from .survey import Survey
from .transport import offspring, partners

_PRIOR_LIMIT = 3.0
"""A prior changes a cell's mass over one interval by a factor of e³ at most."""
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
    """Return the polynomials through one course's times × sample `cells`, and their masses."""
    course, points, measured = survey.course, array(states), array(flow.space.measure(states))
    own = [(c, c.states[c.find(drawn)]) for c, drawn in zip(survey.censuses, cells, strict=True)]
    groups, kinds = [c.groups[s] for c, s in own], [c.kinds[s] for c, s in own]
    children, parents = np.empty((2, len(cells) - 1, cells.shape[1]), dtype=int)
    masses, detours = np.ones(children.shape), []
    for k, duration in enumerate(np.diff(course.times)):
        source, target = measured[k : k + 2]
        if recipe.growth:
            rates = np.zeros(len(source)) if prior is None else prior[cells[k]]
            expected = np.exp(((rates - rates.mean()) * duration).clip(-_PRIOR_LIMIT, _PRIOR_LIMIT))
            for rows in chunks(len(source), BLOCK):
                masses[k, rows] = offspring(
                    source[rows], target[rows], expected[rows], recipe.training.growth_penalty
                )
        routes = _routes(flow.space, survey, k)
        starts, ends = map(routes.locate, points[k : k + 2])
        for rows in chunks(len(source), recipe.plan_size):
            gate, before, after = survey.gates[k], kinds[k][rows], kinds[k + 1][rows]
            child, parent = partners(
                squared_distances(source[rows], target[rows])
                + routes.extra[starts[rows]][:, ends[rows]]
                + gate.toll(before, after),
                # Chance in the groups' numbers within a block must not push cells across either.
                spread(survey.sent[k], groups[k][rows], masses[k, rows] * gate.sends(before)),
                spread(survey.received[k], groups[k + 1][rows], gate.receives(after)),
                rng,
            )
            children[k, rows], parents[k, rows] = child + rows.start, parent + rows.start
        detours.append((routes.detours[starts, ends[children[k]]], routes.offsets))
    paths = cubics(points, flow.clock(course.times), Coupled(children, parents))
    return np.stack([quintics(p, *d) for p, d in zip(paths, detours, strict=True)]), masses


def _routes(space: Space, survey: Survey, k: int) -> Routes:
    """Find the detours of an interval, unless the flow is to ignore the manifold or runs in it."""
    if space.autoencoder is None or space.carrier is not None:
        return Routes.straight(space.n_state)
    places = [c.places[:: -(-len(c.places) // _ROUTE_STATES)] for c in survey.censuses[k : k + 2]]
    return find_routes(
        array(space.enter(tensor(np.concatenate(places), space.scaler.centre.device)))
    )
