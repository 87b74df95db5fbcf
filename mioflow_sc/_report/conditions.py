"""The sections on the shares of cell types, and on conditions."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from .. import get, pl, tl
from .blocks import Figures, Picture, Section, Table, counted, in_words
from .study import Study

_LEVEL = 0.05
_MOST_PANELS = 12


def abundance(study: Study) -> Section:
    """Show the share of each of the user's cell types over time."""
    section = Section("abundance", "Abundance")
    with section.unless_refused("the shares of the cell types"):
        table = get.abundance(study.adata, study.cluster_key, **study.by_condition)
        sizes = table.groupby("cluster", sort=False)["n_cells"].sum()
        largest = sizes.index[sizes.index.isin(sizes.nlargest(_MOST_PANELS).index)]
        drawn: dict[str, Any] = study.by_condition | {"clusters": largest, "show": False}
        which = "each type" if len(largest) == len(sizes) else f"the {len(largest)} largest types"
        section.show(
            pl.abundance(study.adata, study.cluster_key, **drawn),
            "The share of each cell type over time",
            f"The share of {which} among the cells of each time, with its 95% interval. Shares "
            "follow what each sample caught, which need not be what the tissue held.",
        )
        table = table if study.conditions else table.drop(columns="group")
        section.blocks.append(Table("abundance", "Shares of the types.", study.labelled(table)))
    return section


@dataclass(frozen=True)
class _Tested:
    """One question about two conditions."""

    noun: str
    table: pd.DataFrame
    plot: Any
    shown: pd.DataFrame
    caption: str


def comparisons(study: Study) -> Section:
    """Set each condition against the reference."""
    section, reference = Section("comparisons", "Comparisons"), str(study.reference)
    section.say(
        f"Each condition is compared with {reference}, at the times that both were sampled."
    )
    for place, name in enumerate(study.others, 1):
        with section.unless_refused(f"the comparison of {name} with {reference}"):
            _compare(study, section, (name, reference), place)
        with section.unless_refused(f"the pace of {name}"):
            _pace(study, section, (name, reference), place)
    return section


def _compare(study: Study, section: Section, sides: tuple[str, str], place: int) -> None:
    adata, key, found = study.adata, study.key, []
    if study.facts["n_genes"]:
        table = tl.compare(adata, study.options["condition_key"], *sides, key=key)
        plot = pl.volcano if table["pvalue"].notna().any() else None
        caption = "the first genes. The effect is the difference where it is largest."
        found.append(_Tested("gene", table, plot, table.head(study.n_rows), caption))
    if len(study.shares) > 1:
        table = tl.compare_fates(adata, *sides, key=key)
        shown = table[["effect", "ci_lower", "ci_upper", "pvalue", "pvalue_adj"]]
        found.append(_Tested("fate", table, pl.compare_fates, shown, "shares of the fates."))
    if study.has_types:
        with section.unless_refused(f"the cell types of {sides[0]}"):
            table = tl.compare_abundance(adata, study.cluster_key, *sides, key=key)
            caption = "abundance of the cell types. The effect is a log2 fold change."
            found.append(_Tested("type", table, pl.compare_abundance, table, caption))
    if not found:
        return
    title, attrs = "{} against {}".format(*sides), found[0].table.attrs
    counts = in_words([differing(own.table, own.noun) for own in found])
    words = f"{title}: {counts} differ, with {attrs['replication']}s as the units."
    if attrs["replication"] == "none":
        words = f"{title} {attrs['design']}."
    section.findings.append(words)
    section.say(words)
    drawn = [
        Picture.from_axes(own.plot(own.table, show=False), f"{own.noun.capitalize()}s: {title}")
        for own in found
        if own.plot and place <= _MOST_PANELS
    ]
    section.blocks.append(Figures(drawn, f"{title}."))
    for own in found:
        name, rows = f"comparison_{place}_{own.noun}s", study.labelled(own.shown.reset_index())
        links = "gene" if own.noun == "gene" else None
        section.blocks.append(Table(name, f"{title}: {own.caption}", rows, links))


def _pace(study: Study, section: Section, sides: tuple[str, str], place: int) -> None:
    table = tl.compare_pace(study.adata, *sides, key=study.key)
    behind, ahead = ((table["verdict"] == word).sum() for word in ("behind", "ahead"))
    words = f"{sides[0]} is clearly behind {sides[1]} at {behind} of its {len(table)} times"
    words += f", and clearly ahead at {ahead}."
    if table.attrs["replication"] != "none":
        section.say(words)
    if place <= _MOST_PANELS:
        section.show(
            pl.compare_pace(table, show=False),
            "Pace: {} against {}".format(*sides),
            f"When {sides[1]} was as far along as {sides[0]}. Below the diagonal, {sides[0]} is "
            "delayed. This presumes that both go the same way.",
        )
    caption, rows = "{} against {}: pace.".format(*sides), study.labelled(table.reset_index())
    section.blocks.append(Table(f"comparison_{place}_pace", caption, rows))


def differing(tested: pd.DataFrame, noun: str) -> str:
    """Count the significant rows of a table."""
    return f"{(tested['pvalue_adj'] < _LEVEL).sum():,} of {counted(len(tested), noun)}"
