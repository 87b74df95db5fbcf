"""`tl.drivers`."""

from __future__ import annotations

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
from .._data.results.evidence.drivers import Question, correlate
from .._data.results.genes.features import Features
from .._data.store.fates import stored_fates
from .._data.store.fit import Fit

_FEWEST_CELLS = 5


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
    those too. They hold for these samples, and show a link, not a cause.

    Parameters
    ----------
    adata
        An AnnData with :func:`~mioflow_sc.tl.fates`.
    fate
        One of the end states, or several. By default all.
    time
        A sampled time. By default, for each fate, the one at which the cells that are in no end
        state yet differ most in their probabilities of it.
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
    single, undecided, questions = (
        fate is not None and table.shape[1] == 1,
        query.undecided(fit),
        {},
    )
    for name, column in table.items():
        probabilities = column.to_numpy()
        when = (
            _telling_time(fit, undecided, probabilities)
            if time is None
            else fit.timeline.sampled(time)
        )
        if (n_cells := (fit.times == when).sum()) >= _FEWEST_CELLS:
            question = Question.of(fit, when, probabilities)
            if question.freedom >= 1 and question.leads @ question.leads >= 1e-12:
                label = fit.timeline.label(when)
                info(f"finding drivers of {name!r} among {n_cells} cells at {label!r}")
                questions[name] = question
    if lacking := [name for name in table if name not in questions]:
        at = repr(fit.timeline.label(when)) if single or time is not None else "their best time"
        message = (
            f"At {at} there are too few cells, or all have the same chance of {listing(lacking)}. "
            "Choose another time=, or more end states in mf.tl.fates."
        )
        if not questions:
            raise ValueError(message)
        warn(message)

    features = Features.of(fit, None, gene_symbols, use_raw, obsm)
    genes, tables = pd.Index(features.names, name="gene"), {}
    try:
        fit.require_all_times()
        uncertainty = memberships(fit, query, table[list(questions)].to_numpy())
    except ValueError as error:
        warn(f"The p-values are too small, as the model of descent cannot be read. {error}")
        uncertainty = [[] for _ in questions]
    found = correlate(features.expression, list(questions.values()), uncertainty)
    for name, columns in zip(questions, found, strict=True):
        columns["pvalue_adj"] = stats.false_discovery_control(columns["pvalue"])
        tables[name] = pd.DataFrame(columns, genes)
    times = {name: question.time for name, question in questions.items()}
    result = tables[table.columns[0]] if single else pd.concat(tables, names=["fate"]).swaplevel()
    result = result.sort_values("correlation", ascending=False, kind="stable")
    result.attrs = {"time": times[table.columns[0]] if single else times, "replication": "cell"}
    return result


def _telling_time(fit: Fit, undecided: Array, probabilities: Array) -> float:
    def spread(time: float) -> float:
        cells = fit.times == time
        undecided_ones = probabilities[cells & undecided]
        return (
            undecided_ones.var() * len(undecided_ones) / cells.sum() if len(undecided_ones) else 0
        )

    return float(max(fit.timeline.times[:-1], key=spread))
