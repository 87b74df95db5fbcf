"""`tl.fates`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
from anndata import AnnData

from .._core.arrays import Seed
from .._data import keys
from .._data.messages import info, timed
from .._data.results.descent.fates import answer_by_lump, ask, discover, is_kept, named_types
from .._data.results.descent.types import Types
from .._data.store.fates import store_fates
from .._data.store.fit import Fit


def fates(
    adata: AnnData,
    cluster_key: str | None = None,
    *,
    terminal: str | Iterable[str] | Mapping[str, str | Iterable[str]] | None = None,
    weighted: bool = False,
    gene_symbols: str | None = None,
    key: str = keys.DEFAULT,
    rng: Seed = 0,
) -> None:
    """Compute the probability that each cell's path ends in each end state.

    The fit's links are followed from each cell to the last time point. A cell that is in no end
    state by then goes on forwards, through cells of any sample that have come further. If no end
    state lies ahead of it, it goes to the sink. Lineages, drivers, knockouts and new cells all read
    the table that this stores. It warns if a type that looks mature has to turn into another one to
    explain the data. If you call it on a subset of the cells with the same arguments as on the
    whole data, those cells keep their probabilities.

    Parameters
    ----------
    adata
        A fitted AnnData.
    cluster_key
        Column of `obs` with cell types or clusters. Without it, the end states are the clusters of
        the last time and the groups that lead nowhere before, as far as they recur when the data
        are resampled. Each is named by its marker genes.
    terminal
        The end states; a path that reaches one stays in it. A dictionary makes each of several
        types, as in `{"neuron": ["iOSN", "mOSN"], "glia": ["Sus"]}`. By default they are the leaves
        of :func:`~mioflow_sc.tl.lineage_graph`. Paths may then leave a group that has no parent and
        is in every sample.
    weighted
        With growth, give the shares of a cell's descendants, in which a fast-growing fate counts
        for more, and not the probabilities of one path.
    gene_symbols
        Column of `var` with the names for those markers.
    key
        Name of the fit.
    rng
        Seed or generator, for the resampling that is done without a `cluster_key`.

    Returns
    -------
    `None`. It sets:

    `obsm["mioflow_fates"]`
        A DataFrame of cells × end states whose rows sum to 1. A "/" in a name becomes "∕" there, as
        h5ad and zarr cannot store it; verbs take either.
    `obs["mioflow_fate"]`
        The likeliest end state.
    `obs["mioflow_entropy"]`
        How undecided the cell is: from 0 to the natural logarithm of the number of end states.
    `obs["mioflow_sink"]`
        The probability of reaching none of them. The table holds the fates of the rest.
    `obs["mioflow_cluster"]`
        The end states that were found, or a copy of the labels, by which later verbs notice if
        they have changed.
    """
    fit, found, types = Fit(adata, key), None, None
    fit.require_all_times()
    if cluster_key is None and terminal is not None:
        raise ValueError("terminal= names groups of a column of adata.obs. Give it as cluster_key.")
    if is_kept(fit, cluster_key, terminal, weighted):
        info("these cells keep the fates that they had in the whole data")
        return
    with timed("computing fates"):
        if cluster_key is None:
            query, found = discover(fit, weighted, gene_symbols, np.random.default_rng(rng))
        else:
            types = Types(fit, cluster_key, keep=named_types(terminal))
            query = ask(types, terminal, weighted)
        ends = query.ends(fit) if found is None else found
        lumps, probabilities, sink = answer_by_lump(fit, query, ends, types)
        store_fates(fit, query, probabilities, sink, lumps.of_cells, found)
