"""Tests and intervals for shares that add up to one.

The shares of cell types and of fates, and how conditions change them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from .._anndata.columns import groups_of
from .._anndata.keys import UNLABELLED
from .._lineage.lineages import Lineage
from .._store.fit import Fit
from .._utils.arrays import Array, indicator
from .._utils.messages import warn
from .comparison import Comparison, labels_samples, matched
from .contrasts import LEVEL, Contrasts, Errors
from .design import SampleDesign
from .linear import LinearModel
from .pseudobulk import Pseudobulk


def angles(samples: Pseudobulk) -> Pseudobulk:
    """Return arcsin √p for each share p, as propeller does (Phipson et al. 2022).

    Among n cells its variance is about 1 / 4n, whatever p is.
    """
    values = np.arcsin(np.sqrt(samples.means.clip(0, 1)))
    return replace(samples, means=values, squares=values**2 + 1 / 4)


def log_shares(samples: Pseudobulk, half_a_cell: float) -> Pseudobulk:
    """Return log₂(p + half a cell) for each share p, with a variance by the delta method."""
    shares = samples.means.clip(0, 1)
    values = np.log2(shares + half_a_cell)
    slopes = 1 / (shares + half_a_cell) / np.log(2)
    return replace(samples, means=values, squares=values**2 + shares * (1 - shares) * slopes**2)


def wilson(shares: Array, margins: Array) -> tuple[Array, Array]:
    """Return Wilson's (1927) 95% interval, from the `margins` of the shares' angles.

    These stand for an effective number of cells, n = (z / 2 margin)² (Korn and Graubard 1998).
    """
    ratio = 4 * margins**2
    centre, half = shares + ratio / 2, np.sqrt(ratio * shares * (1 - shares) + ratio**2 / 4)
    lower, upper = (centre - half) / (1 + ratio), (centre + half) / (1 + ratio)
    return lower.clip(0, shares), upper.clip(shares, 1)


def changed_shares(
    shares: Pseudobulk, times: Array, test: Callable[[Pseudobulk], Array]
) -> tuple[Array, Array]:
    """Return each type's p-value, and the mask of the steady types, which may be empty.

    When one type grows, the shares of all others fall. So the type that changes most clearly is
    set aside, the rest are scaled to their usual total and tested again, and so on until none
    changes (Kadota et al. 2012). Those that are left keep the larger of their first and last
    p-values, so no type is called whose share stays the same. If they are no majority, nothing
    says that they are the unchanged ones, and the first test stands. `times` codes each level's.
    """
    of_shares = pvalues = test(shares)
    steady = np.ones(len(pvalues), dtype=bool)
    while pvalues[steady].min() < LEVEL:
        steady[np.where(steady, pvalues, 1).argmin()] = False
        if steady.mean() <= 1 / 2:
            return of_shares, np.zeros_like(steady)
        pvalues = test(_scaled(shares, times, steady))
    return np.where(steady, np.maximum(of_shares, pvalues), of_shares), steady


def _scaled(shares: Pseudobulk, times: Array, steady: Array) -> Pseudobulk:
    """Scale each sample so that its `steady` types have the mean total of its time."""
    groups = times[shares.levels]
    cells = indicator(groups, weights=shares.masses)
    totals = shares.means[:, steady].sum(axis=1)
    usual = (cells @ totals / cells.sum(axis=1))[groups]
    return replace(shares, means=shares.means * (usual / totals.clip(1e-100))[:, None])


def abundance(fit: Fit, cluster_key: str, groups: dict[str, Lineage]) -> pd.DataFrame:
    """Return each type's share of the cells of each group and time, with its interval."""
    (codes, names), parts, replicated = _types(fit, cluster_key), [], []
    for group, subpops in groups.items():
        layout = SampleDesign.from_subpopulations(fit, subpops)
        samples = replace(_counted(layout, codes, len(names)), covariates=None)
        model = Contrasts(angles(samples), replicated=layout.replicated)
        sizes = samples.members @ samples.masses
        for time, weights, size in zip(layout.levels["time"], samples.shares, sizes, strict=True):
            shares = (weights @ samples.means).clip(0, 1)
            lower, upper = wilson(shares, model.margins(weights))
            columns = {"time": time, "group": group, "cluster": names, "share": shares}
            columns |= {"ci_lower": lower, "ci_upper": upper}
            parts.append(pd.DataFrame(columns | {"n_cells": (shares * size).round().astype(int)}))
        replicated.append(layout.replicated)
    table = pd.concat(parts, ignore_index=True)
    table.attrs["replication"] = "replicate" if all(replicated) else "cell"
    return table


def abundance_differences(fit: Fit, cluster_key: str, sides: Comparison) -> pd.DataFrame:
    """Test that some conditions have each type in the share that the reference has."""
    codes, names = _types(fit, cluster_key)
    shares = _counted(sides.layout, codes, len(names))
    if (seen := shares.means.any(axis=0)).sum() < 2:
        raise ValueError(
            f"The compared cells have one label in adata.obs[{cluster_key!r}] at the times that "
            "their conditions share, so no share can differ. Name a column of cell types."
        )
    if labels_samples(fit, cluster_key):
        warn(
            f"adata.obs[{cluster_key!r}] labels whole samples, as a condition or a batch does, so "
            "its shares differ by design. Name a column of cell types."
        )
    shares = replace(shares, means=shares.means[:, seen], squares=shares.squares[:, seen])
    times = pd.factorize(sides.layout.levels["time"])[0]
    half_a_cell = 0.5 / np.median(shares.members @ shares.masses)

    def test(samples: Pseudobulk) -> Array:
        # Since a baseline, no change means a steady ratio, which only logarithms show.
        scaled = angles(samples) if sides.baseline is None else log_shares(samples, half_a_cell)
        return sides.test(sides.contrasts(scaled))

    pvalues, steady = changed_shares(shares, times, test)
    if not steady.any():
        warn(
            "No majority of the types is steady, so the shares themselves are tested. A type's "
            "share can then differ only because other types changed."
        )

    # The largest ratio would often be that of a time with hardly any such cells.
    differences = sides.differences
    observed = shares.shares @ shares.means
    rows = np.abs(differences.to_numpy() @ np.arcsin(np.sqrt(observed.clip(0, 1)))).argmax(axis=0)
    picked = rows, np.arange(len(rows))
    columns = {"effect": (differences.to_numpy() @ np.log2(observed + half_a_cell))[picked]}
    columns |= sides.where(rows)
    for side in ("group", "reference"):
        columns[side] = (sides.means(side).loc[differences.index].to_numpy() @ observed)[picked]
    index = pd.Index(np.array(names, dtype=object)[seen], name="cluster")
    table = sides.replication.ranked(pd.DataFrame(columns, index), pvalues)
    table.attrs["unchanged"] = list(index[steady])
    if sides.baseline is not None:
        table.attrs["baseline"] = fit.timeline.label(sides.baseline)
    return table


def _types(fit: Fit, cluster_key: str) -> tuple[Array, list[str]]:
    """Return the codes and names of the types that occur. Cells without a label are one more."""
    codes, names = groups_of(fit.adata, cluster_key)
    if not (codes[fit.timed] >= 0).any():
        raise ValueError(f"No cell with a time has a label in adata.obs[{cluster_key!r}].")
    names = list(dict.fromkeys([*names, UNLABELLED]))
    codes = np.where(codes < 0, names.index(UNLABELLED), codes)
    if len(present := np.unique(codes[fit.timed])) > max(fit.timed.sum() / 2, 2):
        raise ValueError(
            f"adata.obs[{cluster_key!r}] has {len(present):,} different values, nearly one for "
            "each cell. Name a column of cell types or clusters."
        )
    return pd.Index(present).get_indexer(codes), [names[code] for code in present]


def _counted(layout: SampleDesign, codes: Array, n_types: int) -> Pseudobulk:
    """Return the samples with the share of each type as their means."""
    counts = indicator(layout.cell_groups.codes) @ indicator(codes, n_types).T
    shares = (layout.weights.T @ counts).toarray()
    return replace(layout.samples, means=shares, squares=shares)


def share_differences(
    fit: Fit, sides: dict[str, Lineage], probabilities: pd.DataFrame, last_seen: Array
) -> pd.DataFrame:
    """Test that two conditions have the same share of each fate, when it was `last_seen`.

    Earlier cells would add nothing: their probabilities were learned from the later ones.
    """
    (pair,) = matched(fit, sides, across=True)
    times = pair.times[(np.searchsorted(pair.times, last_seen, "right") - 1).clip(0)]
    rows, replications = [], []
    for time in np.unique(times):
        compared = Comparison.from_pairs(
            fit, [replace(pair, times=np.array([time]))], list(sides)[-1]
        )
        layout, replication = compared.layout, compared.replication
        values = np.nan_to_num(probabilities.loc[:, times == time].to_numpy())
        means, squares = (layout.weights.T @ layout.cell_groups.sums(values**n) for n in (1, 2))
        found = _shares(replace(layout.samples, means=means, squares=squares), replication.holds)
        rows.append(pd.DataFrame(found | {"time": time}, probabilities.columns[times == time]))
        replications.append(replication)
    replication = min(reversed(replications), key=lambda each: each.holds)
    replication.announce()
    table = pd.concat(rows).rename_axis("fate")
    return replication.ranked(table.drop(columns="pvalue"), table["pvalue"].to_numpy())


def _shares(samples: Pseudobulk, replicated: bool) -> dict[str, Array]:
    model = LinearModel(samples)
    weights = model.weights[0] - model.weights[1]
    effect, errors = weights @ samples.means, Errors.from_model(model, weights)
    tests = [(errors.cells, errors.cell_dof)]
    if replicated and errors.replicates is not None:
        tests.append((errors.replicates, errors.dof))
    margin = np.max([stats.t.ppf(1 - LEVEL / 2, df) * error for error, df in tests], axis=0)
    pvalues = [2 * stats.t.sf(np.abs(effect) / (error + 1e-9), df) for error, df in tests]
    found = {
        "effect": effect,
        "ci_lower": (effect - margin).clip(-1),
        "ci_upper": (effect + margin).clip(max=1),
        "pvalue": np.max(pvalues, axis=0),
    }
    for name, own in zip(("group", "reference"), model.weights, strict=True):
        share, margin = own @ samples.means, Errors.from_model(model, own).margin
        found[name] = share.clip(0, 1)
        found[f"{name}_lower"], found[f"{name}_upper"] = (
            (share - margin).clip(0),
            (share + margin).clip(max=1),
        )
    return found
