"""The shares of cell types and of fates, and how conditions change them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from ...._core.arrays import Array, members
from ...._core.evidence.composition import angles, log_ratios, unchanged, wilson
from ...._core.evidence.contrasts import Contrasts, two_sided
from ...._core.evidence.intervals import Errors
from ...._core.evidence.linear import LinearModel
from ...._core.evidence.samples import Samples
from ...inputs.columns import groups_of
from ...keys import UNLABELLED
from ...messages import listing
from ...store.fit import Fit
from ..descent.lineages import Lineage
from .samples import Layout
from .sides import Sides, matched

_LEVEL = 0.05


def abundance(fit: Fit, cluster_key: str, groups: dict[str, Lineage]) -> pd.DataFrame:
    """Return each type's share of the cells of each group and time, with its interval."""
    (codes, names), parts, replicated = _types(fit, cluster_key), [], []
    for group, strands in groups.items():
        layout = Layout.of(fit, strands)
        samples = replace(_counted(layout, codes, len(names)), covariates=None)
        places = np.arange(len(layout.levels))
        model = Contrasts(angles(samples), places, 0 * places, places, replicated=layout.replicated)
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


def abundance_differences(fit: Fit, cluster_key: str, sides: dict[str, Lineage]) -> pd.DataFrame:
    """Test that two conditions have each type in the same ratio to the unchanged ones."""
    codes, names = _types(fit, cluster_key)
    pair = Sides.announced(fit, sides, across=True)
    shares = _counted(pair.layout, codes, len(names))
    if (seen := shares.means.any(axis=0)).sum() < 2:
        raise ValueError(
            f"The cells of {listing(sides)} have one label in adata.obs[{cluster_key!r}] at the "
            "times that both were sampled, so no share can differ. Name a column of cell types."
        )
    shares = replace(shares, means=shares.means[:, seen], squares=shares.squares[:, seen])
    reference = unchanged(
        int(seen.sum()),
        lambda mask: pair.contrasts(log_ratios(shares, pair.alike, mask)).of_course(pair.first),
    )
    pvalues, by_time = pair.test(log_ratios(shares, pair.alike, reference))
    # The largest ratio would often be that of a time with hardly any such cells.
    clearest = by_time.pvalues.argmin(axis=0), np.arange(len(pvalues))
    observed = shares.shares @ shares.means
    columns = {
        "effect": by_time.values[clearest] / np.log(2),
        "time": pair.times[clearest[0]],
        "group": observed[pair.first][clearest],
        "reference": observed[~pair.first][clearest],
    }
    index = pd.Index(np.array(names, dtype=object)[seen], name="cluster")
    table = pair.replication.ranked(pd.DataFrame(columns, index), pvalues)
    table.attrs["unchanged"] = list(index[reference])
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


def _counted(layout: Layout, codes: Array, n_types: int) -> Samples:
    """Return the samples with the share of each type as their means."""
    counts = members(layout.lumps.of_cells) @ members(codes, n_types).T
    shares = (layout.weights.T @ counts).toarray()
    return replace(layout.samples, means=shares, squares=shares)


def share_differences(
    fit: Fit, sides: dict[str, Lineage], probabilities: pd.DataFrame, last_seen: Array
) -> pd.DataFrame:
    """Test that two conditions have the same share of each fate, when it was `last_seen`.

    Earlier cells would add nothing: their probabilities were learned from the later ones.
    """
    ((a, b),) = matched(fit, sides, across=True)
    times = a.times[(np.searchsorted(a.times, last_seen, "right") - 1).clip(0)]
    rows, replications = [], []
    for time in np.unique(times):
        pair = Sides.of(fit, [(a.at([time]), b.at([time]))], list(sides))
        layout, replication = pair.layout, pair.replication
        values = np.nan_to_num(probabilities.loc[:, times == time].to_numpy())
        means, squares = (layout.weights.T @ layout.lumps.sums(values**n) for n in (1, 2))
        found = _shares(replace(layout.samples, means=means, squares=squares), replication.holds)
        rows.append(pd.DataFrame(found | {"time": time}, probabilities.columns[times == time]))
        replications.append(replication)
    replication = min(reversed(replications), key=lambda each: each.holds)
    replication.announce()
    table = pd.concat(rows).rename_axis("fate")
    return replication.ranked(table.drop(columns="pvalue"), table["pvalue"].to_numpy())


def _shares(samples: Samples, replicated: bool) -> dict[str, Array]:
    model = LinearModel.plain(samples)
    weights = model.weights[0] - model.weights[1]
    effect, errors = weights @ samples.means, Errors.of(model, weights)
    tests = [(errors.cells, errors.cell_freedom)]
    if replicated and errors.replicates is not None:
        tests.append((errors.replicates, errors.freedom))
    margin = np.max([stats.t.ppf(1 - _LEVEL / 2, df) * error for error, df in tests], axis=0)
    found = {
        "effect": effect,
        "ci_lower": (effect - margin).clip(-1),
        "ci_upper": (effect + margin).clip(max=1),
        "pvalue": np.max([two_sided(effect / (error + 1e-9), df) for error, df in tests], axis=0),
    }
    for name, own in zip(("group", "reference"), model.weights, strict=True):
        share, margin = own @ samples.means, Errors.of(model, own).margin
        found[name] = share.clip(0, 1)
        found[f"{name}_lower"], found[f"{name}_upper"] = (
            (share - margin).clip(0),
            (share + margin).clip(max=1),
        )
    return found
