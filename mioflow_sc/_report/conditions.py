"""The section that compares each condition with the reference."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .. import pl, tl
from .answers import Answers
from .blocks import Figures, Section
from .pictures import Picture
from .study import MAX_PANELS, Study
from .wording import counted, in_words, is_significant

_FIRST_ROWS = 50
"""Genes that a comparison lists even if they are not significant. A convention."""
_PLOTS: dict[str, Callable[..., Any]] = {
    "gene": pl.volcano,
    "fate": pl.compare_fates,
    "type": pl.compare_abundance,
}
_CAPTIONS = {
    "gene": "the genes that differ, and the first in any case. The effect is the difference where "
    "it is largest.",
    "fate": "shares of the fates. The effect is their difference.",
    "type": "abundance of the cell types. The effect is a log₂ fold change.",
}
_METHODS = {
    "gene": "in genes, by the model of the tests over time",
    "fate": "in the mean fate probabilities of the last cells",
    "type": "in the transformed shares of the cell types, allowing for their sum of 1",
    "pace": "in pace, by placing each sample's mean on the reference's course",
}


def comparisons(study: Study, answers: Answers) -> Section:
    """Set each condition against the reference."""
    section = Section("comparisons", "Comparisons")
    reference = str(study.reference)
    section.say(
        f"Each condition is compared with {reference}, at the times that both were sampled."
    )
    compared: set[str] = set()
    # Tables are named by number, as the name of a condition may not suit a file.
    for number, condition in enumerate(study.other_conditions, 1):
        title = f"{condition} against {reference}"
        tests = _test(study, answers, section, condition, reference)
        section.tests += tests.values()
        compared |= {noun for noun in tests if tests[noun].attrs["replication"] != "none"}
        pace = tests.pop("pace", None)
        sentences = [differences(tests)] if tests else []
        if pace is not None:
            sentences.append(_describe_pace(study, pace))
        if sentences:
            section.findings.append(f"{title}: {' '.join(sentences)}")
            section.say(section.findings[-1])
        if number <= MAX_PANELS:
            _draw(section, title, tests, pace)
        for noun, table in tests.items():
            if noun == "gene":
                table = first_and_significant(table)
            elif noun == "fate":
                table = table[["effect", "ci_lower", "ci_upper", "pvalue", "pvalue_adj"]]
            section.tabulate(
                f"comparison_{number}_{noun}s",
                f"{title}: {_CAPTIONS[noun]}",
                study.labelled(table.reset_index()),
                gene_column="gene" if noun == "gene" else None,
            )
        if pace is not None:
            rows = study.labelled(pace.reset_index())
            section.tabulate(f"comparison_{number}_pace", f"{title}: pace.", rows)
    if compared:
        how = "; ".join(words for noun, words in _METHODS.items() if noun in compared)
        section.methods.append(
            f"Each condition was compared with the reference, {reference}: {how}."
        )
    return section


def _test(
    study: Study, answers: Answers, section: Section, condition: str, reference: str
) -> dict[str, pd.DataFrame]:
    """Test the pace, and whichever of genes, fates and cell types the data have."""
    adata = study.adata
    key = study.key
    tests = {}
    if study.facts["n_genes"]:
        with section.unless_refused(f"the genes of {condition}"):
            tests["gene"] = answers[f"differences of {condition}"]
    if len(study.shares) > 1:
        with section.unless_refused(f"the fates of {condition}"):
            tests["fate"] = tl.compare_fates(adata, condition, reference, key=key)
    if study.has_types:
        with section.unless_refused(f"the cell types of {condition}"):
            types = study.cluster_key
            tests["type"] = tl.compare_abundance(adata, types, condition, reference, key=key)
    with section.unless_refused(f"the pace of {condition}"):
        tests["pace"] = tl.compare_pace(adata, condition, reference, key=key)
    return tests


def _draw(
    section: Section, title: str, tests: dict[str, pd.DataFrame], pace: pd.DataFrame | None
) -> None:
    pictures = [
        Picture.from_axes(_PLOTS[noun](table, show=False), f"{noun.title()}s: {title}")
        for noun, table in tests.items()
        if noun != "gene" or table["pvalue"].notna().any()
    ]
    caption = f"{title}."
    if pace is not None:
        pictures.append(Picture.from_axes(pl.compare_pace(pace, show=False), f"Pace: {title}"))
        caption += (
            f" Below the diagonal of the last picture, {pace.attrs['group']} is delayed. That "
            "presumes that both go the same way."
        )
    section.blocks.append(Figures(pictures, caption))


def first_and_significant(tested: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that a comparison lists."""
    return tested[is_significant(tested) | (np.arange(len(tested)) < _FIRST_ROWS)]


def differences(tests: dict[str, pd.DataFrame]) -> str:
    """Say how many rows of each table differ, or why it was not tested. Keys say what a row is."""
    counts = defaultdict(list)
    untested = defaultdict(list)
    for noun, table in tests.items():
        if table.attrs["replication"] == "none":
            untested[table.attrs["design"]].append(f"{noun}s")
        else:
            count = f"{is_significant(table).sum():,} of {counted(len(table), noun)}"
            counts[table.attrs["replication"]].append(count)
    return " ".join(
        [f"{in_words(words)} differ, with {unit}s as the units." for unit, words in counts.items()]
        + [f"The {in_words(nouns)} {reason}." for reason, nouns in untested.items()]
    )


def _describe_pace(study: Study, pace: pd.DataFrame) -> str:
    """Say at which times a condition is behind the reference or ahead, and by how much."""
    if pace.attrs["replication"] == "none":
        return f"The pace {pace.attrs['design']}."
    clauses = []
    for verdict in ("behind", "ahead"):
        times = []
        for time, row in pace[pace["verdict"] == verdict].iterrows():
            bound = "at least " if row["beyond"] else ""
            # Outside the reference's times there is a verdict, and no size.
            size = f" (by {bound}{abs(row['delay']):.3g})" if row["delay"] else ""
            times.append(f"{study.labels[time]}{size}")
        if times:
            clauses.append(f"{verdict} at {in_words(times)}")
    units = ", with cells as the units" if pace.attrs["replication"] == "cell" else ""
    if not clauses:
        return f"The pace does not clearly differ at any of {counted(len(pace), 'time')}{units}."
    return (
        f"{pace.attrs['group']} is {', and '.join(clauses)}, on the scale of "
        f"“{study.options['time_key']}”{units}."
    )
