"""The section on the samples: their size, depth and faults, and the cells that were dropped."""

from __future__ import annotations

import json

from .. import get, pl
from .._data.inputs.storage import in_memory
from .._data.inputs.units import FEWEST_GENES
from .._data.keys import SAMPLE_SHEET
from .blocks import Check, Section, Table, counted, in_words
from .study import Study

_SUBJECT = "Samples"


def samples(study: Study) -> Section:
    """Show each sample, and say what sets any apart."""
    section, table = Section("samples", _SUBJECT), get.samples(study.adata, key=study.key)
    for warning in table.attrs["warnings"]:
        section.say(warning)
    section.show(
        pl.samples(table, show=False),
        "The cells and the depth of each sample",
        "A sample is one time, condition and replicate. Totals are those of the stored values.",
    )
    listed = study.labelled(table.drop(columns="label"))
    section.blocks.append(Table("sample_check", "Each sample, and what is wrong with it.", listed))
    if (sheet := in_memory(study.adata.uns.get(SAMPLE_SHEET))) is not None:
        rules = [f"{words} ({name})" for name, words in json.loads(sheet["rules"]).items()]
        section.say(
            "The samples came from a sample sheet, and were joined on their common genes. A cell "
            f"was dropped if {'; or if '.join(rules)}. Doublets were not looked for."
        )
        caption = "The cells that were read, dropped by each rule, and kept."
        section.blocks.append(Table("dropped_cells", caption, sheet["samples"]))
    section.checks.append(_check(study, list(table["warning"])))
    return section


def _check(study: Study, warnings: list[str]) -> Check:
    if faults := list(dict.fromkeys(own for text in warnings for own in text.split("; ") if own)):
        flagged = f"{sum(map(bool, warnings)):,} of {counted(len(warnings), 'sample')}"
        return Check(_SUBJECT, "caution", f"There is a warning on {flagged}: {in_words(faults)}.")
    if study.facts["n_genes"] < FEWEST_GENES:
        return Check(_SUBJECT, "not checked", "There are too few genes to compare the samples by.")
    words = "No sample stands out in its scale, its depth or the genes that it measured."
    return Check(_SUBJECT, "passed", words)
