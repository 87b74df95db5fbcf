"""Cell types in the light of descent: which are ends, which lead on, and where that is in doubt."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._anndata.cells import Cells, find_names
from .._anndata.columns import column, find_column
from .._store.fates import cell_types, stored_query
from .._store.fit import Fit
from .._transport import settings
from .._transport.chain import Chain, Descent
from .._transport.design import SHARED
from .._transport.groups import CellGroups
from .._utils.arrays import TINY, Array, indicator
from .._utils.messages import info, listing, require_memory, warn
from .tree import Contacts, Tree, TypeFlows, net_flows

_NEW = 0.25
"""A type is new in an interval if it began with less than this part of its later share. A rule of
thumb."""
_LITTLE = 0.25
"""Share of a type's peak. A progenitor that gives new types less draws a warning. A rule of
thumb."""
_FORCED = 0.25
"""If this share of an end state's cells passes into others, the user is told. A rule of thumb."""
_MOST_TYPES = 200
"""A column with more labels is not taken for cell types, unless the user says so. A rule of
thumb."""


@dataclass(frozen=True)
class TransitionTable:
    """One interval of one chain, as (n_types, n_types). The last type is that of no label."""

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
        return self.sent.sum(axis=1) / self.sent.sum()

    @property
    def after(self) -> Array:
        """Each type's share of the later cells."""
        return self.sampled.sum(axis=0) / self.sampled.sum()

    @property
    def new(self) -> Array:
        """The types that appear, or become several times as common."""
        return np.append((self.before < _NEW * self.after)[:-1], False)


def transition_tables(
    chain: Chain, codes: Array, n_types: int, stopped: Array | None = None, *, pooled: bool = False
) -> list[TransitionTable]:
    """Sum a chain by each cell's type. Cells of the mask `stopped` stay as they are.

    If conditions are to be `pooled`, a cell that they share counts by its share.
    """
    tables = []
    for k, kernel in enumerate(chain.kernels):
        cells = kernel.earlier.cells
        shares = chain.shares[k] if pooled else 1
        moving = np.ones(len(cells)) if stopped is None else 1.0 - stopped[cells]
        sent, grown, ancestry = (
            kernel.between_types(codes, n_types, weights * moving)
            for weights in (shares, shares * kernel.cell_growth, kernel.offspring)
        )
        staying = shares * (1 - moving) * kernel.earlier.counts
        sent += np.diag(np.bincount(codes[cells], staying, n_types))
        counts = indicator(codes[kernel.later.cells], n_types, kernel.later.counts).sum(axis=1)
        sampled = ancestry / (ancestry.sum(axis=0) + TINY) * counts
        start, end = chain.series.times[k : k + 2]
        tables.append(TransitionTable(start, end, sent, grown, sampled))
    return tables


class CellTypes:
    """A column of `obs`. Masks over types have one more entry, for the cells without a label.

    A label such as 'NA' is a type only if the user named it, in `keep`. Without a column, the types
    are those of the stored fates.
    """

    def __init__(self, fit: Fit, column: str | None, keep: Iterable[Any] = ()) -> None:
        self.fit = fit
        self.column, codes, self.names = cell_types(fit, column, keep)
        self.size = len(self.names) + 1
        require_memory(
            48.0 * self.size**2 * len(fit.timeline.times),
            f"Following the {len(self.names):,} groups of adata.obs[{self.column!r}]",
            "Name a column of cell types or clusters.",
        )
        self.codes = np.where(fit.timed & (codes >= 0), codes, self.size - 1)
        self.n_cells = np.bincount(self.codes[fit.timed], minlength=self.size)
        self.last_seen = np.full(self.size, -np.inf)
        np.maximum.at(self.last_seen, self.codes[fit.timed], fit.times[fit.timed])
        self.last_seen[-1] = -np.inf
        self.present = np.isfinite(self.last_seen)

    def find(self, wanted: object) -> list[int]:
        """Return the codes of some of the types that have cells."""
        codes = np.flatnonzero(self.present).tolist()
        return [codes[i] for i in find_names(wanted, [self.names[c] for c in codes], "group")]

    @cached_property
    def cell_groups(self) -> CellGroups:
        """The cells of one type and replicate that descent cannot tell apart."""
        return CellGroups.from_labels([self.codes, self.fit.replicates], self.fit.descent)

    @cached_property
    def group_codes(self) -> Array:
        """The type of each of those groups."""
        return self.codes[self.cell_groups.first_cells]

    @cached_property
    def descent(self) -> Descent:
        """The fit's descent, among those groups."""
        return self.cell_groups.collapse(self.fit.descent)

    @cached_property
    def _tables(self) -> list[list[TransitionTable]]:
        """For each condition and interval."""
        chains = [chain for chain in self.descent if chain.kernels]
        return [transition_tables(chain, self.group_codes, self.size) for chain in chains]

    @cached_property
    def allowed(self) -> Array:
        """The mask of the edges that the user's rules allow for most cells."""
        rules = self.fit.rules
        timed = self.fit.timed
        by_rule = indicator(rules.type_codes[timed], len(rules.steps))
        shares = (indicator(self.codes[timed], self.size) @ by_rule.T).toarray()
        shares /= self.n_cells.clip(1)[:, None]
        return shares @ rules.steps @ shares.T > 0.5

    def tree_of(self, descent: Descent) -> tuple[TypeFlows, Tree]:
        """Return the flows and the tree of some conditions of `self.descent`."""
        chains = [(chain.series.times, chain.kernels) for chain in descent]
        flows = TypeFlows.from_kernels(chains, self.group_codes, self.size)
        contacts = Contacts.from_descent(descent, self.group_codes, self.size)
        return flows, Tree.from_evidence(flows, contacts, self.n_cells, self.allowed, settings.ROOT)

    @cached_property
    def tree(self) -> Tree:
        """The lineage tree of all conditions together."""
        return self.tree_of(self.descent)[1]

    def ancestral(self, ends: Array) -> Array:
        """Return the mask of the cells whose type leads to that of a cell with an end state."""
        ended = np.bincount(self.codes[ends >= 0], minlength=self.size) > 0
        return self.tree.ancestors(ended)[self.codes]

    @cached_property
    def vanished(self) -> Array:
        """The types that have cells, but none at the end."""
        last_cells = np.concatenate([series.cells[-1] for series in self.fit.time_series])
        return self.present & (np.bincount(self.codes[last_cells], minlength=self.size) == 0)

    @property
    def missed(self) -> Array:
        """The end states that the last samples missed."""
        return self.vanished & self.tree.leaves

    @cached_property
    def stopped(self) -> Array:
        """The mask of the cells in which a missed type ends."""
        return self.missed[self.codes] & (self.fit.times == self.last_seen[self.codes])

    @cached_property
    def mature(self) -> Array:
        """The end states that hold every path that reaches them.

        One without a parent that every sample has may be a mere part of one population.
        """
        tables = [table for tables in self._tables for table in tables]
        lasting = np.all([(table.before > 0) & (table.after > 0) for table in tables], axis=0)
        return self.missed | (self.tree.leaves & ~(self.tree.roots & lasting))

    @property
    def leaves(self) -> list[int]:
        """The codes of the leaves of the lineage tree."""
        return np.flatnonzero(self.tree.leaves & self.present).tolist()

    def default_ends(self, argument: str) -> list[int]:
        """Return the leaves, and say what is odd of them. `argument` lets users name others."""
        if not self.leaves:
            raise ValueError(
                f"All groups of adata.obs[{self.column!r}] pass into cells without a label. "
                f"Name the end states with {argument}."
            )
        for code in np.flatnonzero(self.missed):
            when = self.fit.timeline.label(self.last_seen[code])
            info(f"    {self.names[code]!r} was last seen at {when!r}, and ends there")
        if len(unsure := np.flatnonzero(self._doubtful_progenitors())):
            warn(
                f"{listing(self.names[code] for code in unsure)} of adata.obs[{self.column!r}] "
                "passed into types that were there already, and counts as their progenitor. If it "
                f"is a mature type that the later samples missed, name it in {argument}."
            )
        return self.leaves

    def _doubtful_progenitors(self) -> Array:
        """Return the mask of the progenitors that vanish, and give little to any new type."""
        gives_little = np.zeros(self.size, dtype=bool)
        for tables in self._tables:
            shares = np.array([tables[0].before, *(table.after for table in tables)])
            given = sum(net_flows(t.sampled) @ t.new / t.sampled.sum() for t in tables)
            gives_little |= given < _LITTLE * shares.max(axis=0)
        is_parent = self.tree.branches[:, :-1].any(axis=1)
        return gives_little & is_parent & self.vanished & (self.n_cells >= settings.FEWEST_CELLS)

    def warn_of_forcing(self, terminal: list[int] | None = None) -> None:
        """Name the types that look like ends, or were called so, and must pass into other ends."""
        final = self.mature.copy()
        final[terminal or []] = True
        named = True if terminal is None else np.isin(np.arange(self.size), terminal)
        forced = []
        for tables in self._tables:
            for k, table in enumerate(tables):
                # These types are missing from the next sample only.
                skipped = (table.after == 0) & np.any([t.after for t in tables[k:]], axis=0)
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
        counts = table.sent.sum(axis=1)
        net = net_flows(table.sent) * suspect
        net[:, -1] = 0
        large = net.sum(axis=1) > np.maximum(_FORCED * counts, settings.FEWEST_CELLS)
        return [
            f"{row.sum() / counts[code]:.0%} of {self.names[code]!r} into "
            f"{listing(self.names[other] for other in np.flatnonzero(row >= row.max() / 4))} "
            f"after {self.fit.timeline.label(table.start)!r}"
            for code, row in zip(np.flatnonzero(large), net[large], strict=True)
        ]


def warn_of_short_conditions(fit: Fit, conditions: Array, time: float, consequence: str) -> None:
    """Name those of some cells' conditions that end before `time`, and before the others."""
    asked = np.isin(np.arange(len(fit.last_times)), conditions) | (conditions == SHARED).any()
    for code in np.flatnonzero(asked & (fit.last_times < min(time, fit.timeline.times[-1]))):
        warn(
            f"The condition {fit.condition_names[code]!r} was last sampled at "
            f"{fit.timeline.label(fit.last_times[code])!r}. {consequence}"
        )


def warn_of_missed_types(fit: Fit, chosen: Array, cells: Cells, time: float) -> None:
    """Name the mature types among the chosen cells that no sample at or after `time` holds.

    Types are known from the fates, and from the columns by which the cells were chosen.
    """
    query = stored_query(fit)
    ends = {query.cluster_key: query.all_types} if query else {}
    columns = list(cells) if isinstance(cells, Mapping) else []
    for name in dict.fromkeys([*columns, *ends]):
        if fit.n_gone or name in (fit.time_key, fit.condition_key):
            continue
        if not find_column(fit.adata, name) or column(fit.adata, name).nunique() > _MOST_TYPES:
            continue
        types = CellTypes(fit, name, keep=ends.get(name, ()))
        codes = np.unique(types.codes[chosen])
        gone = types.present & (types.last_seen < min(time, fit.timeline.times[-1]))
        for code in codes[gone[codes]]:
            # The fates spare building the model of descent.
            if types.names[code] in ends[name] if name in ends else types.missed[code]:
                warn(
                    f"{types.names[code]!r} of adata.obs[{name!r}] was last seen at "
                    f"{fit.timeline.label(types.last_seen[code])!r}, and ends there. Beyond that, "
                    "this is an extrapolation."
                )
