"""What the fit's descent must be given to be solved again.

The lineage graph of a column of types, with its support, as tables.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._anndata.keys import SUPPORTED
from .._anndata.representation import rows_of
from .._store.fit import Fit
from .._transport import settings
from .._transport.chain import Descent
from .._transport.groups import CellGroups
from .._transport.metacells import Metacells
from .._utils.arrays import Array, indicator
from .._utils.messages import progress
from .._utils.threads import single_threaded_blas
from .resampling import Resampler, bootstrap
from .tree import Contacts, Tree, TypeFlows
from .types import CellTypes


def resampler(fit: Fit, cell_groups: CellGroups, strata: Array) -> Resampler:
    """Return it among lumps, which must mix no replicates and none of the cells' `strata`."""
    firsts, descent = cell_groups.first_cells, cell_groups.lump(fit.descent)
    chosen = [
        _one_of_each(own, fit.fingerprints) for chain in fit.descent for own in chain.metacells
    ]
    points = rows_of(fit.source, np.concatenate(chosen))
    parts = iter(np.split(points, np.cumsum(list(map(len, chosen)))))
    cells = [[next(parts) for _ in chain.metacells] for chain in descent]
    replicates = np.zeros(len(firsts), int) if fit.replicates is None else fit.replicates[firsts]
    clones = None if fit.clones is None else fit.clones[firsts]
    return Resampler(descent, cells, strata[firsts], replicates + 1, clones, fit.rules, fit.chance)


def _one_of_each(sample: Metacells, fingerprints: Array) -> Array:
    """Return a cell of each metacell, whatever the order of the cells."""
    order = np.lexsort([fingerprints[sample.cells], sample.labels])
    return np.asarray(sample.cells[order[np.unique(sample.labels[order], return_index=True)[1]]])


_LISTED = 0.05
"""An edge is listed if it has this weight, or is a branch in the fit or in any resample."""


def graph_tables(
    types: CellTypes, condition: int | None, n_resamples: int, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """Return the tables of the edges, of the types, and of each type's share of each time."""
    again = resampler(types.fit, types.cell_groups, types.codes)
    again = again if condition is None else again.only(condition)
    flows, tree = types.tree_of(again.descent)
    found = []
    with progress(n_resamples, "resampling") as advance, single_threaded_blas():
        for _ in range(n_resamples):
            found.append(_resampled_branches(types, again, rng))
            advance()
    support = np.mean(found, axis=0)
    first, last = flows.active()
    weights = flows.weights
    listed = ((weights >= _LISTED) & types.allowed) | tree.branches | (support > 0)
    i, j = np.nonzero(listed[:-1, :-1])
    names = pd.Index(types.names, dtype=object)
    edges = {
        "source": pd.Categorical.from_codes(i, names),
        "target": pd.Categorical.from_codes(j, names),
        "weight": weights[i, j].clip(0, 1),
        "support": support[i, j],
        "first_time": first[i, j],
        "last_time": last[i, j],
        "branch": tree.branches[i, j],
        "doubtful": ~tree.branches[i, j] | (support[i, j] < SUPPORTED),
    }
    counts, times = _counts(again.descent, again.strata, types), types.fit.timeline.times
    present = np.flatnonzero(counts[:-1].any(axis=1))
    nodes = {
        "type": pd.Categorical.from_codes(present, names),
        "n_cells": counts[present].sum(axis=1).round().astype(int),
        "root": tree.roots[present],
        "leaf": tree.leaves[present],
    }
    sampled = np.flatnonzero(counts.any(axis=0))
    shares = {
        "type": nodes["type"].repeat(len(sampled)),
        "time": np.tile(times[sampled], len(present)),
        "share": (counts[present][:, sampled] / counts[:, sampled].sum(axis=0)).ravel(),
    }
    ranked = pd.DataFrame(edges).sort_values(["support", "weight"], ascending=False, kind="stable")
    tables = {"edges": ranked, "types": pd.DataFrame(nodes), "shares": pd.DataFrame(shares)}
    return {name: table.reset_index(drop=True) for name, table in tables.items()}


def _resampled_branches(types: CellTypes, again: Resampler, rng: np.random.Generator) -> Array:
    """Return the branches of one resample, between types that shuffled labels would not give."""
    repeats = bootstrap(again.replicates, rng)
    flows = TypeFlows.from_kernels(again.solve(repeats, rng), again.strata, types.size)
    # The Bayesian bootstrap (Rubin 1981) weights cells and drops none, so the graph stays whole.
    sizes = types.cell_groups.sizes
    weights = (repeats + 1e-6) * rng.gamma(sizes) / sizes
    contacts = Contacts.from_descent(again.descent, again.strata, types.size, weights)
    coherent = contacts.beyond_chance(settings.KAPPA)
    root = settings.ROOT * settings.ROOT_VARIED ** rng.random()
    tree = Tree.from_evidence(flows, contacts, types.n_cells, types.allowed, root)
    return np.asarray(tree.branches & coherent & coherent[:, None])


def _counts(descent: Descent, codes: Array, types: CellTypes) -> Array:
    """Return types × times of cells. Those that conditions share count once."""
    cell_groups = np.unique(
        np.concatenate([own for chain in descent for own in chain.series.cells])
    )
    times = types.fit.timeline.times
    places = times.searchsorted(types.fit.times[types.cell_groups.first_cells[cell_groups]])
    by_type = indicator(codes[cell_groups], types.size, types.cell_groups.sizes[cell_groups])
    return np.asarray((by_type @ indicator(places, len(times)).T).toarray())
