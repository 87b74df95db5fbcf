"""What clones say of one interval.

A cell's later clone mates tell where cells like it go, and where it went itself. Clones that are
left out in turn set how far each of the two is believed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array, by_weight, members, squared_distances
from ..flow.rules import Gate
from ..geometry.census import Census

_PIECES = 16
_JUDGES = 512
_REACHES = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
"""Over how many of the nearest cells with mates a state pools them."""
_PRIORS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
"""The weight of the flow's chances, relative to that of those mates."""
_SCARCE = 0.5
_SISTERS = 32.0
"""The reach over which the sisters of cells are pooled."""
_FOUNDERS = 40
"""At the first time, sisters count half in a clone of this many cells."""
_SURPRISE = 0.02
"""A mate this much less likely than a random cell is explained by neither the cell nor a sister."""
_MOST_CREDIT = 2.0
_DOUBT = 3
"""So many cells with mates prove little."""
_HEREDITY = (0.02, 0.9)


@dataclass(frozen=True)
class Pools:
    """A pool is the cells of one clone in one piece of a time point."""

    of_cells: Array
    """Each cell's pool, or −1."""
    clones: Array
    pieces: Array
    kinds: Array
    counts: sparse.csr_array
    """States × pools."""

    @classmethod
    def of(cls, census: Census, clones: Array, used: Array) -> Pools:
        pieces, cells = census.pieces(_PIECES), np.flatnonzero(np.isin(clones, used))
        states, of_cells = census.states[cells], np.full(len(clones), -1)
        keys = clones[cells].astype(int) * len(pieces) + pieces[states]
        _, firsts, of_cells[cells] = np.unique(keys, return_index=True, return_inverse=True)
        counts = sparse.csr_array(members(states, len(pieces)) @ members(of_cells[cells]).T)
        homes = states[firsts]
        return cls(of_cells, clones[cells[firsts]], pieces[homes], census.kinds[homes], counts)

    @property
    def sizes(self) -> Array:
        return np.asarray(self.counts.sum(axis=0))


@dataclass(frozen=True)
class Kin:
    """The links among clone mates."""

    earlier: Pools
    later: Pools
    chances: sparse.csr_array
    """Earlier × later pools."""
    mates: Array
    """How many later mates count for each earlier pool, per earlier cell of its clone."""
    heredity: float

    @property
    def trust(self) -> Array:
        """The chance with which each earlier pool's cells take these links, not their state's."""
        return np.asarray(self.mates / (self.mates + 1 / self.heredity - 1))


def consult(
    earlier: Census, later: Census, clones: Array, chances: Array, gate: Gate, *, first: bool
) -> tuple[Array, Kin | None]:
    """Return the states' chances as the clones correct them, and the mates' own links."""
    before, after = clones[earlier.cells], clones[later.cells]
    if not len(spanning := np.setdiff1d(np.intersect1d(before, after), -1)):
        return chances, None
    source, target = Pools.of(earlier, before, spanning), Pools.of(later, after, spanning)
    pairs = (members(source.clones).T @ members(target.clones)).tocoo()
    counts = (
        target.sizes[pairs.col] * gate.allowed[source.kinds[pairs.row], target.kinds[pairs.col]]
    )
    links, mates = _as_chances(pairs, counts)
    if not mates.any():
        return chances, None

    witnesses, order = sparse.csr_array(source.counts * (mates > 0)), _Nearness(earlier)
    expected = _of_sisters(earlier, before, chances, order, first)
    into, ranks = members(later.pieces(_PIECES)), order.ranks(witnesses.sum(axis=1))
    marks = _marks(later, into)
    seen = links @ marks[target.pieces]
    reach, prior, heredity = _settings(
        ranks, witnesses, source.clones, seen, mates, expected @ into.T @ marks
    )
    arrivals = (witnesses @ links @ (target.counts / target.sizes).T).astype(np.float32).toarray()
    floor = (_SURPRISE * later.sizes / later.sizes.sum()).astype(np.float32)
    # A mate that the cell's sisters explain better than the cell does counts for less.
    own = np.minimum((chances + floor) / (expected + floor), _MOST_CREDIT)
    blend = _kernel(ranks, reach) @ arrivals * own + np.float32(prior * reach) * chances

    # The same holds for the links of the barcoded cells themselves.
    out_of = members(earlier.pieces(_PIECES)) * earlier.sizes
    credit = np.divide(*(out_of @ (part + floor) @ into.T for part in (chances, expected)))
    counts *= credit.clip(max=1)[source.pieces[pairs.row], target.pieces[pairs.col]]
    links, mates = _as_chances(pairs, counts)
    families = np.unique(source.clones, return_inverse=True)[1]
    kin = Kin(
        source, target, links, mates / np.bincount(families, source.sizes)[families], heredity
    )
    return blend / blend.sum(axis=1, keepdims=True), kin


def proven(earlier: Census, clones: Array, kin: Kin) -> Array:
    """Return how often each group's barcoded cells have later mates, relative to all groups'."""
    groups = earlier.groups[earlier.states]
    found = np.bincount(groups, np.append(kin.mates.clip(max=1), 0)[kin.earlier.of_cells])
    barcoded = np.bincount(groups, clones[earlier.cells] >= 0)
    return np.asarray(found / (barcoded * found.sum() / barcoded.sum() + _DOUBT))


def _as_chances(pairs: sparse.coo_array, counts: Array) -> tuple[sparse.csr_array, Array]:
    totals = np.bincount(pairs.row, counts)
    links = sparse.csr_array((counts / (totals[pairs.row] + 1e-300), (pairs.row, pairs.col)))
    links.eliminate_zeros()
    return links, totals


class _Nearness:
    """The states of a census, from the nearest to the farthest, as seen from each of them."""

    def __init__(self, census: Census) -> None:
        self.apart = census.groups[:, None] != census.groups
        cost = squared_distances(census.signal, census.signal)
        self.order = np.where(self.apart, np.inf, cost).argsort(axis=1)
        self.shares = census.sizes / census.sizes.sum()

    def ranks(self, weights: Array) -> Array:
        """Return how much of `weights` lies nearer than each state of the same group.

        Where they are scarce, all cells count a little, so that distant ones do not pass for near.
        """
        parts = (part[self.order] for part in (weights, _SCARCE * weights.sum() * self.shares))
        nearer = np.maximum(*(part.cumsum(axis=1) - part for part in parts))
        ranks = np.empty(self.order.shape, np.float32)
        np.put_along_axis(ranks, self.order, nearer, axis=1)
        return np.where(self.apart, np.inf, ranks)


def _kernel(ranks: Array, reach: float) -> Array:
    return np.asarray(np.exp(-np.minimum(ranks / reach, 40)))


def _of_sisters(
    census: Census, clones: Array, chances: Array, order: _Nearness, first: bool
) -> Array:
    """Return where the later mates of each state's cells would be, if `chances` were right.

    Most come from a sister, which may have gone another way. To take them for the cell's own would
    blur its future in every interval, and have mature cells change their type. At the `first`
    time a cell stands for its clone's founder, and only the sisters of large clones count.
    """
    cells = clones >= 0
    codes, states = np.unique(clones[cells], return_inverse=True)[1], census.states[cells]
    counts, sizes = members(states, len(chances)) @ members(codes).T, np.bincount(codes)
    shares = 1 / (sizes + _FOUNDERS) if first else (sizes > 1) / (sizes - 1).clip(1)
    sisters = ((counts * shares) @ counts.T).toarray() - np.diag(counts @ shares)
    heard = counts @ (first | (sizes > 1)).astype(float)
    kernel = _kernel(order.ranks(heard), _SISTERS)
    pooled = kernel @ sisters.clip(0).astype(np.float32)
    pooled[np.diag_indices_from(pooled)] += 1 + (kernel @ heard - pooled.sum(axis=1)).clip(0)
    return np.asarray(pooled / pooled.sum(axis=1, keepdims=True) @ chances)


def _marks(census: Census, pieces: sparse.csc_array) -> Array:
    """Return a unit vector for each piece, such that near pieces have like ones.

    A forecast is then judged by the branch that it names, more than by the piece of that branch.
    """
    places = pieces @ census.signal / pieces.sum(axis=1)[:, None]
    cost = squared_distances(places, places) / (census.signal.var(axis=0).sum() + 1e-30)
    values, vectors = np.linalg.eigh(np.exp(-cost))
    return np.asarray(vectors * values.clip(0) ** 0.5)


def _settings(
    ranks: Array,
    witnesses: sparse.csr_array,
    clones: Array,
    seen: Array,
    mates: Array,
    expected: Array,
) -> tuple[float, float, float]:
    """Choose the reach and prior that best foretell `seen`, the mean marks of each pool's mates.

    Each is foretold without its own clone. Of settings within a standard error of the best, the
    flow gets the most weight. Also return the heredity: the share of what is then left open that
    two mates have in common.
    """
    entries = witnesses.tocoo()
    drawn, weights = np.unique(by_weight(entries.data, _JUDGES), return_counts=True)
    states, pools = entries.row[drawn], entries.col[drawn]
    related = np.flatnonzero(np.isin(clones, clones[pools]))
    seen, expected = (np.c_[part, np.ones(len(part))] for part in (seen, expected))
    by_state, own = witnesses @ seen, clones[pools, None] == clones[related]
    guesses = {}
    for reach in _REACHES:
        kernel = _kernel(ranks[states], reach).astype(float)
        others = kernel @ by_state - (own * (kernel @ witnesses[:, related])) @ seen[related]
        for prior in _PRIORS:
            guess = others + prior * reach * expected[states]
            guesses[reach, prior] = guess[:, :-1] / guess[:, -1:]
    families = np.unique(clones[pools], return_inverse=True)[1]
    errors = {
        key: np.bincount(families, weights * np.square(guess - seen[pools, :-1]).sum(axis=1))
        for key, guess in guesses.items()
    }
    least = min(errors.values(), key=np.sum)
    tied = [k for k, e in errors.items() if (e - least).sum() <= (e - least).std() * len(e) ** 0.5]
    best = max(tied, key=lambda key: (key[1], -errors[key].sum()))
    left = weights * (1 - np.square(guesses[best]).sum(axis=1))
    sampling, doubt = left @ (1 / mates[pools].clip(1)), 2 * weights.mean()
    heredity = (errors[best].sum() - sampling + doubt / 2) / (left.sum() - sampling + doubt)
    return *best, float(np.clip(heredity, *_HEREDITY))
