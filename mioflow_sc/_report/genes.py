"""The sections on genes and gene sets: which change, which foretell a fate, and their trends."""

from __future__ import annotations

import math
import os
from base64 import b64encode
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from .. import get, pl, tl
from .._anndata.cells import as_list
from .._anndata.expression import Expression
from .._anndata.genes import columns_of_sets
from .._anndata.keys import SIGNIFICANCE_LEVEL
from .._io.text import read_gmt
from .._utils.arrays import Array
from .._utils.messages import listing
from ..pl._style import lineage_colors
from .blocks import Check, Figures, Lookup, Picture, Section, counted, in_words
from .conditions import count_significant
from .study import Study

_HEATMAP_ROWS = 30
"""Genes or pathways in a heatmap. A convention."""
_MIN_GENES_FOR_MODULES = 6
"""Fewer genes are not grouped into modules. A convention."""
_MIN_IN_STEP = 0.8
"""Share of the variance in the cells' order. If the samples explain less, genes are also shown
along cell time. A convention."""
_N_SUMMARY_DRIVERS = 3
"""Drivers of each fate that the summary names. A convention."""
_MIN_SET_GENES = 5
"""Measured genes that a gene set needs. decoupler's default."""
_SCORED_AT_ONCE = 2**23
"""Entries of the matrix that decoupler gets in one call. Bounds memory."""
_ACTIVITIES = "pathway activity"
"""The entry of the working copy's `obsm` that holds the (n_cells, n_sets) scores."""
_N_FALLBACK_GENES = 50
"""Genes to offer for look-up if no table names any. A panel of so few is offered whole. A
convention."""
_MIN_CELLS_PER_POINT = 5
"""The observed mean of fewer cells is not drawn beside a trend. A convention."""
_MIN_RELIABLE_TRENDS = 0.8
"""Share of the trends that must be reliable for their check to pass. A convention."""
_CLEAR_CHANGE = 0.001
"""The adjusted p-value that some gene must fall below for that check to pass. Each lineage is
adjusted by itself, so at 0.05 noise would often pass where there are many."""
_MISSING_CODE = 2**16 - 1
"""Trends are packed as 16-bit steps from a gene's lowest value to its highest. This one is NaN."""

GeneSets = str | os.PathLike[str] | Mapping[str, Iterable[str]]


def changing(study: Study) -> tuple[Section, float]:
    """List the genes that change most in each lineage, and group them by shape.

    Also return the least adjusted p-value of any change, which is NaN if none could be tested.
    """
    section = Section("changing", "Genes that change")
    least_pvalue = np.nan
    with section.unless_refused("the genes that change"):
        tested = tl.dynamic_genes(study.adata, **study.by_lineage)
        least_pvalue = tested["pvalue_adj"].min()
        section.checks.append(_check_replication(tested.attrs))
        changes = _changes(tested)
        finding = _count_changes(study, changes["effect"])
        section.findings.append(finding)
        caveat = f"Changes with an adjusted p-value of {SIGNIFICANCE_LEVEL} or more are left out."
        if tested["pvalue"].isna().all():
            caveat = "This design cannot be tested, so some of these changes may be noise."
        section.say(
            f"{finding} {caveat} A lineage is an end state with its ancestors, each weighted by "
            "its probability of ending there."
        )
        table = study.first_rows(changes, "group")
        if len(table):
            table = _draw_shapes(study, section, table)
            table = study.labelled(table).rename(columns={"group": "lineage"})
            caption = (
                f"Up to {study.n_rows} genes that change most in each lineage. The "
                "effect is the highest mean of a sampled time less the lowest."
            )
            section.tabulate("changing_genes", caption, table, "gene")
    with section.unless_refused("the genes along cell time"):
        if study.in_step < _MIN_IN_STEP:
            _along_cell_time(study, section)
    return section, least_pvalue


def _changes(tested: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `tl.dynamic_genes` that change, the largest effect first."""
    # Rows without a p-value are kept: their design could not be tested.
    insignificant = tested["pvalue_adj"] >= SIGNIFICANCE_LEVEL
    return tested[~insignificant & (tested["effect"] > 0)].sort_values("effect", ascending=False)


def _count_changes(study: Study, effects: pd.Series) -> str:
    """Count the genes by their largest change in any lineage."""
    largest = effects.groupby(level="gene").max()
    unit = "log expression" if study.facts["from_counts"] else "value"
    where = " in at least one lineage" if len(study.lineages) > 1 else ""
    return (
        f"Of {counted(study.facts['n_genes'], 'gene')}, {(largest >= 2).sum():,} change their mean "
        f"{unit} by 2 or more{where}, and {largest.between(1, 2, 'left').sum():,} more by at "
        "least 1."
    )


def _heatmaps(study: Study, genes: Any, **options: Any) -> Any:
    """Draw a heatmap for each lineage that gets a panel."""
    lineages: dict[str, Any] = study.by_lineage | {"groups": study.drawn_lineages}
    return pl.heatmap(study.adata, genes, show=False, **lineages, **options)


def _draw_shapes(study: Study, section: Section, table: pd.DataFrame) -> pd.DataFrame:
    """Draw the listed genes, and return their table with their modules."""
    # The lineages take turns, so that each has its first genes in the heatmaps.
    ranks = table.groupby("group").cumcount()
    genes = list(table["gene"].iloc[ranks.argsort(kind="stable")].unique())
    section.show(
        _heatmaps(study, genes[:_HEATMAP_ROWS], shared=True, ncols=3),
        "Heatmaps of genes over time, one for each lineage",
        "The first genes of each lineage, in one order and on one scale. An asterisk marks a "
        "doubtful trend.",
    )
    if len(genes) < _MIN_GENES_FOR_MODULES:
        return table
    modules = tl.gene_modules(study.adata, genes, **study.by_lineage)
    section.show(
        pl.gene_modules(study.adata, modules, band=len(study.lineages) <= 3, ncols=3, show=False),
        "The mean trend of each module in each lineage",
        f"The {len(genes):,} genes of the table below, grouped by the shape of their trends.",
    )
    return table.join(modules["module"], on="gene")


def _along_cell_time(study: Study, section: Section) -> None:
    """Draw the cascade of genes, which the means of samples with cells of many stages blur."""
    finding = (
        f"The cells are out of step: the sampled time explains {study.in_step:.0%} of the "
        "variance in their order, so a sample's mean blurs genes that pass through a peak."
    )
    section.findings.append(f"{finding} The genes are therefore also shown along cell time.")
    section.say(
        f"{finding} Below, each lineage's cells are ordered by their cell time, which is when "
        "cells in their state are typically sampled. That order was learned from the genes, so the "
        "tests and the table above stay at the sampled times."
    )
    section.show(
        _heatmaps(study, None, n_genes=_HEATMAP_ROWS, along="cell_time", ncols=3),
        "Heatmaps of genes along cell time, one for each lineage",
        "The genes that change most along each lineage's cell time, ordered by their peaks.",
    )


def _check_replication(attrs: dict[str, Any]) -> Check:
    """Say whether the tests speak of more than these samples."""
    subject = "Another experiment"
    if attrs["replication"] == "replicate":
        return Check(subject, "passed", f"Replicates are the units of tests: {attrs['design']}.")
    if attrs["replication"] == "none":
        return Check(subject, "caution", f"In at least one lineage, the design {attrs['design']}.")
    return Check(
        subject,
        "not checked",
        "Without replicates, cells are the units of tests. The p-values speak of these samples "
        "only: use them to rank genes.",
    )


def drivers(study: Study) -> tuple[Section, dict[str, tuple[str, ...]]]:
    """List the genes that foretell each fate. Also return each fate's first significant ones."""
    section = Section("drivers", "Drivers")
    first_drivers: dict[str, tuple[str, ...]] = {}
    if len(study.lineages) < 2:
        section.say("All cells have the same fate, so no gene can foretell it.")
        return section, first_drivers
    with section.unless_refused("drivers"):
        ranked = tl.drivers(study.adata, study.lineages, key=study.key)
        section.say(
            "A driver foretells a fate among the cells of one time. That is a correlation in these "
            "samples: it cannot tell a gene that decides a fate from one that marks it."
        )
        table = study.first_rows(ranked[ranked["correlation"] > 0], "fate")
        time_labels = {fate: study.labels[time] for fate, time in ranked.attrs["time"].items()}
        pictures = []
        for fate, rows in table.groupby("fate", sort=False):
            significant = rows["gene"][rows["pvalue_adj"] < SIGNIFICANCE_LEVEL]
            first_drivers[fate] = tuple(significant.head(_N_SUMMARY_DRIVERS))
            if fate in study.drawn_lineages:
                rows = rows.set_index("gene")
                rows.attrs = {"fate": f"{fate}, at {time_labels[fate]}"}  # For the plot's title.
                axes = pl.ranked_genes(rows, n_genes=10, show=False)
                pictures.append(Picture.from_axes(axes, f"The first drivers of {fate}"))
        caption = "The first drivers, among the cells of the most telling time."
        section.blocks.append(Figures(pictures, caption))
        table.insert(1, "time", table["fate"].map(time_labels))
        caption = (
            f"Up to {study.n_rows} drivers of each fate. The effect is the expression "
            "of a cell sure of this fate less that of one sure of another."
        )
        section.tabulate("drivers", caption, table, "gene")
    return section, first_drivers


def score_gene_sets(study: Study, gene_sets: GeneSets) -> None:
    """Put each cell's activities into the working copy, by decoupler's univariate linear model."""
    sets = gene_sets if isinstance(gene_sets, Mapping) else read_gmt(gene_sets)
    if find_spec("decoupler") is None:
        raise ValueError(
            "Gene sets are scored by decoupler, which is not installed. Run `pip install "
            "decoupler`, or install this package with its extra 'pathways'."
        )
    adata = study.adata
    layer = study.options["layer"]
    use_raw = layer is None and adata.raw is not None
    expression = Expression.from_adata(
        adata, layer=layer, use_raw=use_raw, normalize=study.options["normalize"]
    )
    n_genes = len(expression.var)
    members = {str(name): as_list(genes) for name, genes in sets.items()}
    # A set is scored against the other genes, so one that holds them all has no score.
    pairs = [
        (name, str(column))
        for name, columns in columns_of_sets(expression.var, members).items()
        if _MIN_SET_GENES <= len(columns) < n_genes
        for column in columns
    ]
    if not pairs:
        raise ValueError(
            f"No gene set has {_MIN_SET_GENES} or more of the data's genes, which have names such "
            f"as {listing(expression.var.index, 3)}. Use sets of this species and kind of name."
        )
    import decoupler

    network = pd.DataFrame(pairs, columns=["source", "target"])
    n_blocks = math.ceil(adata.n_obs * n_genes / _SCORED_AT_ONCE)
    scores = []
    for cells in np.array_split(np.arange(adata.n_obs), n_blocks):
        # As in the network, genes go by the numbers of their columns.
        values = pd.DataFrame(expression.values(cells)).rename(index=str, columns=str)
        scores.append(decoupler.mt.ulm(values, network, tmin=_MIN_SET_GENES, empty=False)[0])
    # A cell without any counts has no activity.
    table = pd.concat(scores).replace([np.inf, -np.inf], np.nan).fillna(0)
    adata.obsm[_ACTIVITIES] = table.set_axis(adata.obs_names).astype(np.float32)


def pathways(study: Study) -> Section:
    """Ask of the gene sets' activities what the other sections ask of genes."""
    section = Section("pathways", "Pathways")
    adata = study.adata

    def tabulate(name: str, caption: str, table: pd.DataFrame) -> None:
        table = study.labelled(table).rename(columns={"gene": "pathway", "group": "lineage"})
        section.tabulate(name, caption, table)

    section.say(
        f"{counted(adata.obsm[_ACTIVITIES].shape[1], 'gene set')} had {_MIN_SET_GENES} or more of "
        "the measured genes. A set's activity in a cell is the t statistic of its genes against "
        "all others. It is nearer to 0 in cells of low depth, which the tests do not allow for."
    )
    with section.unless_refused("the pathways that change"):
        changes = _changes(tl.dynamic_genes(adata, obsm=_ACTIVITIES, **study.by_lineage))
        if changes.empty:
            section.say(
                f"No pathway changes over time at an adjusted p-value of {SIGNIFICANCE_LEVEL}."
            )
        else:
            names = changes.index.unique("gene")[:_HEATMAP_ROWS]
            section.show(
                _heatmaps(study, names, obsm=_ACTIVITIES, shared=True, ncols=2),
                "Heatmaps of pathways over time, one for each lineage",
                "The pathways that change most, in one order and on one scale. An asterisk marks a "
                "doubtful trend.",
            )
            caption = "The pathways that change most in each lineage."
            tabulate("changing_pathways", caption, study.first_rows(changes, "group"))
    if len(study.lineages) > 1:
        with section.unless_refused("the pathways that foretell a fate"):
            ranked = tl.drivers(adata, study.lineages, obsm=_ACTIVITIES, key=study.key)
            table = study.first_rows(ranked[ranked["correlation"] > 0], "fate")
            tabulate("pathway_drivers", "The pathways that best foretell each fate.", table)
    groupby = study.options["condition_key"]
    for number, condition in enumerate(study.other_conditions, 1):
        with section.unless_refused(f"the pathways of {condition}"):
            tested = tl.compare(
                adata, groupby, condition, str(study.reference), obsm=_ACTIVITIES, key=study.key
            )
            caption = f"{condition} against {study.reference}"
            if tested["pvalue"].notna().any():
                caption += f": {count_significant(tested, 'pathway')} differ"
            table = tested.head(study.n_rows).reset_index()
            tabulate(f"comparison_{number}_pathways", f"{caption}.", table)
    return section


def lookup(study: Study, listed: list[str], least_pvalue: float) -> Section:
    """Offer the trends of the requested and the `listed` genes, by lineage and by condition."""
    section = Section("trends", "Look up a gene")
    genes = [*study.requested_genes, *listed]
    if study.facts["n_genes"] <= _N_FALLBACK_GENES or not genes:
        genes.extend(get.heatmap(study.adata, n_genes=_N_FALLBACK_GENES, key=study.key)["gene"])
    genes = list(dict.fromkeys(genes))
    groupings = {"lineage": study.by_lineage}
    if study.conditions:
        groupings["condition"] = study.by_condition
    doubts = {
        name: get.gene_fit(study.adata, genes, **grouping)["doubt"]
        for name, grouping in groupings.items()
    }
    section.checks.append(_check_trends(doubts["lineage"], least_pvalue))
    section.say(
        f"This page holds the trends of {counted(len(genes), 'gene')}. Type a name, or choose one "
        "in any table. Points are the means of the cells that bear a label. A line rests on those "
        "cells, so meeting the points does not confirm it. A dashed line is doubtful."
    )
    views = [
        {"name": name} | _packed_trends(study, genes, grouping, doubts[name])
        for name, grouping in groupings.items()
    ]
    data = {
        "genes": genes,
        "timeKey": study.options["time_key"],
        "ticks": list(study.labels.items()),
        "missing": _MISSING_CODE,
        "views": views,
    }
    section.blocks.append(Lookup(data))
    return section


def _check_trends(doubts: pd.Series, least_pvalue: float) -> Check:
    """Sum up the doubts of `get.gene_fit`, of which there is one for each gene and lineage.

    It forgives a miss that is within the noise, and so any miss of a gene that does not change.
    A lack of doubts therefore counts only if some gene changes by more than noise.
    """
    subject = "Gene trends"
    if least_pvalue >= _CLEAR_CHANGE:
        return Check(
            subject,
            "caution",
            f"No gene changes clearly over time (adjusted p-value under {_CLEAR_CHANGE}), so the "
            "trends may be noise. Check the column of times.",
        )
    reliable = doubts == ""
    few_cells = doubts.str.contains("few cells")
    sentences = []
    if few_cells.any():
        names = in_words(list(doubts.index[few_cells].unique("group")))
        sentences.append(f"The trends of {names} are doubtful, as some time has hardly any cells.")
    if not few_cells.all():
        which = "in the other lineages" if few_cells.any() else "by lineage"
        share = reliable[~few_cells].mean()
        sentences.append(f"The model accounts for {share:.0%} of the trends {which}.")
    if not reliable.all():
        sentences.append("Doubtful trends are marked.")
    text = " ".join(sentences)
    if reliable.mean() < _MIN_RELIABLE_TRENDS:
        return Check(subject, "caution", text)
    if np.isnan(least_pvalue):
        text += " No change over time could be tested, so the trends may still be noise."
        return Check(subject, "not checked", text)
    return Check(subject, "passed", text)


def _packed_trends(
    study: Study, genes: list[str], grouping: dict[str, Any], doubts: pd.Series
) -> dict[str, Any]:
    """Pack the trends of one grouping for lookup.js.

    A group's "values" is an (n_genes, n_times, n_columns) array of little-endian 16-bit codes, in
    base64. A code of gene g stands for lows[g] + code × steps[g].
    """
    trends = get.gene_trends(study.adata, genes, **grouping)
    has_replicates = trends.attrs["replication"] == "replicate"
    band = ["ci_lower", "ci_upper"] if has_replicates else ["lower", "upper"]
    columns = ["mean", *band, "observed"]
    means = get.gene_means(study.adata, genes, groupby=grouping["groupby"], key=study.key)
    means = means[means["n_cells"] >= _MIN_CELLS_PER_POINT].rename(columns={"mean": "observed"})

    # Keep the sampled times if there is room for them, and fill up from the trends' grid.
    sampled = _evenly_spaced(np.array(list(study.labels)), study.n_points)
    between = _evenly_spaced(np.unique(trends["time"]), study.n_points - len(study.labels) + 2)
    is_last = trends["time"] == trends.groupby("group")["time"].transform("max")
    table = trends[trends["time"].isin([*sampled, *between]) | is_last].merge(means, how="left")

    by_gene = table.groupby("gene", sort=False)[columns]
    lows = by_gene.min().min(axis=1).to_numpy()
    highs = by_gene.max().max(axis=1).to_numpy()
    steps = (highs - lows) / (_MISSING_CODE - 1)
    colors = lineage_colors(study.adata, grouping["groupby"], study.key)
    groups = []
    for group, rows in table.groupby("group", sort=False):
        values = rows[columns].to_numpy(float).reshape(len(genes), -1)
        codes = np.round((values - lows[:, None]) / (steps[:, None] + 1e-300))  # A step may be 0.
        groups.append(
            {
                "name": group,
                "color": to_hex(colors[group]),
                "times": rows["time"].unique().tolist(),
                "values": b64encode(np.nan_to_num(codes, nan=_MISSING_CODE).astype("<u2")).decode(),
                "doubts": doubts.xs(group, level="group")[genes].tolist(),
            }
        )
    return {
        "unit": trends.attrs["unit"],
        "band": "95% interval, from replicates" if has_replicates else "middle 80% of cells",
        "columns": columns,
        "lows": np.nan_to_num(lows).tolist(),
        "steps": np.nan_to_num(steps).tolist(),
        "groups": groups,
    }


def _evenly_spaced(times: Array, n: int) -> Array:
    """Pick `n` of the times, and at least the first and the last. They repeat if there are few."""
    return times[np.linspace(0, len(times) - 1, max(n, 2)).round().astype(int)]
