"""The section that compares each condition with the reference."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .. import pl, tl
from .._anndata.keys import SIGNIFICANCE_LEVEL
from .blocks import Figures, Picture, Section, counted, in_words
from .study import MAX_PANELS, Study


@dataclass(frozen=True)
class _Test:
    """One test between two conditions, and how the page shows it."""

    noun: str
    """What a row is: a gene, a fate or a type."""
    result: pd.DataFrame
    plot: Callable[..., Any] | None
    listed: pd.DataFrame
    """The part of the result that the page lists."""
    caption: str


def comparisons(study: Study) -> Section:
    """Set each condition against the reference."""
    section = Section("comparisons", "Comparisons")
    reference = str(study.reference)
    section.say(
        f"Each condition is compared with {reference}, at the times that both were sampled."
    )
    # Tables are named by number, as the name of a condition may not suit a file.
    for number, condition in enumerate(study.other_conditions, 1):
        with section.unless_refused(f"the comparison of {condition} with {reference}"):
            _compare(study, section, condition, reference, number)
        with section.unless_refused(f"the pace of {condition}"):
            _pace(study, section, condition, reference, number)
    return section


def _compare(study: Study, section: Section, condition: str, reference: str, number: int) -> None:
    """Test whichever of genes, fates and cell types the data have."""
    adata = study.adata
    tests = []
    if study.facts["n_genes"]:
        groupby = study.options["condition_key"]
        result = tl.compare(adata, groupby, condition, reference, key=study.key)
        plot = pl.volcano if result["pvalue"].notna().any() else None
        caption = "the first genes. The effect is the difference where it is largest."
        tests.append(_Test("gene", result, plot, result.head(study.n_rows), caption))
    if len(study.shares) > 1:
        result = tl.compare_fates(adata, condition, reference, key=study.key)
        listed = result[["effect", "ci_lower", "ci_upper", "pvalue", "pvalue_adj"]]
        tests.append(_Test("fate", result, pl.compare_fates, listed, "shares of the fates."))
    if study.has_types:
        with section.unless_refused(f"the cell types of {condition}"):
            result = tl.compare_abundance(
                adata, study.cluster_key, condition, reference, key=study.key
            )
            caption = "abundance of the cell types. The effect is a log2 fold change."
            tests.append(_Test("type", result, pl.compare_abundance, result, caption))
    if not tests:
        return

    title = f"{condition} against {reference}"
    attrs = tests[0].result.attrs
    if attrs["replication"] == "none":
        finding = f"{title} {attrs['design']}."
    else:
        counts = in_words([count_significant(test.result, test.noun) for test in tests])
        finding = f"{title}: {counts} differ, with {attrs['replication']}s as the units."
    section.findings.append(finding)
    section.say(finding)
    pictures = [
        Picture.from_axes(test.plot(test.result, show=False), f"{test.noun.title()}s: {title}")
        for test in tests
        if test.plot and number <= MAX_PANELS
    ]
    section.blocks.append(Figures(pictures, f"{title}."))
    for test in tests:
        section.tabulate(
            f"comparison_{number}_{test.noun}s",
            f"{title}: {test.caption}",
            study.labelled(test.listed.reset_index()),
            gene_column="gene" if test.noun == "gene" else None,
        )


def _pace(study: Study, section: Section, condition: str, reference: str, number: int) -> None:
    """Say at how many times the condition is behind the reference, or ahead of it."""
    title = f"{condition} against {reference}"
    table = tl.compare_pace(study.adata, condition, reference, key=study.key)
    if table.attrs["replication"] != "none":
        verdicts = list(table["verdict"])
        section.say(
            f"{condition} is clearly behind {reference} at {verdicts.count('behind')} of its "
            f"{len(table)} times, and clearly ahead at {verdicts.count('ahead')}."
        )
    if number <= MAX_PANELS:
        section.show(
            pl.compare_pace(table, show=False),
            f"Pace: {title}",
            f"When {reference} was as far along as {condition}. Below the diagonal, {condition} is "
            "delayed. This presumes that both go the same way.",
        )
    rows = study.labelled(table.reset_index())
    section.tabulate(f"comparison_{number}_pace", f"{title}: pace.", rows)


def count_significant(tested: pd.DataFrame, noun: str) -> str:
    """Return words such as "3 of 200 genes"."""
    n_significant = (tested["pvalue_adj"] < SIGNIFICANCE_LEVEL).sum()
    return f"{n_significant:,} of {counted(len(tested), noun)}"
