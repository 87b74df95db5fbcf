"""`get.design`.

`get.samples`.

`get.pseudobulk`.
"""

from __future__ import annotations

import json
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import keys, slots
from .._anndata.columns import column, numbers
from .._anndata.design import FEW_CELLS, describe
from .._anndata.expression import has_matrix, matrices
from .._anndata.genes import Names
from .._anndata.samples import check_samples
from .._anndata.times import earlier_reading
from .._genes.features import Features
from .._lineage.lineages import Lineage, as_sampled, find_lineages
from .._stats.design import SampleDesign, measure
from .._stats.genes import counts_behind, without_covariates
from .._stats.pseudobulk import summed
from .._store.fates import lineage_column, stored_query
from .._store.fit import Fit
from .._store.format import Request
from .._transport.design import SHARED


def design(adata: AnnData, *, key: str = keys.DEFAULT) -> pd.DataFrame:
    """Return the experiment as the fit read it, and what has been computed since.

    Parameters
    ----------
    adata
        A fitted AnnData.
    key
        Name of the fit.

    Returns
    -------
    A row for each sample: its `time` and `label`, its `condition` and `replicate` if the fit has
    those, and `n_cells`. Cells that start all conditions have none. `attrs` holds:

    `options`
        The arguments of the fit: `mf.tl.fit(adata, **options)` repeats it, if its `rng` was a seed.
    `n_untimed`, `n_dims`, `n_genes`
        The cells that sat out, the dimensions of `use_rep`, and the genes that have trends.
    `from_counts`
        Whether those genes are normalised and logged as they are read.
    `replicates`
        How they are paired, in words, or `None`.
    `warnings`
        Those that the fit gave.
    `cluster_key`, `end_states`
        Those of :func:`~mioflow_sc.tl.fates`, or `None`.
    `verdict`
        That of :func:`~mioflow_sc.tl.validate`, or `None`.
    """
    fit = Fit(adata, key)
    table, paired = fit.samples.table.copy(), None
    if fit.replicates is not None:
        firsts = [cells[0] for cells in fit.samples.cells]
        paired = describe(fit.replicates[firsts], fit.times[firsts], fit.conditions[firsts])
    has_genes = has_matrix(adata) or adata.raw is not None or "layer" in fit.params
    expression, query = fit.expression() if has_genes else None, stored_query(fit)
    table.attrs = {
        "options": _options(fit),
        "n_untimed": int((~fit.timed).sum()),
        "n_dims": len(fit.flow.space.scaler.centre),
        "n_genes": 0 if expression is None else len(expression.var),
        "from_counts": expression is not None and bool(expression.is_unlogged),
        "replicates": paired,
        "warnings": json.loads(fit.record.get("warnings", "[]")),
        "cluster_key": query and query.cluster_key,
        "end_states": query and query.states,
        "verdict": (slots.read(adata, fit.keys.validation) or {}).get("verdict"),
    }
    return table


def _options(fit: Fit) -> dict[str, Any]:
    request, timeline = Request.from_params(fit.params), fit.timeline
    options = {field.name: getattr(request, field.name) for field in fields(request)}
    times = earlier_reading(fit.adata, fit.time_key, timeline, fit.timed)
    return options | {"times": times, "normalize": fit.normalize}


def samples(adata: AnnData, *, key: str = keys.DEFAULT) -> pd.DataFrame:
    """Return each sample's size and depth, and what is wrong with it.

    This is the check that :func:`~mioflow_sc.tl.fit` runs and warns of, repeated on the values as
    they are now. It looks for samples that were normalised, logged or centred differently, that
    lack genes, or that were sequenced far less than the others.

    Parameters
    ----------
    adata
        A fitted AnnData.
    key
        Name of the fit.

    Returns
    -------
    A row for each time, condition and replicate, with the columns of
    :func:`~mioflow_sc.get.design`, and:

    `median_total`
        The median of the cells' totals, in the values that trends are read from, as they are
        stored. It is NaN without genes.
    `warning`
        A few words on each fault of the sample, or an empty string.

    `attrs["warnings"]` explains each fault, with its remedy.
    """
    fit = Fit(adata, key)
    table, cells = fit.samples.table.copy(), fit.samples.cells
    read = matrices(adata, fit.params.get("layer"), fit.normalize)
    totals = read[-1].totals(read[-1].rna) if read else np.full(adata.n_obs, np.nan)
    table["median_total"] = [np.median(totals[own]) for own in cells]
    faults = [fault for own in read for fault in check_samples(own, fit.samples).faults]
    labels = [["few cells"] * (len(own) < FEW_CELLS) for own in cells]
    for fault in faults:
        for place in np.flatnonzero(fault.samples):
            labels[place].append(fault.label)
    table["warning"] = ["; ".join(dict.fromkeys(own)) for own in labels]
    table.attrs["warnings"] = [fault.message for fault in faults]
    return table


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
    layouts = [SampleDesign.from_subpopulations(fit, subpops) for subpops in lineages.values()]

    layers = {}
    if counts := counts_behind(fit, use_raw, obsm):
        var = counts.var
        values = np.concatenate([summed(own) for own in measure(counts, None, layouts)])
        if fit.covariates is not None:
            adjusted = measure(without_covariates(fit, counts), None, layouts)
            layers["adjusted"] = np.concatenate([summed(own) for own in adjusted])
    else:
        genes = Features.from_fit(fit, None, None, use_raw, obsm)
        var = genes.expression.var
        values = np.concatenate([own.means for own in measure(genes.expression, None, layouts)])

    obs = _design(fit, lineages, layouts, of_types=of_types)
    uns = {"values": "counts" if counts else "means"}
    return AnnData(values, obs, var.copy(), uns, layers=layers)


def _design(
    fit: Fit, lineages: dict[str, Lineage], layouts: list[SampleDesign], *, of_types: bool
) -> pd.DataFrame:
    """Return a row for each sample of the layouts."""
    parts = []
    for name, layout in zip(lineages, layouts, strict=True):
        samples = layout.samples
        levels = layout.levels.iloc[samples.levels]
        columns = {"time": levels["time"].to_numpy()}
        columns["label"] = [fit.timeline.label(time) for time in levels["time"]]
        if fit.condition_key is not None:
            codes = [layout.subpops[place].condition for place in levels["strand"]]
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


def _by_sample(values: pd.Series, layout: SampleDesign) -> np.ndarray:
    """Return each sample's mean of a number, or the label that all its cells have."""
    if pd.api.types.is_numeric_dtype(values):
        return np.asarray(
            layout.weights.T @ layout.cell_groups.sums(np.nan_to_num(numbers(values)))
        )
    labels = pd.get_dummies(values, dtype=float)
    shares = layout.weights.T @ layout.cell_groups.sums(labels.to_numpy())
    commonest = labels.columns[shares.argmax(axis=1)].astype(object)
    return commonest.where(shares.max(axis=1) > 1 - 1e-9).to_numpy()
