"""The shares of cell types and of fates, and how conditions change them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from .._anndata import keys
from .._anndata.columns import groups_of
from .._anndata.keys import SIGNIFICANCE_LEVEL
from .._lineage.lineages import Lineage
from .._store.fit import Fit
from .._utils.arrays import Array, indicator
from .._utils.messages import warn
from .comparison import Comparison, labels_samples, match_sides
from .contrasts import Contrasts, Errors, t_quantile
from .design import SampleDesign
from .linear import LinearModel
from .pseudobulk import Pseudobulk


def type_abundance(fit: Fit, cluster_key: str, groups: dict[str, Lineage]) -> pd.DataFrame:
    """Return each type's share of the cells of each group and time, with its interval."""
    codes, names = _type_codes(fit, cluster_key)
    parts = []
    replicated = []
    for group, subpops in groups.items():
        design = SampleDesign.from_subpopulations(fit, subpops)
        replicated.append(design.replicated)
        samples = replace(_type_shares(design, codes, len(names)), covariates=None)
        contrasts = Contrasts(_angles(samples), replicated=replicated[-1])
        sizes = samples.members @ samples.masses
        for time, weights, size in zip(design.levels["time"], samples.shares, sizes, strict=True):
            shares = (weights @ samples.means).clip(0, 1)
            columns = {"time": time, "group": group, "cluster": names, "share": shares}
            columns["ci_lower"], columns["ci_upper"] = _wilson(shares, contrasts.margins(weights))
            columns["n_cells"] = (shares * size).round().astype(int)
            parts.append(pd.DataFrame(columns))
    table = pd.concat(parts, ignore_index=True)
    table.attrs["replication"] = "replicate" if all(replicated) else "cell"
    return table


def _type_codes(fit: Fit, cluster_key: str) -> tuple[Array, list[str]]:
    """Return the codes and names of the types that occur. Cells without a label are one more."""
    codes, names = groups_of(fit.adata, cluster_key)
    if not (codes[fit.timed] >= 0).any():
        raise ValueError(f"No cell with a time has a label in adata.obs[{cluster_key!r}].")
    names = list(dict.fromkeys([*names, keys.UNLABELLED]))
    codes = np.where(codes < 0, names.index(keys.UNLABELLED), codes)
    present = np.unique(codes[fit.timed])
    if len(present) > max(fit.timed.sum() / 2, 2):
        raise ValueError(
            f"adata.obs[{cluster_key!r}] has {len(present):,} different values, nearly one for "
            "each cell. Name a column of cell types or clusters."
        )
    return pd.Index(present).get_indexer(codes), [names[code] for code in present]


def _type_shares(design: SampleDesign, codes: Array, n_types: int) -> Pseudobulk:
    """Return the samples with the share of each type as their means."""
    counts = indicator(design.cell_groups.codes) @ indicator(codes, n_types).T
    shares = (design.weights.T @ counts).toarray()
    return replace(design.samples, means=shares, squares=shares)


def _angles(samples: Pseudobulk) -> Pseudobulk:
    """Return arcsin √p for each share p, as propeller does (Phipson et al. 2022).

    Among n cells its variance is about 1 / 4n, whatever p is.
    """
    values = np.arcsin(np.sqrt(samples.means.clip(0, 1)))
    return replace(samples, means=values, squares=values**2 + 1 / 4)


def _log_shares(samples: Pseudobulk, half_a_cell: float) -> Pseudobulk:
    """Return log₂(p + half a cell) for each share p, with a variance by the delta method."""
    shares = samples.means.clip(0, 1)
    values = np.log2(shares + half_a_cell)
    slopes = 1 / (shares + half_a_cell) / np.log(2)
    return replace(samples, means=values, squares=values**2 + shares * (1 - shares) * slopes**2)


def _wilson(shares: Array, margins: Array) -> tuple[Array, Array]:
    """Return Wilson's (1927) 95% interval, (p + r/2 ± √(r p (1 − p) + r²/4)) / (1 + r), r = z² / n.

    The `margins` of the shares' angles stand for an effective number of cells,
    n = (z / 2 margin)² (Korn and Graubard 1998).
    """
    r = 4 * margins**2
    centre = shares + r / 2
    half = np.sqrt(r * shares * (1 - shares) + r**2 / 4)
    return ((centre - half) / (1 + r)).clip(0, shares), ((centre + half) / (1 + r)).clip(shares, 1)


def abundance_differences(fit: Fit, cluster_key: str, comparison: Comparison) -> pd.DataFrame:
    """Test that some conditions have each type in the share that the reference has."""
    codes, names = _type_codes(fit, cluster_key)
    shares = _type_shares(comparison.design, codes, len(names))
    seen = shares.means.any(axis=0)
    if seen.sum() < 2:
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
    half_a_cell = 0.5 / np.median(shares.members @ shares.masses)

    def test(samples: Pseudobulk) -> Array:
        # Since a baseline, no change means a steady ratio, which only logarithms show.
        has_baseline = comparison.baseline is not None
        scaled = _log_shares(samples, half_a_cell) if has_baseline else _angles(samples)
        return comparison.test(Contrasts(scaled, replicated=comparison.replication.holds))

    times = pd.factorize(comparison.design.levels["time"])[0]
    pvalues, steady = _test_against_steady_types(shares, times, test)
    if not steady.any():
        warn(
            "No majority of the types is steady, so the shares themselves are tested. A type's "
            "share can then differ only because other types changed."
        )
    differences = comparison.differences
    observed = shares.shares @ shares.means
    # The largest ratio would often be that of a time with hardly any such cells.
    rows = np.abs(differences.to_numpy() @ np.arcsin(np.sqrt(observed.clip(0, 1)))).argmax(axis=0)
    picked = rows, np.arange(len(rows))
    columns = {"effect": (differences.to_numpy() @ np.log2(observed + half_a_cell))[picked]}
    columns |= comparison.labels(rows)
    for side in ("group", "reference"):
        weights = comparison.means(side).loc[differences.index].to_numpy()
        columns[side] = (weights @ observed)[picked]
    index = pd.Index(np.array(names, dtype=object)[seen], name="cluster")
    table = comparison.replication.ranked(pd.DataFrame(columns, index), pvalues)
    table.attrs["unchanged"] = list(index[steady])
    if comparison.baseline is not None:
        table.attrs["baseline"] = fit.timeline.label(comparison.baseline)
    return table


def _test_against_steady_types(
    shares: Pseudobulk, times: Array, test: Callable[[Pseudobulk], Array]
) -> tuple[Array, Array]:
    """Return each type's p-value, and the mask of the steady types, which may be empty.

    When one type grows, the shares of all others fall. So the type that changes most clearly is
    set aside, the rest are scaled to their usual total and tested again, and so on until none
    changes (Kadota et al. 2012). Those that are left keep the larger of their first and last
    p-values, so no type is called whose share stays the same. If they are no majority, nothing
    says that they are the unchanged ones, and the first test stands. `times` codes each level's.
    """
    sample_times = times[shares.levels]
    cells = indicator(sample_times, weights=shares.masses)
    first = pvalues = test(shares)
    steady = np.ones(len(pvalues), dtype=bool)
    while pvalues[steady].min() < SIGNIFICANCE_LEVEL:
        steady[np.where(steady, pvalues, 1).argmin()] = False
        if steady.mean() <= 1 / 2:
            return first, np.zeros_like(steady)
        totals = shares.means[:, steady].sum(axis=1)
        usual = (cells @ totals / cells.sum(axis=1))[sample_times]
        pvalues = test(replace(shares, means=shares.means * (usual / totals.clip(1e-100))[:, None]))
    return np.where(steady, np.maximum(first, pvalues), first), steady


def fate_differences(
    fit: Fit, sides: dict[str, Lineage], probabilities: pd.DataFrame, last_seen: Array
) -> pd.DataFrame:
    """Test that two conditions have the same share of each fate, when it was `last_seen`.

    Earlier cells would add nothing: their probabilities were learned from the later ones.
    """
    (pair,) = match_sides(fit, sides, across=True)
    times = pair.times[(np.searchsorted(pair.times, last_seen, "right") - 1).clip(0)]
    parts = []
    replications = []
    for time in np.unique(times):
        at_time = replace(pair, times=np.array([time]))
        comparison = Comparison.from_pairs(fit, [at_time], list(sides)[-1])
        design = comparison.design
        values = np.nan_to_num(probabilities.loc[:, times == time].to_numpy())
        samples = replace(
            design.samples, means=design.means_of(values), squares=design.means_of(values**2)
        )
        columns = _two_sample_test(samples, comparison.replication.holds)
        parts.append(pd.DataFrame(columns | {"time": time}, probabilities.columns[times == time]))
        replications.append(comparison.replication)
    # The table speaks of the weakest design, and of the latest among equals.
    replication = min(reversed(replications), key=lambda candidate: candidate.strength)
    replication.announce()
    table = pd.concat(parts).rename_axis("fate")
    return replication.ranked(table.drop(columns="pvalue"), table["pvalue"].to_numpy())


def _two_sample_test(samples: Pseudobulk, replicated: bool) -> dict[str, Array]:
    """t-test the difference of two levels' shares, by the cells or the replicates if less sure."""
    model = LinearModel(samples)
    weights = model.weights[0] - model.weights[1]
    effect = weights @ samples.means
    errors = Errors.from_model(model, weights)
    tests = [(errors.cells, errors.cell_dof)]
    if replicated and errors.replicates is not None:
        tests.append((errors.replicates, errors.dof))
    margin = np.max([t_quantile(dof) * error for error, dof in tests], axis=0)
    pvalues = [2 * stats.t.sf(np.abs(effect) / (error + 1e-9), dof) for error, dof in tests]
    columns = {
        "effect": effect,
        "ci_lower": (effect - margin).clip(-1),
        "ci_upper": (effect + margin).clip(max=1),
        "pvalue": np.max(pvalues, axis=0),
    }
    for name, weights in zip(("group", "reference"), model.weights, strict=True):
        share = weights @ samples.means
        margin = Errors.from_model(model, weights).margin
        columns[name] = share.clip(0, 1)
        columns[f"{name}_lower"] = (share - margin).clip(0)
        columns[f"{name}_upper"] = (share + margin).clip(max=1)
    return columns
