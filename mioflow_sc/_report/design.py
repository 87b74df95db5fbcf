"""The sections that check the input: the design and the samples."""

from __future__ import annotations

import json

import pandas as pd

from .. import get, pl
from .._anndata.expression import FEWEST_GENES
from .._anndata.keys import READING, SAMPLE_SHEET
from .._anndata.slots import in_memory
from .blocks import Check, Section
from .pictures import separate_axes
from .study import Study
from .wording import counted, in_words, plain


def design(study: Study) -> Section:
    """Say how the experiment was read."""
    section = Section("design", "Design")
    facts = study.facts
    labels = list(study.labels.values())
    finding = (
        f"{counted(study.samples['n_cells'].sum(), 'cell')} were sampled at {len(labels)} times, "
        f"from {labels[0]} to {labels[-1]}"
    )
    if study.conditions:
        finding += f", under {counted(len(study.conditions), 'condition')}"
    section.findings.append(f"{finding}.")

    text = f"{finding}. Times were read from “{study.options['time_key']}”."
    if facts["n_untimed"]:
        text += f" {counted(facts['n_untimed'], 'more cell')} had no time, and sat out."
    text += f" Cells move in {study.space}."
    if not facts["n_genes"]:
        text += " The data hold no genes."
    elif facts["from_counts"]:
        text += f" The {facts['n_genes']:,} genes were taken as counts, and log-normalised."
    else:
        text += f" The values of {counted(facts['n_genes'], 'gene')} were taken as they are."
    section.say(f"{text} Replicates: {facts['replicates'] or 'none were named'}.")

    times = study.samples.groupby(["label", "time"], sort=False)["n_cells"].sum().reset_index()
    section.tabulate("times", "The time that each label was read as.", times)
    if factors := [name for name in ("condition", "replicate") if name in study.samples]:
        # Cells without a condition belong to all, and pivot_table would drop them.
        table = study.samples.astype(dict.fromkeys(factors, object)).fillna({"condition": "(all)"})
        sizes = table.pivot_table("n_cells", factors, "label", "sum", fill_value=0, sort=False)
        section.tabulate("samples", "Cells in each sample.", sizes[labels].reset_index())
    return section


def samples(study: Study) -> Section:
    """Show each sample, and say what sets any apart."""
    section = Section("samples", "Samples")
    table = get.samples(study.adata, key=study.key)
    for warning in table.attrs["warnings"]:
        section.say(plain(warning))
    axes = separate_axes(1 + table["median_total"].notna().any(), 3.2, 2.0)
    pl.samples(table, ax=axes)
    section.show_panels(
        axes,
        "The cells and the depth of each sample",
        "A sample is one time, condition and replicate. Totals are those of the stored values.",
    )
    listed = study.labelled(table.drop(columns="label"))
    section.tabulate("sample_check", "Each sample, and what is wrong with it.", listed)
    if (sheet := in_memory(study.adata.uns.get(SAMPLE_SHEET))) is not None:
        rules = "; or if ".join(json.loads(sheet["rules"]).values())
        section.say(
            "The samples came from a sample sheet. Where cells were filtered, a cell was dropped "
            f"if {rules}. Doublets were not looked for."
        )
        if n_dropped := (sheet["samples"]["read"] - sheet["samples"]["kept"]).sum():
            section.methods.append(
                f"As the samples were read, a cell was dropped if {rules}: {n_dropped:,} in all."
            )
        caption = "The cells that were read, dropped by each rule, and kept."
        section.tabulate("dropped_cells", caption, sheet["samples"])
    if (notes := in_memory(study.adata.uns.get(READING))) is not None:
        for note in dict.fromkeys(notes["note"][notes["warning"]]):
            section.say(plain(note))
        notes = notes.assign(note=list(map(plain, notes["note"])))
        section.tabulate("reading", "What was left out or changed as the files were read.", notes)
    section.checks.append(_check_samples(study, list(table["warning"])))
    return section


def _check_samples(study: Study, warnings: list[str]) -> Check:
    """Sum up the samples' warnings, which are empty for a sound one."""
    subject = "Samples"
    flagged = list(filter(None, warnings))
    if flagged:
        faults = list(dict.fromkeys("; ".join(flagged).split("; ")))
        which = f"{len(flagged):,} of {counted(len(warnings), 'sample')}"
        return Check(subject, "caution", f"There is a warning on {which}: {in_words(faults)}.")
    if study.facts["n_genes"] < FEWEST_GENES:
        return Check(subject, "not checked", "There are too few genes to compare the samples by.")
    text = "No sample stands out in its scale, its depth or the genes that it measured."
    return Check(subject, "passed", text)


def check_replication(study: Study, tests: list[pd.DataFrame]) -> Check:
    """Say whether the tables of some tests speak of more than these samples."""
    subject = "Another experiment"
    designs = {table.attrs["replication"]: table.attrs.get("design") for table in tests}
    if "none" in designs:
        return Check(subject, "caution", f"Some of what this page asks {designs['none']}.")
    if "cell" in designs:
        return Check(
            subject,
            "not checked",
            "Without replicates, cells are the units of tests. The p-values speak of these samples "
            "only: use them to rank genes.",
        )
    text = f"Changes are tested with replicates as the units: {study.facts['replicates']}."
    return Check(subject, "passed", text)
