"""Tables of the samples: `get.design`, `get.samples` and `get.pseudobulk`."""

from __future__ import annotations

import json

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata import keys, slots
from .._anndata.columns import column, numbers
from .._anndata.design import SMALL_SAMPLE_CELLS, describe
from .._anndata.expression import matrices
from .._anndata.genes import Names
from .._anndata.samples import check_samples
from .._anndata.times import earlier_reading
from .._genes.features import counts_behind, find_features, without_covariates
from .._lineage.lineages import as_sampled, find_lineages
from .._stats.design import SampleDesign, ask_samples
from .._store.fates import lineage_column, stored_query
from .._store.fit import Fit
from .._store.format import Request
from .._transport.design import SHARED
from .._utils.docs import doc_params


@doc_params
def design(adata: AnnData, *, key: str = keys.DEFAULT) -> pd.DataFrame:
    """Return the experiment as the fit read it, and what has been computed since.

    Parameters
    ----------
    %(adata)s
    %(key)s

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
    `changed_columns`
        The columns of `obs` that the fit read, and that have changed since.
    `cluster_key`, `end_states`
        Those of :func:`~mioflow_sc.tl.fates`, or `None`.
    `fate_options`
        Its `terminal` and `weighted`, or `None`. `terminal` is `None` unless you chose the states.
    `computed_pca`, `seeded`
        Whether the fit computed the principal components that it used, and whether it had a seed.
    `verdict`
        That of :func:`~mioflow_sc.tl.validate`, or `None`.
    """
    fit = Fit(adata, key)
    table = fit.samples.table.copy()
    paired = None
    if fit.replicates is not None:
        first = [cells[0] for cells in fit.samples.cells]
        paired = describe(fit.replicates[first], fit.times[first], fit.conditions[first])
    expression = fit.expression() if fit.has_genes else None
    query = stored_query(fit)
    times = earlier_reading(adata, fit.time_key, fit.timeline, fit.timed)
    table.attrs = {
        "options": vars(Request.load(fit.params)) | {"times": times, "normalize": fit.normalize},
        "n_untimed": int((~fit.timed).sum()),
        "n_dims": fit.flow.space.n_dims,
        "n_genes": 0 if expression is None else len(expression.var),
        "from_counts": expression is not None and bool(expression.is_unlogged),
        "replicates": paired,
        "warnings": json.loads(fit.record.get("warnings", "[]")),
        "changed_columns": fit.changed_columns,
        "cluster_key": query and query.cluster_key,
        "end_states": query and query.states,
        "fate_options": query
        and {"terminal": query.types if query.named else None, "weighted": query.weighted},
        "computed_pca": "components_lack" in fit.record,
        "seeded": "rng" in fit.params,
        "verdict": (slots.read(adata, fit.keys.validation) or {}).get("verdict"),
    }
    return table


@doc_params
def samples(adata: AnnData, *, key: str = keys.DEFAULT) -> pd.DataFrame:
    """Return each sample's size and depth, and what is wrong with it.

    This is the check that :func:`~mioflow_sc.tl.fit` runs and warns of, repeated on the values as
    they are now. It looks for samples that were normalised, logged or centred differently, that
    lack genes, or that were sequenced far less than the others.

    Parameters
    ----------
    %(adata)s
    %(key)s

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
    table = fit.samples.table.copy()
    read = matrices(adata, fit.params.get("layer"), fit.normalize)
    # Trends are read from the last of them.
    totals = read[-1].rna_totals if read else np.full(adata.n_obs, np.nan)
    table["median_total"] = [np.median(totals[cells]) for cells in fit.samples.cells]
    faults = [fault for matrix in read for fault in check_samples(matrix, fit.samples).faults]
    labels = [
        ["few cells"] if len(cells) < SMALL_SAMPLE_CELLS else [] for cells in fit.samples.cells
    ]
    for fault in faults:
        for sample in np.flatnonzero(fault.samples):
            labels[sample].append(fault.label)
    table["warning"] = ["; ".join(dict.fromkeys(words)) for words in labels]
    table.attrs["warnings"] = [fault.message for fault in faults]
    return table


@doc_params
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
    %(adata)s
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
        codes = {SHARED, *(subpop.condition for lineage in named for subpop in lineage)}
        lineages = {"all": [subpop for subpop in as_sampled(fit) if subpop.condition in codes]}
    designs = [SampleDesign.from_subpopulations(fit, lineage) for lineage in lineages.values()]

    layers = {}
    if counts := None if obsm else counts_behind(fit, fit.expression(use_raw)):
        var = counts.var
        scales = [counts] if fit.covariates is None else [counts, without_covariates(fit, counts)]
        sums = [[samples.sums for samples in both] for both in ask_samples(scales, None, designs)]
        values, *adjusted = np.concatenate(sums, axis=1)
        if adjusted:
            layers["adjusted"] = adjusted[0]
    else:
        expression = find_features(fit, None, None, use_raw, obsm).expression
        var = expression.var
        means = [samples.means for (samples,) in ask_samples([expression], None, designs)]
        values = np.concatenate(means)

    parts = [
        _sample_labels(fit, design, name if of_types else None)
        for name, design in zip(lineages, designs, strict=True)
    ]
    obs = pd.concat(parts, ignore_index=True).rename(index="sample_{}".format)
    for name, labels in obs.select_dtypes(exclude="number").items():
        obs[name] = pd.Categorical(labels, labels.dropna().unique())
    uns = {"values": "counts" if counts else "means"}
    return AnnData(values, obs, var.copy(), uns, layers=layers)


def _sample_labels(fit: Fit, design: SampleDesign, lineage: str | None) -> pd.DataFrame:
    """Return a row for each sample of a design."""
    samples = design.samples
    levels = design.levels.iloc[samples.levels]
    columns = {"time": levels["time"].to_numpy()}
    columns["label"] = [fit.timeline.label(time) for time in levels["time"]]
    if fit.condition_key is not None:
        codes = [design.subpops[i].condition for i in levels["subpop"]]
        columns["condition"] = [None if c == SHARED else fit.condition_names[c] for c in codes]
    if fit.replicates is not None:
        columns["replicate"] = [fit.replicate_names[code] for code in samples.replicates]
    if lineage is None:
        columns["n_cells"] = samples.masses.round().astype(int)
    else:
        columns |= {"lineage": [lineage] * len(levels), "n_cells": samples.masses}
    for covariate in fit.covariates.names if fit.covariates else []:
        columns.setdefault(covariate, _by_sample(column(fit.adata, covariate), design))
    return pd.DataFrame(columns)


def _by_sample(values: pd.Series, design: SampleDesign) -> np.ndarray:
    """Return each sample's mean of a number, or the label that all its cells have."""
    if pd.api.types.is_numeric_dtype(values):
        return design.means_of(np.nan_to_num(numbers(values)))
    labels = pd.get_dummies(values, dtype=float)
    shares = design.means_of(labels.to_numpy())
    commonest = labels.columns[shares.argmax(axis=1)].astype(object)
    return commonest.where(shares.max(axis=1) > 1 - 1e-9).to_numpy()
