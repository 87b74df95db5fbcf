"""The section on gene sets, which asks of their activities what the others ask of genes."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from .. import tl
from .._anndata.cells import as_list
from .._anndata.genes import columns_of_sets
from .._io.text import read_gmt
from .._utils.messages import listing, progress
from .blocks import Section
from .conditions import differences, first_and_significant
from .genes import changes_in, count_changes, count_drivers, drivers_in, heatmaps
from .study import HEATMAP_ROWS, Study
from .wording import counted

_MIN_SET_GENES = 5
"""Measured genes that a gene set needs. decoupler's default."""
_SCORED_AT_ONCE = 2**23
"""Entries of the matrix that decoupler gets in one call. Bounds memory."""
_ACTIVITIES = "pathway activity"
"""The entry of the working copy's `obsm` that holds the (n_cells, n_sets) scores."""

GeneSets = str | os.PathLike[str] | Mapping[str, Iterable[str]]


def set_members(var: pd.DataFrame, gene_sets: GeneSets) -> pd.DataFrame:
    """Return decoupler's table of the sets that can be scored. Genes go by their columns."""
    sets = gene_sets if isinstance(gene_sets, Mapping) else read_gmt(gene_sets)
    if find_spec("decoupler") is None:
        raise ValueError(
            "Gene sets are scored by decoupler, which is not installed. Run `pip install "
            "decoupler`, or install this package with its extra 'pathways'."
        )
    members = {str(name): as_list(genes) for name, genes in sets.items()}
    # A set is scored against the other genes, so one that holds them all has no score.
    pairs = [
        (name, str(column))
        for name, columns in columns_of_sets(var, members).items()
        if _MIN_SET_GENES <= len(columns) < len(var)
        for column in columns
    ]
    if not pairs:
        raise ValueError(
            f"No gene set has {_MIN_SET_GENES} or more of the data's genes, which have names such "
            f"as {listing(var.index, 3)}. Use sets of this species and kind of name."
        )
    return pd.DataFrame(pairs, columns=["source", "target"])


def _activities(study: Study, members: pd.DataFrame) -> pd.DataFrame:
    """Score each cell by decoupler's univariate linear model."""
    with plt.rc_context():  # Its import restyles matplotlib's legends.
        import decoupler

    adata = study.adata
    expression = study.expression
    n_blocks = math.ceil(adata.n_obs * len(expression.var) / _SCORED_AT_ONCE)
    scores = []
    with progress(n_blocks, "scoring gene sets") as advance:
        for cells in np.array_split(np.arange(adata.n_obs), n_blocks):
            values = pd.DataFrame(expression.values(cells), cells).rename(columns=str)
            # A cell without any counts has no t statistic, which decoupler refuses.
            values = values[np.ptp(values.to_numpy(), axis=1) > 0].rename(index=str)
            if len(values):
                scores.append(
                    decoupler.mt.ulm(values, members, tmin=_MIN_SET_GENES, empty=False)[0]
                )
            advance()
    table = pd.concat(scores).rename(index=int).reindex(range(adata.n_obs))
    return table.where(np.isfinite(table), 0).set_axis(adata.obs_names).astype(np.float32)


def pathways(study: Study, members: pd.DataFrame, gene_sets: GeneSets | None) -> Section:
    """List the sets that change, that foretell a fate, and that differ between conditions."""
    section = Section("pathways", "Pathways")
    adata = study.adata
    adata.obsm[_ACTIVITIES] = _activities(study, members)

    def tabulate(name: str, caption: str, table: pd.DataFrame, by: str | None = None) -> None:
        table = study.labelled(table).rename(columns={"gene": "pathway", "group": "lineage"})
        section.tabulate(name, caption, table, by=by)

    scored = counted(adata.obsm[_ACTIVITIES].shape[1], "gene set")
    source = f" of “{Path(gene_sets).name}”" if isinstance(gene_sets, str | os.PathLike) else ""
    section.say(
        f"{scored} had {_MIN_SET_GENES} or more of the measured genes. A set's activity in a cell "
        "is the t statistic of its genes against all others. It is nearer to 0 in cells of low "
        "depth, which the tests do not allow for."
    )
    section.methods.append(
        f"The {scored}{source} with {_MIN_SET_GENES} or more measured genes were scored in each "
        "cell by the univariate linear model of decoupler [4], and the scores tested like genes."
    )
    with section.unless_refused("the pathways that change"):
        tested = tl.dynamic_genes(adata, obsm=_ACTIVITIES, **study.by_lineage)
        changes = changes_in(tested)
        section.say(count_changes(study, tested, "pathway"))
        if len(changes):
            names = changes.index.unique("gene")[:HEATMAP_ROWS]
            section.show_panels(
                heatmaps(study, list(names), _ACTIVITIES),
                "Heat map of pathways over time",
                "The pathways that change most, in one order and on one scale. An asterisk marks a "
                "doubtful trend.",
            )
            caption = "The pathways that change in each lineage, the largest change first."
            tabulate("changing_pathways", caption, study.in_order(changes, "group"), "lineage")
    if len(study.lineages) > 1:
        with section.unless_refused("the pathways that foretell a fate"):
            ranked = tl.drivers(adata, study.lineages, obsm=_ACTIVITIES, key=study.key)
            section.say(count_drivers(study, ranked, "pathway"))
            table = study.in_order(drivers_in(ranked), "fate")
            tabulate("pathway_drivers", "The pathways that foretell each fate.", table, "fate")
    groupby = study.options["condition_key"]
    for number, condition in enumerate(study.other_conditions, 1):
        with section.unless_refused(f"the pathways of {condition}"):
            tested = tl.compare(
                adata, groupby, condition, str(study.reference), obsm=_ACTIVITIES, key=study.key
            )
            caption = f"{condition} against {study.reference}: {differences({'pathway': tested})}"
            table = first_and_significant(tested).reset_index()
            tabulate(f"comparison_{number}_pathways", caption, table)
    return section
