"""The sections that check the input and the fit: the design, the samples and the validation."""

from __future__ import annotations

import io
import json
import re
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from typing import Any

import joblib
from anndata import AnnData

from .. import get, pl, tl
from .._anndata.expression import FEWEST_GENES
from .._anndata.keys import READING, SAMPLE_SHEET, Keys
from .._anndata.slots import in_memory
from .._utils.threads import n_threads
from .blocks import Check, Section, counted, in_words
from .study import Study

_MAX_REFITS = 3
"""Fits that a new validation may take. Bounds its time."""
_MIN_CELLS_FOR_WORKER = 3000
"""With fewer, the refits take no longer than it does to start a process. A rule of thumb."""
_BEATS_STANDING_STILL = re.compile("beats (all baselines: )?the previous time point")
"""The words of a verdict of `tl.validate` that are needed to pass."""
_LOSES = re.compile("does not beat|is behind the previous time point")
"""The words of a verdict that rule that out."""

PendingValidation = Iterator[dict[str, Any] | ValueError]
"""Yields one item, when it is ready: what `tl.validate` stores, or its refusal."""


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
    text += f" Cells move in the {facts['n_dims']} dimensions of “{study.options['use_rep']}”."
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
        section.say(warning)
    section.show(
        pl.samples(table, show=False),
        "The cells and the depth of each sample",
        "A sample is one time, condition and replicate. Totals are those of the stored values.",
    )
    listed = study.labelled(table.drop(columns="label"))
    section.tabulate("sample_check", "Each sample, and what is wrong with it.", listed)
    if (sheet := in_memory(study.adata.uns.get(SAMPLE_SHEET))) is not None:
        rules = [f"{rule} ({name})" for name, rule in json.loads(sheet["rules"]).items()]
        section.say(
            "The samples came from a sample sheet. Where cells were filtered, a cell was dropped "
            f"if {'; or if '.join(rules)}. Doublets were not looked for."
        )
        caption = "The cells that were read, dropped by each rule, and kept."
        section.tabulate("dropped_cells", caption, sheet["samples"])
    if (notes := in_memory(study.adata.uns.get(READING))) is not None:
        for note in dict.fromkeys(notes["note"][notes["warning"]]):
            section.say(note)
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


def start_validation(study: Study) -> PendingValidation | None:
    """Begin a validation, if one is possible and none is stored.

    With a spare core, its refits run while the other sections are drawn.
    """
    if len(study.labels) < 3 or study.facts["verdict"] is not None:
        return None
    adata = study.adata
    # The refits need no genes, so the matrix is not sent to the other process.
    cells = AnnData(
        obs=adata.obs.copy(), obsm={"points": study.points}, uns={study.key: adata.uns[study.key]}
    )
    # With n_jobs=1, joblib runs the task in this process when its result is asked for.
    n_jobs = 2 if adata.n_obs >= _MIN_CELLS_FOR_WORKER and n_threads() > 1 else 1
    with joblib.parallel_config("loky"):
        parallel = joblib.Parallel(n_jobs, return_as="generator")
        return parallel([joblib.delayed(_validate)(cells, study.key)])


def _validate(cells: AnnData, key: str) -> dict[str, Any] | ValueError:
    # These options of the stored fit concern the genes, which `cells` lacks.
    unset: dict[str, Any] = dict.fromkeys(["layer", "normalize", "covariates"])
    try:
        # Another process does not know how much the user wants to be told.
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            tl.validate(cells, max_refits=_MAX_REFITS, use_rep="points", key=key, **unset)
    except ValueError as error:
        return error
    return dict(cells.uns[Keys(key).validation[1]])


def validation(study: Study, pending: PendingValidation | None) -> Section:
    """Report the stored validation, or wait for the pending one."""
    section = Section("validation", "Validation")
    subject = "Hidden time points"
    adata = study.adata
    slot = Keys(study.key).validation[1]
    reason = "No time point was hidden, as the report was made without a validation."
    if len(study.labels) < 3:
        reason = (
            "There are two time points, so none can be hidden. The way between them is untested."
        )
    elif pending is not None:
        reason = "No time point could be hidden."
        with section.unless_refused("a validation"):
            (result,) = pending
            if isinstance(result, ValueError):
                raise result
            adata.uns[slot] = result
    verdict = adata.uns.get(slot, {}).get("verdict")
    if verdict is None:
        section.say(reason)
        section.checks.append(Check(subject, "not checked", reason))
        return section

    passed = _BEATS_STANDING_STILL.search(verdict) and not _LOSES.search(verdict)
    section.checks.append(Check(subject, "passed" if passed else "caution", verdict))
    section.say(
        "Some time points were hidden. A flow was fitted to the others, and moved the cells of the "
        "time before to each hidden one. Its scores stand beside those of three baselines: the "
        "cells of that previous time, straight lines along a transport plan (ot), and the mean "
        "score of the two neighbouring times (paper_baseline)."
    )
    axes = pl.validation(adata, key=study.key, show=False)
    assert isinstance(axes, list)
    axes[0].figure.suptitle("")  # The summary gives the verdict.
    section.show(
        axes,
        "Bars of the error of each method at each hidden time",
        "Distance of the predicted cells from the hidden ones; lower is better. If all methods do "
        "far worse at one time, that sample may carry a batch effect.",
    )
    scores = adata.uns[slot]["scores"]
    columns = [name for name in ("time", "condition", "method", "w1", "energy") if name in scores]
    section.tabulate("validation", "Scores on the hidden times.", study.labelled(scores[columns]))
    return section
