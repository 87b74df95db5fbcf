"""`get.pseudobulk`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.evidence.pseudobulk import summed
from .._core.snapshots import SHARED
from .._data import keys
from .._data.inputs.columns import column, numbers
from .._data.inputs.genes import Names
from .._data.results.descent.lineages import Lineage, as_sampled, find_lineages
from .._data.results.evidence.counts import counts_behind, without_covariates
from .._data.results.evidence.samples import Layout, measure
from .._data.results.genes.features import Features
from .._data.store.fit import Fit
from .._data.store.groups import lineage_column


def pseudobulk(
    adata: AnnData,
    *,
    groupby: str | None = None,
    groups: Names | None = None,
    use_raw: bool | None = None,
    obsm: str | None = None,
    key: str = keys.DEFAULT,
) -> AnnData:
    """Return the samples that tests with replicates read, for edgeR, limma or PyDESeq2.

    A sample is the cells of one time, condition and replicate.

    Parameters
    ----------
    adata
        A fitted AnnData.
    groupby
        Column of `obs` with cell types. Gives each sample once for each lineage, with its cells
        weighted by their probability of ending there. Sums are then no whole numbers, and
        cells that start all conditions count in each.
    groups, use_raw, obsm, key
        As in :func:`~mioflow_sc.get.gene_trends`.

    Returns
    -------
    Samples × genes. `X` holds the summed counts, or where there are no counts the means of the
    values that trends show. `uns["values"]` says which: `"counts"` or `"means"`.

    `obs` has the `time` and its `label`; `condition`, `replicate` and `lineage` where those apply;
    and `n_cells`, the sum of the cells' weights. Cells that start all conditions have none.

    If the fit has `covariates`, `obs` has the mean of each number, and the label of a category that
    all of a sample's cells share. Means are then without their effects. So are the counts in
    `layers["adjusted"]`, which the tests read.
    """
    fit = Fit(adata, key)
    of_types = groupby is not None and lineage_column(fit, groupby) is not None
    if of_types:
        lineages = find_lineages(fit, groupby, groups)
    elif groups is None:
        lineages = {"all": as_sampled(fit)}
    else:
        # Each condition's time series holds the cells that start them all, which must count once.
        named = find_lineages(fit, groupby, groups).values()
        codes = {SHARED, *(series.condition for lineage in named for series in lineage)}
        lineages = {"all": [series for series in as_sampled(fit) if series.condition in codes]}
    layouts = [Layout.of(fit, strands) for strands in lineages.values()]

    layers = {}
    if counts := counts_behind(fit, use_raw, obsm):
        var = counts.var
        values = np.concatenate([summed(own) for own in measure(counts, None, layouts)])
        if fit.covariates is not None:
            adjusted = measure(without_covariates(fit, counts), None, layouts)
            layers["adjusted"] = np.concatenate([summed(own) for own in adjusted])
    else:
        genes = Features.of(fit, None, None, use_raw, obsm)
        var = genes.expression.var
        values = np.concatenate([own.means for own in measure(genes.expression, None, layouts)])

    obs = _design(fit, lineages, layouts, of_types=of_types)
    uns = {"values": "counts" if counts else "means"}
    return AnnData(values, obs, var.copy(), uns, layers=layers)


def _design(
    fit: Fit, lineages: dict[str, Lineage], layouts: list[Layout], *, of_types: bool
) -> pd.DataFrame:
    """Return a row for each sample of the layouts."""
    parts = []
    for name, layout in zip(lineages, layouts, strict=True):
        samples = layout.samples
        levels = layout.levels.iloc[samples.levels]
        columns = {"time": levels["time"].to_numpy()}
        columns["label"] = [fit.timeline.label(time) for time in levels["time"]]
        if fit.condition_key is not None:
            codes = [layout.strands[place].condition for place in levels["strand"]]
            names = fit.model.condition_names
            columns["condition"] = [None if code == SHARED else names[code] for code in codes]
        if fit.replicates is not None:
            columns["replicate"] = [fit.replicate_names[code] for code in samples.replicates]
        if of_types:
            columns["lineage"] = [name] * len(levels)
        columns["n_cells"] = samples.masses if of_types else samples.masses.round().astype(int)
        for covariate in fit.covariates.names if fit.covariates else []:
            columns.setdefault(covariate, _by_sample(column(fit.adata, covariate), layout))
        parts.append(pd.DataFrame(columns))
    table = pd.concat(parts, ignore_index=True).rename(index="sample_{}".format)
    texts = table.select_dtypes(exclude="number")
    return table.assign(
        **{name: pd.Categorical(own, own.dropna().unique()) for name, own in texts.items()}
    )


def _by_sample(values: pd.Series, layout: Layout) -> np.ndarray:
    """Return each sample's mean of a number, or the label that all its cells have."""
    if pd.api.types.is_numeric_dtype(values):
        return np.asarray(layout.weights.T @ layout.lumps.sums(np.nan_to_num(numbers(values))))
    labels = pd.get_dummies(values, dtype=float)
    shares = layout.weights.T @ layout.lumps.sums(labels.to_numpy())
    commonest = labels.columns[shares.argmax(axis=1)].astype(object)
    return commonest.where(shares.max(axis=1) > 1 - 1e-9).to_numpy()
