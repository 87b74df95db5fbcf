"""The model of descent, summed by cell type.

Cell types in the light of descent: which of them are ends, and which lead on.

Warnings for a question that reaches past the last sample of a condition or a lineage.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._anndata.cells import Cells, as_list, find_names
from .._anndata.columns import column, find_column
from .._store.fates import cell_types, stored_query
from .._store.fit import Fit
from .._transport import settings
from .._transport.chain import Chain, Descent
from .._transport.design import SHARED
from .._transport.groups import CellGroups
from .._utils.arrays import Array, indicator
from .._utils.messages import info, listing, require_memory, warn
from .tree import Contacts, Tree, TypeFlows, net_flows

_NEW = 0.25


@dataclass(frozen=True)
class TransitionTable:
    """One interval of one course, as types × types. The last type is that of unlabelled cells."""

    start: float
    end: float
    sent: Array
    """The earlier cells, by their probabilities."""
    grown: Array
    """The same, each with the mass that it reaches."""
    sampled: Array
    """The later cells, by where their ancestors were."""

    @property
    def before(self) -> Array:
        """Each type's share of the earlier cells."""
        return np.asarray(self.sent.sum(axis=1) / self.sent.sum())

    @property
    def after(self) -> Array:
        """Each type's share of the later cells."""
        return np.asarray(self.sampled.sum(axis=0) / self.sampled.sum())

    @property
    def new(self) -> Array:
        """The types that appear, or become several times as common."""
        return np.append((self.before < _NEW * self.after)[:-1], False)


def transition_tables(
    chain: Chain, codes: Array, n_types: int, stopped: Array | None = None, *, pooled: bool = False
) -> list[TransitionTable]:
    """Sum a chain by each cell's type. Cells of the mask `stopped` stay as they are.

    If courses are to be `pooled`, a cell that they share counts by its share.
    """
    found = []
    for k, kernel in enumerate(chain.kernels):
        cells, shares = kernel.earlier.cells, chain.shares[k] if pooled else 1
        moving = np.ones(len(cells)) if stopped is None else 1.0 - stopped[cells]
        sent, grown, ancestry = (
            kernel.between(codes, n_types, weights * moving)
            for weights in (shares, shares * kernel.growth[kernel.earlier.labels], kernel.offspring)
        )
        staying = shares * (1 - moving) * kernel.earlier.counts
        sent += np.diag(np.bincount(codes[cells], staying, n_types))
        counts = indicator(codes[kernel.later.cells], n_types, kernel.later.counts).sum(axis=1)
        start, end = chain.series.times[k : k + 2]
        sampled = ancestry / (ancestry.sum(axis=0) + 1e-300) * counts
        found.append(TransitionTable(start, end, sent, grown, sampled))
    return found


_LITTLE = 0.25
"""Share of a type's peak. A progenitor that gives new types less draws a warning. Chosen."""
_FORCED = 0.25
"""If this share of an end state's cells passes into others, the user is told."""
_FEWEST_CELLS = 5


class CellTypes:
    """A column of `obs`. Masks over types have one more entry, for the cells without a label.

    A label such as 'NA' is a type only if the user named it, in `keep`. Without a column, the types
    are those of the stored fates.
    """

    def __init__(self, fit: Fit, column: str | None, keep: object = None) -> None:
        self.fit, kept = fit, [] if keep is None else as_list(keep)
        self.column, codes, self.names = cell_types(fit, column, kept)
        self.size = len(self.names) + 1
        require_memory(
            48.0 * self.size**2 * len(fit.timeline.times),
            f"Following the {len(self.names):,} groups of adata.obs[{self.column!r}]",
            "Name a column of cell types or clusters.",
        )
        self.codes = np.where(fit.timed & (codes >= 0), codes, self.size - 1)
        self.last_seen = np.full(self.size, -np.inf)
        np.maximum.at(self.last_seen, self.codes[fit.timed], fit.times[fit.timed])
        self.last_seen[-1] = -np.inf

    def find(self, wanted: object) -> list[int]:
        """Return the codes of some of the types that have cells."""
        present = np.flatnonzero(np.isfinite(self.last_seen)).tolist()
        return [present[i] for i in find_names(wanted, [self.names[c] for c in present], "group")]

    def _counts(self, cells: Array) -> Array:
        return np.bincount(self.codes[cells], minlength=self.size)

    @cached_property
    def cell_groups(self) -> CellGroups:
        """The cells of one type and replicate that descent cannot tell apart."""
        return CellGroups.from_labels([self.codes, self.fit.replicates], self.fit.descent)

    @cached_property
    def descent(self) -> Descent:
        """The fit's descent, among those lumps."""
        return self.cell_groups.lump(self.fit.descent)

    @cached_property
    def _courses(self) -> list[list[TransitionTable]]:
        codes = self.codes[self.cell_groups.first_cells]
        return [
            transition_tables(chain, codes, self.size) for chain in self.descent if chain.kernels
        ]

    @cached_property
    def n_cells(self) -> Array:
        return np.bincount(self.codes[self.fit.timed], minlength=self.size)

    @cached_property
    def allowed(self) -> Array:
        """The sources × targets mask of the edges that the user's rules allow for most cells."""
        rules, timed = self.fit.rules, self.fit.timed
        kinds = indicator(rules.type_codes[timed], len(rules.steps))
        shares = (indicator(self.codes[timed], self.size) @ kinds.T).toarray()
        shares /= self.n_cells.clip(1)[:, None]
        return np.asarray(shares @ rules.steps @ shares.T > 0.5)

    def tree_of(self, descent: Descent) -> tuple[TypeFlows, Tree]:
        """Return the flows and the tree of some conditions of `self.descent`."""
        codes = self.codes[self.cell_groups.first_cells]
        time_series = [(chain.series.times, chain.kernels) for chain in descent]
        flows = TypeFlows.from_kernels(time_series, codes, self.size)
        contacts = Contacts.from_descent(descent, codes, self.size)
        return flows, Tree.from_evidence(flows, contacts, self.n_cells, self.allowed, settings.ROOT)

    @cached_property
    def tree(self) -> Tree:
        """The lineage tree of all conditions together."""
        return self.tree_of(self.descent)[1]

    def ancestral(self, ends: Array) -> Array:
        """Return the mask of the cells whose type leads to that of a cell with an end state."""
        ended = np.bincount(self.codes[ends >= 0], minlength=self.size) > 0
        return np.asarray(self.tree.ancestors(ended)[self.codes])

    @cached_property
    def _last_shares(self) -> Array:
        counts = self._counts(np.concatenate([series.cells[-1] for series in self.fit.time_series]))
        return np.r_[counts[:-1], 0] / counts.sum()

    @property
    def vanished(self) -> Array:
        """The types that have cells, but none at the end."""
        return np.asarray(np.isfinite(self.last_seen) & (self._last_shares == 0))

    @cached_property
    def missed(self) -> Array:
        """The end states that the last samples missed."""
        return np.asarray(self.vanished & self.tree.leaves)

    @cached_property
    def stopped(self) -> Array:
        """The mask of the cells in which a missed type ends."""
        return np.asarray(self.missed[self.codes] & (self.fit.times == self.last_seen[self.codes]))

    @cached_property
    def mature(self) -> Array:
        """The end states that hold every path that reaches them.

        One without a parent that every sample has may be a mere part of one population.
        """
        tables = [table for series in self._courses for table in series]
        lasting = np.all([(table.before > 0) & (table.after > 0) for table in tables], axis=0)
        return np.asarray(self.missed | (self.tree.leaves & ~(self.tree.roots & lasting)))

    @property
    def default_ends(self) -> list[int]:
        """The leaves of the lineage tree."""
        return np.flatnonzero(self.tree.leaves & np.isfinite(self.last_seen)).tolist()

    @property
    def _barely_progenitors(self) -> Array:
        """The progenitors that vanish, and give little to any new type."""
        found = np.zeros(self.size, dtype=bool)
        for series in self._courses:
            shares = np.array([series[0].before, *(table.after for table in series)])
            given = sum(net_flows(p.sampled) @ p.new / p.sampled.sum() for p in series)
            found |= given < _LITTLE * shares.max(axis=0)
        found &= self.vanished & (self.n_cells >= _FEWEST_CELLS)
        return np.asarray(found & self.tree.branches[:, :-1].any(axis=1))[:-1]

    def ends(self, argument: str) -> list[int]:
        """Return the default end states. `argument` is the one with which users name others."""
        if not (codes := self.default_ends):
            raise ValueError(
                f"All groups of adata.obs[{self.column!r}] pass into cells without a label. "
                f"Name the end states with {argument}=."
            )
        for code in np.flatnonzero(self.missed):
            when = self.fit.timeline.label(self.last_seen[code])
            info(f"    {self.names[code]!r} was last seen at {when!r}, and ends there")
        if len(unsure := np.flatnonzero(self._barely_progenitors)):
            warn(
                f"{listing(self.names[code] for code in unsure)} of adata.obs[{self.column!r}] "
                "passed into types that were there already, and counts as their progenitor. If it "
                f"is a mature type that the later samples missed, name it in {argument}=."
            )
        return codes

    def warn_of_forcing(self, terminal: list[int] | None = None) -> None:
        """Name the types that look like ends, or were called so, and must pass into other ends."""
        final, forced = self.mature.copy(), []
        final[terminal or []] = True
        named = True if terminal is None else np.isin(np.arange(self.size), terminal)
        for series in self._courses:
            for k, table in enumerate(series):
                skipped = (table.after == 0) & np.any([p.after for p in series[k:]], axis=0)
                skipped[-1] = False
                stops = self.missed & (self.last_seen == table.start) & named
                suspect = skipped[:, None] | (np.outer(final & ~stops, final) & ~table.new)
                forced += self._describe(table, suspect)
        if forced:
            warn(
                f"To account for the next sample, cells of adata.obs[{self.column!r}] must change "
                f"type: {'; '.join(forced)}. If these types are mature, one was missed or "
                "sampled unevenly where no gap keeps them apart. Trust their lineages less there."
            )

    def _describe(self, table: TransitionTable, suspect: Array) -> list[str]:
        """Word the large net flows among the pairs of types in the mask `suspect`."""
        counts, net = table.sent.sum(axis=1), (table.sent - table.sent.T).clip(0) * suspect
        net[:, -1] = 0
        many = net.sum(axis=1) > np.maximum(_FORCED * counts, _FEWEST_CELLS)
        return [
            f"{row.sum() / counts[code]:.0%} of {self.names[code]!r} into "
            f"{listing(self.names[other] for other in np.flatnonzero(row >= row.max() / 4))} "
            f"after {self.fit.timeline.label(table.start)!r}"
            for code, row in zip(np.flatnonzero(many), net[many], strict=True)
        ]


_MOST_TYPES = 200


def warn_of_short_conditions(fit: Fit, conditions: Array, time: float, consequence: str) -> None:
    """Name those of some cells' conditions that end before `time`, and before the others."""
    asked = np.isin(np.arange(len(fit.last_times)), conditions) | (conditions == SHARED).any()
    for code in np.flatnonzero(asked & (fit.last_times < min(time, fit.timeline.times[-1]))):
        warn(
            f"The condition {fit.model.condition_names[code]!r} was last sampled at "
            f"{fit.timeline.label(fit.last_times[code])!r}. {consequence}"
        )


def warn_of_missed_types(fit: Fit, chosen: Array, cells: Cells, time: float) -> None:
    """Name the mature types among the chosen cells that no sample at or after `time` holds.

    Types are known from the fates, and from the columns by which the cells were chosen.
    """
    query, columns = stored_query(fit), list(cells) if isinstance(cells, Mapping) else []
    ends = {query.cluster_key: query.all_types} if query else {}
    for name in dict.fromkeys([*columns, *ends]):
        if fit.n_gone or name in (fit.time_key, fit.condition_key):
            continue
        if not find_column(fit.adata, name) or column(fit.adata, name).nunique() > _MOST_TYPES:
            continue
        types = CellTypes(fit, name, keep=ends.get(name))
        codes = np.unique(types.codes[chosen])
        last = types.last_seen[codes]
        for code in codes[np.isfinite(last) & (last < min(time, fit.timeline.times[-1]))]:
            # The fates spare building the model of descent.
            if types.names[code] in ends[name] if name in ends else types.missed[code]:
                warn(
                    f"{types.names[code]!r} of adata.obs[{name!r}] was last seen at "
                    f"{fit.timeline.label(types.last_seen[code])!r}, and ends there. Beyond that, "
                    "this is an extrapolation."
                )
