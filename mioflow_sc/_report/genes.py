"""The sections on which genes change, and which foretell a fate."""

from __future__ import annotations

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from .. import pl, tl
from .._anndata.keys import SIGNIFICANCE_LEVEL
from ..pl._genes import draw_heatmap
from .answers import Answers
from .blocks import Section
from .pictures import separate_axes
from .study import HEATMAP_ROWS, Study
from .wording import counted, in_words, is_significant

_MODULE_GENES = (6, 400)
"""The fewest and the most genes that are grouped into modules. A convention."""
_N_SUMMARY_DRIVERS = 3
"""Drivers of each fate that the summary names. A convention."""
_N_DRAWN_DRIVERS = 10
"""Those that its picture shows. A convention."""


def changing(study: Study, answers: Answers) -> Section:
    """List the genes that change in each lineage, and group them by shape."""
    section = Section("changing", "Genes that change")
    with section.unless_refused("the genes that change"):
        tested = answers["changes"]
        section.tests.append(tested)
        changes = changes_in(tested)
        finding = " ".join([count_changes(study, tested, "gene"), *_sizes(study, changes)])
        section.findings.append(finding)
        section.say(
            f"{finding} A change counts if its adjusted p-value is under {SIGNIFICANCE_LEVEL}. A "
            "lineage is an end state with its ancestors, each weighted by its probability of "
            "ending there."
        )
        section.methods.append(_describe_tests(tested))
        if len(changes):
            table = _draw_shapes(study, section, study.in_order(changes, "group"))
            table = study.labelled(table).rename(columns={"group": "lineage"})
            caption = (
                "The genes that change in each lineage, the largest effect first. That is the "
                "highest mean of a sampled time less the lowest."
            )
            if tested["pvalue"].isna().any():
                caption += " A row without a p-value was not tested, and may be noise."
            section.tabulate("changing_genes", caption, table, "gene", by="lineage")
    with section.unless_refused("the genes along cell time"):
        if study.is_out_of_step:
            _along_cell_time(study, section, answers["along cell time"])
    return section


def changes_in(tested: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `tl.dynamic_genes` that change or were not tested, the largest first."""
    kept = (is_significant(tested) | tested["pvalue"].isna()) & (tested["effect"] > 0)
    return tested[kept].sort_values("effect", ascending=False)


def count_changes(study: Study, tested: pd.DataFrame, noun: str) -> str:
    """Say how many rows of `tl.dynamic_genes` change, and in which lineages nothing was tested."""
    is_tested = tested["pvalue"].notna().groupby(level="group", sort=False).any()
    sentences = []
    if is_tested.any():
        changes = changes_in(tested[is_significant(tested)])
        total = counted(len(tested.index.unique("gene")), noun)
        where = " in at least one lineage" if len(study.lineages) > 1 else ""
        units = ", with cells as the units" if tested.attrs["replication"] == "cell" else ""
        sentences.append(f"{len(changes.index.unique('gene')):,} of {total} change{where}{units}.")
    if not is_tested.all():
        where = f" in {in_words(list(is_tested.index[~is_tested]))}" if is_tested.any() else ""
        sentences.append(f"Change over time{where} {tested.attrs['design']}.")
    if left_out := [name for name in study.lineages if name not in is_tested]:
        sentences.append(
            f"Change in {in_words(left_out)} cannot be tested: only one time has enough cells."
        )
    return " ".join(sentences)


def _sizes(study: Study, changes: pd.DataFrame) -> list[str]:
    """Count the genes by their largest change: among the significant ones, if any were tested."""
    significant = changes[is_significant(changes)]
    largest = (significant if len(significant) else changes)["effect"].groupby(level="gene").max()
    if not (largest >= 1).any():
        return []
    unit = "log expression" if study.facts["from_counts"] else "value"
    return [
        f"The mean {unit} of {(largest >= 2).sum():,} {'of them' if len(significant) else 'genes'} "
        f"moves by 2 or more, and that of {largest.between(1, 2, 'left').sum():,} more by at "
        f"least 1{'' if len(significant) else ', which may be noise'}."
    ]


def _describe_tests(tested: pd.DataFrame) -> str:
    if tested["pvalue"].isna().all():
        return "Genes were ranked by their change over time, which this design cannot test."
    test = "an analysis of variance with cells as the units"
    if tested.attrs["replication"] != "cell":
        has_counts = tested["log2_fold_change"].notna().any()
        values = "log counts per million, with TMM factors" if has_counts else "means"
        test = (
            f"moderated F tests, as in limma-trend, on each sample's {values}. Variances were "
            "cluster-robust (CR2) where a replicate gave several samples"
        )
    return f"Genes were tested within each lineage by {test}."


def heatmaps(study: Study, genes: list[str], obsm: str | None = None) -> list[Axes]:
    """Draw some genes on one scale, with a heat map for each lineage that gets a panel."""
    axes = _heatmap_axes(study, len(genes))
    lineages: dict[str, Any] = study.by_lineage | {"groups": study.drawn_lineages}
    pl.heatmap(study.adata, genes, shared=True, obsm=obsm, ax=axes, **lineages)
    return axes


def _heatmap_axes(study: Study, n_rows: int) -> list[Axes]:
    return separate_axes(len(study.drawn_lineages), 2.9, 0.4 + 0.13 * n_rows)


def _draw_shapes(study: Study, section: Section, table: pd.DataFrame) -> pd.DataFrame:
    """Draw the first genes, and return the table with their modules."""
    # The lineages take turns, so that each has its first genes in the heat maps.
    ranks = table.groupby("group").cumcount()
    genes = list(table["gene"].iloc[ranks.argsort(kind="stable")[: _MODULE_GENES[1]]].unique())
    section.show_panels(
        heatmaps(study, genes[:HEATMAP_ROWS]),
        "Heat map of genes over time",
        "The first genes of each lineage, in one order and on one scale. An asterisk marks a "
        "doubtful trend.",
    )
    if len(genes) < _MODULE_GENES[0]:
        return table
    modules = tl.gene_modules(study.adata, genes, **study.by_lineage)
    axes = separate_axes(modules["module"].max(), 2.4, 1.8)
    pl.gene_modules(study.adata, modules, band=len(study.lineages) <= 3, ax=axes)
    section.show_panels(
        axes,
        "The mean trend in each lineage",
        f"The {len(genes):,} genes that lead their lineages in the table below, grouped by shape.",
    )
    section.methods.append(
        f"The {len(genes):,} genes that changed most were grouped into modules by Ward's method "
        "and k-means, on the correlations of their trends."
    )
    return table.join(modules["module"].astype("Int64"), on="gene")


def _along_cell_time(study: Study, section: Section, trends: pd.DataFrame) -> None:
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
    axes = _heatmap_axes(study, min(HEATMAP_ROWS, study.facts["n_genes"]))
    section.show_panels(
        draw_heatmap(study.all_genes.fit, trends, axes),
        "Heat map of genes along cell time",
        "The genes that change most along each lineage's cell time, ordered by their peaks.",
    )


def drivers(study: Study, answers: Answers) -> Section:
    """List the genes that foretell each fate."""
    section = Section("drivers", "Drivers", first_drivers={})
    if len(study.lineages) < 2:
        section.say("All cells have the same fate, so no gene can foretell it.")
        return section
    with section.unless_refused("drivers"):
        ranked = answers["drivers"]
        finding = count_drivers(study, ranked, "gene")
        section.findings.append(finding)
        section.say(
            f"{finding} Such a driver goes with a fate among the cells of one time, at an adjusted "
            f"p-value under {SIGNIFICANCE_LEVEL}. That is a correlation in these samples: it "
            "cannot tell a gene that decides a fate from one that marks it."
        )
        section.methods.append(
            "Drivers were found by correlating each gene with a fate's probability, within the "
            "samples of the time at which undecided cells differed most in it. Cells were the "
            "units of that test."
        )
        table = study.in_order(drivers_in(ranked), "fate")
        time_labels = {fate: study.labels[time] for fate, time in ranked.attrs["time"].items()}
        by_fate = dict(iter(table.groupby("fate", sort=False)))
        section.first_drivers = {
            fate: tuple(rows["gene"].head(_N_SUMMARY_DRIVERS)) for fate, rows in by_fate.items()
        }
        if drawn := [fate for fate in by_fate if fate in study.drawn_lineages]:
            axes = separate_axes(len(drawn), 2.1, 1.9)
            for panel, fate in zip(axes, drawn, strict=True):
                rows = by_fate[fate].set_index("gene")[["correlation"]]
                rows.attrs = {"fate": f"{fate}, at {time_labels[fate]}"}  # For the plot's title.
                pl.ranked_genes(rows, n_genes=_N_DRAWN_DRIVERS, ax=panel)
            caption = "The first drivers, among the cells of the most telling time."
            section.show_panels(axes, "The first drivers", caption)
        table.insert(1, "time", table["fate"].map(time_labels))
        caption = (
            "The drivers of each fate. The effect is the expression of a cell sure of this fate "
            "less that of one sure of another."
        )
        section.tabulate("drivers", caption, table, "gene", by="fate")
    return section


def drivers_in(ranked: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `tl.drivers` that significantly speak for their fate."""
    return ranked[is_significant(ranked) & (ranked["correlation"] > 0)]


def count_drivers(study: Study, ranked: pd.DataFrame, noun: str) -> str:
    """Say how many rows of `tl.drivers` foretell a fate, and which fates have none or no test."""
    if ranked["pvalue"].isna().all():
        return f"Which {noun}s foretell a fate cannot be tested: the cells of all times are alike."
    significant = drivers_in(ranked).index
    tested = list(ranked.attrs["time"])
    if significant.empty:
        sentences = [f"No {noun} significantly foretells a fate."]
    else:
        total = counted(len(ranked.index.unique("gene")), noun)
        count = len(significant.unique("gene"))
        sentences = [f"{count:,} of {total} foretell a fate, with cells as the units."]
        if lacking := [fate for fate in tested if fate not in significant.unique("fate")]:
            sentences.append(f"No {noun} is significant for {in_words(lacking)}.")
    if untested := [fate for fate in study.lineages if fate not in tested]:
        sentences.append(
            f"Those of {in_words(untested)} cannot be tested: at each time there are too few "
            "cells, or all have the same chance."
        )
    return " ".join(sentences)
