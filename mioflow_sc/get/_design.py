"""`get.design`."""

from __future__ import annotations

import json
from dataclasses import fields
from typing import Any

import pandas as pd
from anndata import AnnData

from .._data import keys
from .._data.inputs.expression import has_matrix
from .._data.inputs.replicates import describe
from .._data.inputs.times import earlier_reading
from .._data.store import slots
from .._data.store.fates import stored_query
from .._data.store.fit import Fit
from .._data.store.request import Request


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
    request, timeline = Request.of(fit.params), fit.timeline
    options = {field.name: getattr(request, field.name) for field in fields(request)}
    times = earlier_reading(fit.adata, fit.time_key, timeline, fit.timed)
    return options | {"times": times, "normalize": fit.normalize}
