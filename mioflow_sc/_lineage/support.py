"""The tables of `tl.lineage_graph`: the tree, and how often resamples find each of its edges."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._anndata import keys
from .._anndata.representation import rows_of
from .._store.fit import Fit
from .._transport import settings
from .._transport.chain import Descent
from .._transport.groups import CellGroups
from .._utils.arrays import Array, first_of_each, indicator, split_rows
from .._utils.messages import progress
from .._utils.threads import single_threaded_blas
from .resampling import Resampler, bootstrap
from .tree import Contacts, Tree, TypeFlows
from .types import CellTypes

_LISTED_WEIGHT = 0.05
"""An edge is listed if it has this weight, or is a branch in the fit or in any resample. A
convention."""


def make_resampler(fit: Fit, cell_groups: CellGroups, strata: Array) -> Resampler:
    """Prepare a fit for resampling. The groups must mix no replicates, and none of the `strata`."""
    chosen = []
    for chain in fit.descent:
        for sample in chain.metacells:
            # The fingerprints pick a cell of each metacell, whatever the order of the cells.
            order = np.lexsort([fit.fingerprints[sample.cells], sample.labels])
            chosen.append(sample.cells[order[first_of_each(sample.labels[order])]])
    positions = iter(split_rows(rows_of(fit.source, np.concatenate(chosen)), map(len, chosen)))
    first = cell_groups.first_cells
    return Resampler(
        descent=cell_groups.collapse(fit.descent),
        cells=[[next(positions) for _ in chain.metacells] for chain in fit.descent],
        strata=strata[first],
        # Cells without a replicate, which have the code −1, are one more.
        replicates=np.ones(len(first), int)
        if fit.replicates is None
        else fit.replicates[first] + 1,
        clones=None if fit.clones is None else fit.clones[first],
        rules=fit.rules,
        chance=fit.chance,
    )


def graph_tables(
    types: CellTypes, condition: int | None, n_resamples: int, rng: np.random.Generator
) -> dict[str, pd.DataFrame]:
    """Return the tables of the edges, of the types, and of each type's share of each time."""
    resampler = make_resampler(types.fit, types.cell_groups, types.codes)
    if condition is not None:
        resampler = resampler.only(condition)
    flows, tree = types.tree_of(resampler.descent)
    resampled = []
    with progress(n_resamples, "resampling") as advance, single_threaded_blas():
        for _ in range(n_resamples):
            resampled.append(_resampled_branches(types, resampler, rng))
            advance()
    support = np.mean(resampled, axis=0)

    names = pd.Index(types.names, dtype=object)
    first, last = flows.active_times()
    weights = flows.weights
    listed = ((weights >= _LISTED_WEIGHT) & types.allowed) | tree.branches | (support > 0)
    i, j = np.nonzero(listed[:-1, :-1])
    edges = pd.DataFrame(
        {
            "source": pd.Categorical.from_codes(i, names),
            "target": pd.Categorical.from_codes(j, names),
            "weight": weights[i, j].clip(0, 1),
            "support": support[i, j],
            "first_time": first[i, j],
            "last_time": last[i, j],
            "branch": tree.branches[i, j],
            "doubtful": ~tree.branches[i, j] | (support[i, j] < keys.SUPPORTED),
        }
    ).sort_values(["support", "weight"], ascending=False, kind="stable", ignore_index=True)

    counts = _counts(resampler.descent, types)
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
        "time": np.tile(types.fit.timeline.times[sampled], len(present)),
        "share": (counts[present][:, sampled] / counts[:, sampled].sum(axis=0)).ravel(),
    }
    return {"edges": edges, "types": pd.DataFrame(nodes), "shares": pd.DataFrame(shares)}


def _resampled_branches(types: CellTypes, resampler: Resampler, rng: np.random.Generator) -> Array:
    """Return the branches of one resample, between types that shuffled labels would not give."""
    repeats = bootstrap(resampler.replicates, rng)
    flows = TypeFlows.from_kernels(resampler.solve(repeats, rng), types.group_codes, types.size)
    # The Bayesian bootstrap (Rubin 1981) weights cells and drops none, so the graph stays whole.
    sizes = types.cell_groups.sizes
    weights = (repeats + 1e-6) * rng.gamma(sizes) / sizes
    contacts = Contacts.from_descent(resampler.descent, types.group_codes, types.size, weights)
    root = settings.ROOT * settings.ROOT_VARIED ** rng.random()
    tree = Tree.from_evidence(flows, contacts, types.n_cells, types.allowed, root)
    return tree.branches & np.outer(contacts.coherent, contacts.coherent)


def _counts(descent: Descent, types: CellTypes) -> Array:
    """Return the (n_types, n_times) numbers of cells. Those that conditions share count once."""
    groups = np.unique(np.concatenate([cells for c in descent for cells in c.series.cells]))
    times = types.fit.timeline.times
    time_codes = times.searchsorted(types.fit.times[types.cell_groups.first_cells[groups]])
    by_type = indicator(types.group_codes[groups], types.size, types.cell_groups.sizes[groups])
    return (by_type @ indicator(time_codes, len(times)).T).toarray()
