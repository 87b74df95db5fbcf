"""`get.samples`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._data import keys
from .._data.inputs.design import FEW_CELLS
from .._data.inputs.expression import matrices
from .._data.inputs.samples.check import check_samples
from .._data.store.fit import Fit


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
