"""The groups of each time point, and how much passes between them, before any flow is fitted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import rel_entr

from ..arrays import Array, squared_distances
from ..geometry.census import Census, take_census
from ..geometry.neighbours import averaged, neighbours
from ..runtime import one_thread
from ..snapshots import Course
from ..threads import in_threads
from .balance import Side, near_cost, potentials
from .rules import Gate, Rules

_NEIGHBOURS = 20
_WIDTH = 0.12
"""Of the squared distance to a near cell. The prices and the grace are in this unit."""
_SENDING_PRICE = 0.05
_GRACE = 0.4
"""It keeps groups that drift together from swapping."""
_SURCHARGE = 0.6
_RECEIVING_PRICE = 2.5
_UNEVEN = 0.1
"""The mismatch of shares, as a Kullback-Leibler divergence, from which that price is paid."""


@dataclass(frozen=True)
class Survey:
    """A course's censuses, and for each interval the shares that its groups send and receive."""

    course: Course
    censuses: list[Census]
    rules: Rules
    gates: list[Gate]
    sent: list[Array]
    received: list[Array]
    price: float
    """Of missing a later group's share. It is infinite if sampling looks even."""


def survey(
    points: Array, course: Course, rules: Rules, on_census: Callable[[], object] = lambda: None
) -> Survey:
    """Match the groups of neighbouring times.

    First every later group gets its sampled share, from the earlier groups that are nearest. If
    those then send about their own shares, sampling was even and that plan stands: a branch that
    splits off is as large as it looks. If not, the later shares are doubted too, and a group that
    lies far from all earlier cells is fed less.
    """

    def count(cells: Array) -> Census:
        census = take_census(points, cells, rules.kinds)
        on_census()
        return census

    with one_thread():
        censuses = in_threads(count, course.cells)
        pairs = [(a, b, rules.gate(a.kinds, b.kinds)) for a, b in pairwise(censuses)]
        flows = in_threads(lambda pair: _group_flows(*pair, np.inf), pairs)
        misses = [_miss(*p[:2], f) for p, f in zip(pairs, flows, strict=True) if p[0].n_groups > 1]
        price = np.inf
        if misses and (uneven := float(np.median(misses)) / _UNEVEN) > 0.1:
            price = _RECEIVING_PRICE / min(uneven, 1) ** 2
            # Until the cells first part, there is no type that another could be mistaken for.
            whole = next(k for k, census in enumerate(censuses) if census.n_groups > 1)
            flows[whole:] = in_threads(lambda pair: _group_flows(*pair, price), pairs[whole:])
    # A lineage's share of the plan falls with its cost, which is no reason to count it less.
    received = [
        census.shares @ (flow / flow.sum(axis=1, keepdims=True))
        for census, flow in zip(censuses, flows, strict=False)
    ]
    sent = [flow / flow.sum(axis=0) @ part for flow, part in zip(flows, received, strict=True)]
    return Survey(course, censuses, rules, [gate for *_, gate in pairs], sent, received, price)


def _group_flows(earlier: Census, later: Census, gate: Gate, price: float) -> Array:
    """Return the plan, summed by group. `price` is that of missing a later group's share."""
    if earlier.n_groups == 1 and (later.n_groups == 1 or np.isinf(price)):
        totals = np.bincount(later.groups, later.sizes * gate.receives(later.kinds))
        return np.asarray(totals[None] / totals.sum())
    both = np.r_[earlier.places, later.places]
    both = averaged(both, neighbours(both, min(_NEIGHBOURS, len(both) // 8 + 1), 1))
    source, target = np.split(both, [len(earlier.places)])
    cost = squared_distances(source, target) / (_WIDTH * near_cost(source, target))
    cost += gate.toll(earlier.kinds, later.kinds)
    # Every group must go somewhere, so what it pays beyond its cheapest move counts extra. Else one
    # that stands still would feed the target of one that travels, if only it is a little nearer.
    least = np.bincount(earlier.groups, cost.min(axis=1)) / np.bincount(earlier.groups)
    cost += _SURCHARGE * (cost - least[earlier.groups, None].astype(np.float32))
    f, g = potentials(
        cost,
        Side(
            earlier.sizes * gate.sends(earlier.kinds), earlier.groups, _SENDING_PRICE, grace=_GRACE
        ),
        Side(later.sizes * gate.receives(later.kinds), later.groups, price),
    )
    logits = f[:, None] + g - cost
    plan = np.exp(np.maximum(logits - logits.max(), -300))
    flows = np.eye(earlier.n_groups)[earlier.groups].T @ plan @ np.eye(later.n_groups)[later.groups]
    return np.asarray(flows / flows.sum())


def _miss(earlier: Census, later: Census, flows: Array) -> float:
    """Return how far the shares that are sent lie from those sampled, beyond chance."""
    chance = (earlier.n_groups - 1) * (1 / len(earlier.cells) + 1 / len(later.cells)) / 2
    return float(rel_entr(earlier.shares, flows.sum(axis=1)).sum() - chance)
