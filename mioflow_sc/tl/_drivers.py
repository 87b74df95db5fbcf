"""`tl.drivers`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import stats

from .._core.arrays import Array
from .._data import keys
from .._data.inputs.cells import find_names
from .._data.inputs.genes import Names
from .._data.inputs.times import Time
from .._data.messages import info, listing, warn
from .._data.results.descent.fates import memberships
from .._data.results.evidence.drivers import Fate, Question, correlate, has_power, samples_differ
from .._data.results.genes.features import Features
from .._data.store.fates import stored_fates
from .._data.store.fit import Fit


def drivers(
    adata: AnnData,
    fate: Names | None = None,
    *,
    time: Time | None = None,
    gene_symbols: str | None = None,
    use_raw: bool | None = None,
    obsm: str | None = None,
    key: str = keys.DEFAULT,
) -> pd.DataFrame:
    """Rank genes by how well they foretell a fate among the cells of one time.

    Genes are correlated with the stored fate probability, within each condition and replicate.
    That probability was learned from the later cells, and the p-values allow for chance among
    those too. They hold for these samples, and show a link, not a cause. If the samples of all
    times are alike, as with shuffled times, the p-values are NaN.

    Parameters
    ----------
    adata
        An AnnData with :func:`~mioflow_sc.tl.fates`.
    fate
        One of the end states, or several. By default all.
    time
        A sampled time. By default, for each fate, the one at which the cells that are in no end
        state yet differ most in their probabilities of it. A time is passed over if chance among
        the later cells could explain those differences.
    gene_symbols
        Column of `var` with the names to report.
    use_raw
        Take genes from `raw`. By default if it is there and no layer was fitted.
    obsm
        A table in `obsm` whose columns stand for the genes, as in
        :func:`~mioflow_sc.get.gene_trends`.
    key
        Name of the fit.

    Returns
    -------
    A row for each gene, best first: `correlation`; `effect`, the expression of a cell sure of this
    fate less that of one sure of another; `pvalue`; and `pvalue_adj` (Benjamini-Hochberg). Genes
    that speak against the fate come last. `attrs["time"]` is the time that was used, and
    `attrs["replication"]` is `"cell"`.

    Unless one fate was named, rows are indexed by gene and fate, and `attrs["time"]` is a
    dictionary. `table.xs("A", level="fate")` gives those of one fate.
    """
    fit = Fit(adata, key)
    query, table = stored_fates(fit)
    if fate is not None:
        table = table.iloc[:, find_names(fate, query.states, "fate")]
    single = fate is not None and table.shape[1] == 1
    try:
        fit.require_all_times()
        uncertainty = memberships(fit, query, table.to_numpy())
    except ValueError as error:
        warn(f"The p-values are too small, as the model of descent cannot be read. {error}")
        uncertainty = [[] for _ in table]
    fates = {
        name: Fate(table[name].to_numpy(), members)
        for name, members in zip(table, uncertainty, strict=True)
    }
    ordered = samples_differ(fit)
    if not ordered:
        warn(
            "The cells of all times are alike, so nothing says which come first, and no gene can "
            "be said to foretell a fate. The p-values are NaN. Check the column of times."
        )
    questions = _questions(fit, fates, query.undecided(fit), time, ordered=ordered)

    features = Features.of(fit, None, gene_symbols, use_raw, obsm)
    genes, tables = pd.Index(features.names, name="gene"), {}
    found = correlate(features.expression, list(questions.values()))
    for name, columns in zip(questions, found, strict=True):
        columns["pvalue_adj"] = stats.false_discovery_control(columns["pvalue"])
        tables[name] = pd.DataFrame(columns, genes)
    times = {name: question.time for name, question in questions.items()}
    result = tables[table.columns[0]] if single else pd.concat(tables, names=["fate"]).swaplevel()
    result = result.sort_values("correlation", ascending=False, kind="stable")
    if not ordered:
        result[["pvalue", "pvalue_adj"]] = np.nan
    result.attrs = {"time": times[table.columns[0]] if single else times, "replication": "cell"}
    return result


def _questions(
    fit: Fit, fates: dict[str, Fate], undecided: Array, time: Time | None, *, ordered: bool
) -> dict[str, Question]:
    """Choose each fate's time, and leave out the fates that cannot be asked about there."""
    questions, powerless = {}, []
    for name, fate in fates.items():
        times = fate.telling_times(fit, undecided) if time is None else [fit.timeline.sampled(time)]
        asked = [question for when in times if (question := Question.of(fit, when, fate))]
        if not asked:
            continue
        question = asked[0]
        if time is None and ordered:
            if clear := next((each for each in asked if has_power(fit, each)), None):
                question = clear
            else:
                powerless.append(name)
        label = fit.timeline.label(question.time)
        info(f"finding drivers of {name!r} among {question.strata.nnz} cells at {label!r}")
        questions[name] = question
    if lacking := [name for name in fates if name not in questions]:
        at = "every time" if time is None else repr(fit.timeline.label(fit.timeline.sampled(time)))
        message = (
            f"At {at} there are too few cells, or all have the same chance of {listing(lacking)}. "
            "Choose another time=, or more end states in mf.tl.fates."
        )
        if not questions:
            raise ValueError(message)
        warn(message)
    if powerless:
        warn(
            f"At no time do the cells foretell {listing(powerless)} clearly better than chance, so "
            "expect few drivers or none. That is a lack of power, and no sign that there are none."
        )
    return questions
