"""Joining samples on their common genes."""

from __future__ import annotations

import anndata as ad
import pandas as pd
from scipy import sparse

from .._data.inputs.columns import text_index
from .._data.messages import listing, warn
from .errors import RefusedError
from .tidying import tidied

_MANY_LOST = 0.1
"""Share of a sample's genes that a join may drop without a warning. Chosen."""


def joined(samples: dict[str, ad.AnnData]) -> ad.AnnData:
    """Return the matrices and tables of all samples, with their names in `obs["sample"]`.

    Genes are matched by their identifiers if all samples have those, as symbols change between
    references. Embeddings are left behind, since each sample's own are not one space.
    """
    by_id = all("gene_ids" in own.var and own.var["gene_ids"].is_unique for own in samples.values())
    names = {k: text_index(v.var["gene_ids"] if by_id else v.var_names) for k, v in samples.items()}
    common = next(iter(names.values()))
    for name, own in names.items():
        if not len(common := common.intersection(own, sort=False)):
            raise RefusedError(
                f"{name!r} shares no genes with the samples before it; its own are like "
                f"{listing(own[:3])}. Count all samples against one reference."
            )
    widest = max(names, key=lambda name: len(names[name]))
    if (lost := len(names[widest]) - len(common)) > _MANY_LOST * len(names[widest]):
        narrowest = min(names, key=lambda name: len(names[name]))
        warn(
            f"The samples share {len(common):,} genes, and {lost:,} more of {widest!r} are left "
            f"out. {narrowest!r} has the fewest. Count all against one reference to keep them."
        )
    parts = []
    for name, own in samples.items():
        matrix = sparse.csr_matrix(own.X)
        parts.append(
            matrix if names[name].equals(common) else matrix[:, names[name].get_indexer(common)]
        )
    tables = [
        own.obs.assign(sample=k).rename(index=lambda c, k=k: f"{c}_{k}")
        for k, own in samples.items()
    ]
    obs, (first, genes) = pd.concat(tables), next(iter(names.items()))
    obs["sample"] = pd.Categorical(obs["sample"], list(samples))
    var = samples[first].var.iloc[genes.get_indexer(common)].copy()
    return tidied(ad.AnnData(sparse.vstack(parts, "csr"), obs, var))
