"""Tables of fates and of cell types: their shares, range, calibration and flows."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import keys
from .._anndata.cells import as_list
from .._anndata.priors import read_clones
from .._lineage.fates import fate_probabilities, later_mates, miscalibration, skill
from .._lineage.lineages import labelled, timed_groups
from .._lineage.types import CellTypes, transition_tables
from .._stats.shares import type_abundance
from .._store.fates import FateQuery, stored_fates
from .._store.fit import Fit
from .._store.format import check_chance
from .._utils.arrays import TINY, Array, Seed, normalize_rows
from .._utils.docs import doc_params
from .._utils.messages import listing

_N_FOLDS = 4
"""Parts of the clones that `fate_fit` leaves out in turn. A convention."""
_N_PROBABILITY_BINS = 10
"""Of the scale of probabilities in its table. A convention."""


@doc_params
def fate_shares(
    adata: AnnData, *, groupby: str | None = None, key: str = keys.DEFAULT
) -> pd.DataFrame:
    """Return the share of each time's cells that is bound for each fate.

    Parameters
    ----------
    %(adata_with_fates)s
    groupby
        Column of `obs`, such as a condition or a cell type. Cells without a group are left out.
    %(key)s

    Returns
    -------
    The columns `time`, `group` (`"all"` without `groupby`), `fate`, `share` and `n_cells`. A share
    is the cells' mean probability, so those of one time and group sum to 1.
    """
    fit = Fit(adata, key)
    probabilities = stored_fates(fit)[1].rename_axis(columns="fate")
    codes, names = timed_groups(fit, groupby)
    used = fit.timed & (codes >= 0)
    samples = probabilities[used].groupby([fit.times[used], codes[used]])
    means = samples.mean().rename_axis(["time", "group"])
    table = means.stack(future_stack=True).reset_index(name="share")
    return table.assign(
        group=np.array(names, dtype=object)[table["group"]],
        n_cells=samples.size().to_numpy().repeat(means.shape[1]),
    )


@doc_params
def fate_range(
    adata: AnnData, *, chance: float | Iterable[float] = (0.5, 2), key: str = keys.DEFAULT
) -> pd.DataFrame:
    """Return how far each cell's fates move if cells diffuse less, or more, than the fit assumes.

    Snapshots show only roughly how much of a cell's future is random, so the fit has to assume it.
    A conclusion that holds over this range does not depend on that assumption. The range is not a
    confidence interval.

    Parameters
    ----------
    %(adata_with_fates)s
    chance
        The values of `chance` in :func:`~mioflow_sc.tl.fit` to try, besides the fitted one.
    %(key)s

    Returns
    -------
    A row for each cell. `["lower"]` and `["upper"]` each give a table of cells × end states.
    """
    fit = Fit(adata, key)
    query, table = stored_fates(fit)
    fit.require_all_times()
    levels = as_list(chance)
    for level in levels:
        check_chance(level)
    lower = upper = table
    for level in levels:
        probabilities = fate_probabilities(fit, query, fit.descent_with(fit.clones, level))
        lower = np.minimum(lower, probabilities)
        upper = np.maximum(upper, probabilities)
    return pd.concat({"lower": lower, "upper": upper}, axis=1)


@doc_params
def fate_fit(
    adata: AnnData, clone_key: str | None = None, *, key: str = keys.DEFAULT
) -> pd.DataFrame:
    """Set the fate probabilities against what the cells' clones became.

    Each undecided cell with later clone mates in an end state is compared with their shares. If the
    fit used clones, a quarter of them is left out in turn, so that no clone judges a model that has
    seen it.

    Parameters
    ----------
    %(adata_with_fates)s
    clone_key
        Column of `obs` with each cell's clone. By default the clones of the fit.
    %(key)s

    Returns
    -------
    For each `fate`, a row for each tenth of the scale of probabilities that has cells: their mean
    `predicted` and `observed` shares, and `n_cells`.

    `attrs` holds `n_cells`, `n_clones` and two scores. `skill` is 1 − the Brier score over that of
    giving every cell the average, and is worth something above 0. `miscalibration` is how far the
    likeliest fate's probability lies from its observed share, over five equally large bins.
    """
    fit = Fit(adata, key)
    query, _ = stored_fates(fit)
    fit.require_all_times()
    clones = fit.clones if clone_key is None else read_clones(adata, clone_key).codes
    if clones is None:
        raise ValueError("This fit has no clones. Name their column of adata.obs in clone_key=.")
    clones = clones.astype(int)
    counts = later_mates(fit, query, clones)
    judged = counts.any(axis=1) & query.undecided(fit)
    if not judged.any():
        raise ValueError(
            "No undecided cell has a later clone mate in an end state, so there is nothing to "
            "compare with. Check the clones, or name more end states in mf.tl.fates."
        )
    predicted = _held_out_fates(fit, query, clones, judged)
    observed = normalize_rows(counts[judged].astype(float))
    pairs = pd.DataFrame(
        {
            "fate": pd.Categorical(query.states * len(observed), query.states),
            "bin": (_N_PROBABILITY_BINS * predicted.ravel())
            .astype(int)
            .clip(max=_N_PROBABILITY_BINS - 1),
            "predicted": predicted.ravel(),
            "observed": observed.ravel(),
        }
    ).groupby(["fate", "bin"], observed=True)
    table = pairs.mean().assign(n_cells=pairs.size()).reset_index().drop(columns="bin")
    table.attrs = {
        "skill": skill(predicted, observed),
        "miscalibration": miscalibration(predicted, observed),
        "n_cells": len(observed),
        "n_clones": len(np.unique(clones[judged])),
    }
    return table


def _held_out_fates(fit: Fit, query: FateQuery, clones: Array, judged: Array) -> Array:
    """Return the fates of the judged cells, each from a model that lacks its clone."""
    if fit.clones is None:
        return fate_probabilities(fit, query, fit.descent)[judged]
    distinct = np.unique(clones[judged])
    predicted = np.empty((judged.sum(), len(query.states)))
    for fold in range(min(_N_FOLDS, len(distinct))):
        hidden = np.isin(clones, distinct[fold::_N_FOLDS])
        kept = np.where(np.isin(fit.clones, fit.clones[hidden]), -1, fit.clones)
        probabilities = fate_probabilities(fit, query, fit.descent_with(kept, fit.chance))
        predicted[hidden[judged]] = probabilities[hidden & judged]
    return predicted


@doc_params
def group_flows(
    adata: AnnData,
    cluster_key: str | None = None,
    *,
    condition: str | None = None,
    key: str = keys.DEFAULT,
    rng: Seed = 0,
) -> pd.DataFrame:
    """Return how cells pass between groups from each time point to the next.

    Parameters
    ----------
    %(adata)s
    cluster_key
        Column of `obs` with cell types or clusters. Cells without one count as `"unlabelled"`. By
        default it is the column of the stored fates. If those had none, a cell is `"undecided"`
        until one of its fates has a probability of 0.8.
    condition
        The condition to follow. By default all are pooled, if they share their time points.
    %(key)s
    %(unused_rng)s

    Returns
    -------
    The columns `time`, `next_time`, `source` and `target`, and three shares of those that go this
    way: `sent`, of the earlier cells; `received`, of their descendants, which differs by growth;
    and `sampled`, of the later cells, which also differs by uneven sampling. A type that the later
    samples missed is sent to itself after its last time, and nothing of it is received.
    """
    fit = Fit(adata, key)
    fit.require_all_times()
    types = CellTypes(fit, cluster_key)
    chains = fit.descent
    if condition is not None:
        chains = [chain for chain in chains if chain.series.condition == fit.condition(condition)]
    elif any(len(chain.series.times) < len(fit.timeline.times) for chain in chains):
        raise ValueError(
            "The conditions were sampled at different times. Choose one with condition=: "
            f"{listing(fit.condition_names)}."
        )
    types.warn_of_forcing()
    by_chain = [
        transition_tables(chain, types.codes, types.size, types.stopped, pooled=condition is None)
        for chain in chains
    ]
    names = np.array([*types.names, keys.UNLABELLED], dtype=object)
    parts = []
    for step in zip(*by_chain, strict=True):
        tables = np.sum([(table.sent, table.grown, table.sampled) for table in step], axis=0)
        tables /= tables.sum(axis=(1, 2), keepdims=True) + TINY
        i, j = np.nonzero(tables.max(axis=0) > 1e-12)
        times = {"time": step[0].start, "next_time": step[0].end}
        shares = dict(zip(("sent", "received", "sampled"), tables[:, i, j], strict=True))
        parts.append(pd.DataFrame(times | {"source": names[i], "target": names[j]} | shares))
    return pd.concat(parts, ignore_index=True)


@doc_params
def abundance(
    adata: AnnData, cluster_key: str, *, groupby: str | None = None, key: str = keys.DEFAULT
) -> pd.DataFrame:
    """Return the share of each cell type among the cells of each sampled time.

    These are the shares that were observed, which follow what dissociation and sorting let
    through. :func:`~mioflow_sc.tl.compare_abundance` tests whether two conditions differ in them.

    Parameters
    ----------
    %(adata)s
    %(cluster_key)s
    groupby
        Column of `obs`, such as the conditions, whose groups are counted apart. By default all
        cells are one group, `"all"`.
    %(key)s

    Returns
    -------
    The columns `time`, `group`, `cluster`, `share`, its 95% interval from `ci_lower` to
    `ci_upper`, and `n_cells`. `attrs["replication"]` is `"replicate"` if the intervals allow for
    the spread between replicates. If it is `"cell"`, they speak of these samples only.
    """
    fit = Fit(adata, key)
    return type_abundance(fit, cluster_key, labelled(fit, groupby))
