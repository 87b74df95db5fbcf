"""The sections on genes that change, and on drivers.

The trends that the reader can look up, packed for the page's script.
"""

from __future__ import annotations

from base64 import b64encode
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex
from numpy.typing import NDArray

from .. import get, pl, tl
from ..pl._style import lineage_colors
from .blocks import Check, Figures, Picture, Section, Table, counted, in_words
from .study import Study

_LEVEL = 0.05
_MOST_PANELS = 12
_HEATMAP_GENES = 30
_FEWEST_GROUPED = 6
_FIRST = 3
_IN_STEP = 0.8
"""Share of the variance in the cells' order. If the samples explain less, the page says so."""


def changing(study: Study) -> Section:
    """List the genes that change most in each lineage, and group them by shape."""
    section, adata = Section("changing", "Genes that change"), study.adata
    with section.unless_refused("the genes that change"):
        tested = tl.dynamic_genes(adata, **study.by_lineage)
        section.checks.append(_replication(tested.attrs))
        kept = tested[~(tested["pvalue_adj"] >= _LEVEL) & (tested["effect"] > 0)]
        section.findings.append(words := _sizes(study, kept["effect"]))
        left_out = f"Changes with an adjusted p-value of {_LEVEL} or more are left out."
        if tested["pvalue"].isna().all():
            left_out = "This design cannot be tested, so some of these changes may be noise."
        section.say(
            f"{words} {left_out} A lineage is an end state with its ancestors, each weighted by "
            "its probability of ending there."
        )
        table = study.first_rows(kept.sort_values("effect", ascending=False), "group")
        if len(table):
            table = study.labelled(_shapes(study, section, table))
            table = table.rename(columns={"group": "lineage"})
            caption = (
                f"Up to {study.n_rows} genes that change most in each lineage. The "
                "effect is the highest mean of a sampled time less the lowest."
            )
            section.blocks.append(Table("changing_genes", caption, table, "gene"))
    with section.unless_refused("the genes along cell time"):
        if study.in_step < _IN_STEP:
            _along_cell_time(study, section)
    return section


def _sizes(study: Study, effects: pd.Series) -> str:
    """Count the genes by their largest change in any lineage."""
    largest = effects.groupby(level="gene").max()
    unit = "log expression" if study.facts["from_counts"] else "value"
    where = " in at least one lineage" * (len(study.lineages) > 1)
    large, middling = (largest >= 2).sum(), largest.between(1, 2, "left").sum()
    return (
        f"Of {counted(study.facts['n_genes'], 'gene')}, {large:,} change their mean "
        f"{unit} by 2 or more{where}, and {middling:,} more by at least 1."
    )


def _largest_lineages(study: Study) -> dict[str, Any]:
    """Return the arguments that ask a plot for as many lineages as can have a panel."""
    largest = [name for name in study.lineages if name in study.shares.index[:_MOST_PANELS]]
    return study.by_lineage | {"groups": largest}


def _shapes(study: Study, section: Section, table: pd.DataFrame) -> pd.DataFrame:
    """Draw the listed genes, and return their table with their modules."""
    ranks = table.groupby("group").cumcount()
    genes = list(table["gene"].iloc[ranks.argsort(kind="stable")].unique())
    drawn = _largest_lineages(study)
    section.show(
        pl.heatmap(study.adata, genes[:_HEATMAP_GENES], shared=True, ncols=3, show=False, **drawn),
        "Heatmaps of genes over time, one for each lineage",
        "The first genes of each lineage, in one order and on one scale. An asterisk marks a "
        "doubtful trend.",
    )
    if len(genes) < _FEWEST_GROUPED:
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
    words = (
        f"The cells are out of step: the sampled time explains {study.in_step:.0%} of the "
        "variance in their order, so a sample's mean blurs genes that pass through a peak."
    )
    section.findings.append(f"{words} The genes are therefore also shown along cell time.")
    section.say(
        f"{words} Below, each lineage's cells are ordered by their cell time, which is when cells "
        "in their state are typically sampled. That order was learned from the genes, so the tests "
        "and the table above stay at the sampled times."
    )
    options: dict[str, Any] = {"n_genes": _HEATMAP_GENES, "ncols": 3, "show": False}
    section.show(
        pl.heatmap(study.adata, along="cell_time", **options, **_largest_lineages(study)),
        "Heatmaps of genes along cell time, one for each lineage",
        "The genes that change most along each lineage's cell time, ordered by their peaks.",
    )


def _replication(attrs: dict[str, Any]) -> Check:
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
    """List the genes that foretell each fate. Also return the first of each that are clear."""
    section, firsts = Section("drivers", "Drivers"), dict[str, tuple[str, ...]]()
    if len(study.lineages) < 2:
        section.say("All cells have the same fate, so no gene can foretell it.")
        return section, firsts
    with section.unless_refused("drivers"):
        ranked = tl.drivers(study.adata, study.lineages, key=study.key)
        section.say(
            "A driver foretells a fate among the cells of one time. That is a correlation in these "
            "samples: it cannot tell a gene that decides a fate from one that marks it."
        )
        table, pictures = study.first_rows(ranked[ranked["correlation"] > 0], "fate"), []
        labels = {fate: study.labels[time] for fate, time in ranked.attrs["time"].items()}
        for fate, rows in table.groupby("fate", sort=False):
            firsts[fate] = tuple(rows["gene"][rows["pvalue_adj"] < _LEVEL][:_FIRST])
            if fate in study.shares.index[:_MOST_PANELS]:
                rows = rows.set_index("gene")
                rows.attrs = {"fate": f"{fate}, at {labels[fate]}"}
                drawn = pl.ranked_genes(rows, n_genes=10, show=False)
                pictures.append(Picture.from_axes(drawn, f"The first drivers of {fate}"))
        table.insert(1, "time", table["fate"].map(labels))
        caption = (
            f"Up to {study.n_rows} drivers of each fate. The effect is the expression "
            "of a cell sure of this fate less that of one sure of another."
        )
        section.blocks += [
            Figures(pictures, "The first drivers, among the cells of the most telling time."),
            Table("drivers", caption, table, "gene"),
        ]
    return section, firsts


_MISSING = 2**16 - 1
"""Values are 16-bit steps from each gene's lowest to its highest, and this one stands for none."""
_FEWEST_CELLS = 5
_MOSTLY = 0.8


@dataclass(frozen=True)
class Lookup:
    """A field for a gene's name, and the data from which its trends are drawn."""

    kind: ClassVar[str] = "lookup"
    data: dict[str, Any]


def lookup(study: Study, genes: list[str]) -> Section:
    """Offer the trends of `genes`, by lineage and by condition."""
    section, ways = Section("trends", "Look up a gene"), {"lineage": study.by_lineage}
    if study.conditions:
        ways["condition"] = study.by_condition
    doubts = {name: get.gene_fit(study.adata, genes, **way)["doubt"] for name, way in ways.items()}
    section.checks.append(_check(doubts["lineage"]))
    section.say(
        f"This page holds the trends of {counted(len(genes), 'gene')}. Type a name, or choose one "
        "in any table. Points are the means of the cells that bear a label. A line rests on those "
        "cells, so meeting the points does not confirm it. A dashed line is doubtful."
    )
    data = {
        "genes": genes,
        "timeKey": study.options["time_key"],
        "ticks": list(study.labels.items()),
        "missing": _MISSING,
        "views": [_view(study, genes, name, way, doubts[name]) for name, way in ways.items()],
    }
    section.blocks.append(Lookup(data))
    return section


def _check(doubts: pd.Series) -> Check:
    sound, thin = doubts == "", doubts.str.contains("few cells")
    words = []
    if thin.any():
        names = in_words(list(doubts.index[thin].unique("group")))
        words.append(f"The trends of {names} are doubtful, as some time has hardly any cells.")
    if not thin.all():
        which = "in the other lineages" if thin.any() else "by lineage"
        words.append(f"The model accounts for {sound[~thin].mean():.0%} of the trends {which}.")
    if not sound.all():
        words.append("Doubtful trends are marked.")
    return Check("Gene trends", "passed" if sound.mean() >= _MOSTLY else "caution", " ".join(words))


def _view(
    study: Study, genes: list[str], name: str, way: dict[str, Any], doubts: pd.Series
) -> dict[str, Any]:
    trends = get.gene_trends(study.adata, genes, **way)
    has_ci = trends.attrs["replication"] == "replicate"
    columns = ["mean", *(("ci_lower", "ci_upper") if has_ci else ("lower", "upper")), "observed"]
    means = get.gene_means(study.adata, genes, groupby=way["groupby"], key=study.key)
    means = means[means["n_cells"] >= _FEWEST_CELLS].rename(columns={"mean": "observed"})
    times = _thinned(np.unique(trends["time"]), np.array(list(study.labels)), study.n_points)
    ends = trends.groupby("group")["time"].transform("max") == trends["time"]
    table = trends[trends["time"].isin(times) | ends].merge(means, how="left")
    by_gene = table.groupby("gene", sort=False)[columns]
    lows, highs = by_gene.min().min(axis=1).to_numpy(), by_gene.max().max(axis=1).to_numpy()
    steps = (highs - lows) / (_MISSING - 1)
    colors, groups = lineage_colors(study.adata, way["groupby"], study.key), []
    for group, rows in table.groupby("group", sort=False):
        values = rows[columns].to_numpy(float).reshape(len(genes), -1)
        packed = np.round((values - lows[:, None]) / (steps[:, None] + 1e-300))
        groups.append(
            {
                "name": group,
                "color": to_hex(colors[group]),
                "times": rows["time"].unique().tolist(),
                "values": b64encode(np.nan_to_num(packed, nan=_MISSING).astype("<u2")).decode(),
                "doubts": doubts.xs(group, level="group")[genes].tolist(),
            }
        )
    return {
        "name": name,
        "unit": trends.attrs["unit"],
        "band": "95% interval, from replicates" if has_ci else "middle 80% of cells",
        "columns": columns,
        "lows": np.nan_to_num(lows).tolist(),
        "steps": np.nan_to_num(steps).tolist(),
        "groups": groups,
    }


def _thinned(grid: NDArray[Any], sampled: NDArray[Any], n: int) -> NDArray[Any]:
    """Return about `n` times of a grid, with the sampled ones among them if those are fewer."""

    def some(times: NDArray[Any], count: int) -> NDArray[Any]:
        return np.asarray(times[np.linspace(0, len(times) - 1, count).round().astype(int)])

    return np.union1d(some(sampled, n), some(grid, max(n - len(sampled) + 2, 2)))
