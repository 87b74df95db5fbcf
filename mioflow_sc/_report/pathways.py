"""The section on gene sets, which decoupler scores in each cell."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from .. import pl, tl
from .._anndata.cells import as_list
from .._anndata.expression import Expression
from .._anndata.genes import columns_of_sets
from .._io.text import read_gmt
from .._utils.messages import listing
from .blocks import Section, Table, counted
from .conditions import differing
from .study import Study

GeneSets = str | os.PathLike[str] | Mapping[str, Iterable[str]]

_TABLE = "pathway activity"
_FEWEST_GENES = 5
_VALUES = 2**23
_MOST_DRAWN = 30
_MOST_PANELS = 12
_LEVEL = 0.05


def score(study: Study, gene_sets: GeneSets) -> None:
    """Put each cell's activities into the working copy, by decoupler's univariate linear model."""
    sets = gene_sets if isinstance(gene_sets, Mapping) else read_gmt(gene_sets)
    if find_spec("decoupler") is None:
        raise ValueError(
            "Gene sets are scored by decoupler, which is not installed. Run `pip install "
            "decoupler`, or install this package with its extra 'pathways'."
        )
    adata, layer = study.adata, study.options["layer"]
    use_raw = layer is None and adata.raw is not None
    expression = Expression.from_adata(
        adata, layer=layer, use_raw=use_raw, normalize=study.options["normalize"]
    )
    n_genes, listed = len(expression.var), {str(name): as_list(own) for name, own in sets.items()}
    pairs = [
        (name, str(column))
        for name, columns in columns_of_sets(expression.var, listed).items()
        if _FEWEST_GENES <= len(columns) < n_genes
        for column in columns
    ]
    if not pairs:
        raise ValueError(
            f"No gene set has {_FEWEST_GENES} or more of the data's genes, which have names such "
            f"as {listing(expression.var.index, 3)}. Use sets of this species and kind of name."
        )
    import decoupler

    net, parts = pd.DataFrame(pairs, columns=["source", "target"]), []
    for cells in np.array_split(np.arange(adata.n_obs), -(-adata.n_obs * n_genes // _VALUES)):
        values = pd.DataFrame(expression.values(cells)).rename(index=str, columns=str)
        parts.append(decoupler.mt.ulm(values, net, tmin=_FEWEST_GENES, empty=False)[0])
    # A cell without any counts has no activity.
    table = pd.concat(parts).replace([np.inf, -np.inf], np.nan).fillna(0)
    adata.obsm[_TABLE] = table.set_axis(adata.obs_names).astype(np.float32)


def pathways(study: Study) -> Section:
    """Ask of the activities what the other sections ask of genes."""
    section, adata = Section("pathways", "Pathways"), study.adata
    section.say(
        f"{counted(adata.obsm[_TABLE].shape[1], 'gene set')} had {_FEWEST_GENES} or more of the "
        "measured genes. A set's activity in a cell is the t statistic of its genes against all "
        "others. It is nearer to 0 in cells of low depth, which the tests do not allow for."
    )
    with section.unless_refused("the pathways that change"):
        _changing(study, section)
    if len(study.lineages) > 1:
        with section.unless_refused("the pathways that foretell a fate"):
            ranked = tl.drivers(adata, study.lineages, obsm=_TABLE, key=study.key)
            rows = _rows(study, study.first_rows(ranked[ranked["correlation"] > 0], "fate"))
            caption = "The pathways that best foretell each fate."
            section.blocks.append(Table("pathway_drivers", caption, rows))
    for place, name in enumerate(study.others, 1):
        with section.unless_refused(f"the pathways of {name}"):
            sides = (study.options["condition_key"], name, str(study.reference))
            tested = tl.compare(adata, *sides, obsm=_TABLE, key=study.key)
            caption = f"{name} against {study.reference}"
            if tested["pvalue"].notna().any():
                caption += f": {differing(tested, 'pathway')} differ"
            rows = _rows(study, tested.head(study.n_rows).reset_index())
            section.blocks.append(Table(f"comparison_{place}_pathways", f"{caption}.", rows))
    return section


def _changing(study: Study, section: Section) -> None:
    tested = tl.dynamic_genes(study.adata, obsm=_TABLE, **study.by_lineage)
    kept = tested[~(tested["pvalue_adj"] >= _LEVEL) & (tested["effect"] > 0)]
    if kept.empty:
        section.say(f"No pathway changes over time at an adjusted p-value of {_LEVEL}.")
        return
    kept = kept.sort_values("effect", ascending=False)
    names = kept.index.unique("gene")[:_MOST_DRAWN]
    largest = [name for name in study.lineages if name in study.shares.index[:_MOST_PANELS]]
    drawn: dict[str, Any] = study.by_lineage | {"groups": largest, "ncols": 2, "show": False}
    section.show(
        pl.heatmap(study.adata, names, obsm=_TABLE, shared=True, **drawn),
        "Heatmaps of pathways over time, one for each lineage",
        "The pathways that change most, in one order and on one scale. An asterisk marks a "
        "doubtful trend.",
    )
    rows = _rows(study, study.first_rows(kept, "group")).rename(columns={"group": "lineage"})
    caption = "The pathways that change most in each lineage."
    section.blocks.append(Table("changing_pathways", caption, rows))


def _rows(study: Study, table: pd.DataFrame) -> pd.DataFrame:
    return study.labelled(table).rename(columns={"gene": "pathway"})
