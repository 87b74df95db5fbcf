"""The section on the samples: their size, depth and faults, and the cells that were dropped.

The section on hidden time points, whose refits run while the others are drawn.
"""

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
from .._anndata.keys import SAMPLE_SHEET, Keys
from .._anndata.slots import in_memory
from .._utils.messages import has_spare_core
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


_REFITS = 3
_MANY_CELLS = 3000
"""With fewer, the refits take no longer than it does to start a process."""
_HIDDEN = "Hidden time points"
_BEATS_STANDING_STILL = re.compile("beats (all baselines: )?the previous time point")
_LOSES = re.compile("does not beat|is behind the previous time point")

Pending = Iterator[dict[str, Any] | ValueError]


def start(study: Study) -> Pending | None:
    """Begin a validation, if one is possible and none is stored."""
    if len(study.labels) < 3 or study.facts["verdict"] is not None:
        return None
    adata, key = study.adata, study.key
    cells = AnnData(obs=adata.obs.copy(), obsm={"points": study.points}, uns={key: adata.uns[key]})
    n_jobs = 2 if adata.n_obs >= _MANY_CELLS and has_spare_core() else 1
    with joblib.parallel_config("loky"):
        parallel = joblib.Parallel(n_jobs, return_as="generator")
        pending: Pending = parallel([joblib.delayed(_validated)(cells, key)])
    return pending


def _validated(cells: AnnData, key: str) -> dict[str, Any] | ValueError:
    unneeded: dict[str, Any] = dict.fromkeys(["layer", "normalize", "covariates"])
    try:
        # Another process does not know how much the user wants to be told.
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            tl.validate(cells, max_refits=_REFITS, use_rep="points", key=key, **unneeded)
    except ValueError as error:
        return error
    return dict(cells.uns[Keys(key).validation[1]])


def validation(study: Study, pending: Pending | None) -> Section:
    """Report the stored validation, or a new one."""
    section, adata = Section("validation", "Validation"), study.adata
    slot = Keys(study.key).validation[1]
    why = "No time point was hidden, as the report was made without a validation."
    if len(study.labels) < 3:
        why = "There are two time points, so none can be hidden. The way between them is untested."
    elif pending is not None:
        why = "No time point could be hidden."
        with section.unless_refused("a validation"):
            (found,) = pending
            if isinstance(found, ValueError):
                raise found
            adata.uns[slot] = found
    if (verdict := adata.uns.get(slot, {}).get("verdict")) is None:
        section.say(why)
        section.checks.append(Check(_HIDDEN, "not checked", why))
        return section
    passed = _BEATS_STANDING_STILL.search(verdict) and not _LOSES.search(verdict)
    section.checks.append(Check(_HIDDEN, "passed" if passed else "caution", verdict))
    section.say(
        "Some time points were hidden. A flow was fitted to the others, and moved the cells of the "
        "time before to each hidden one. Its scores stand beside those of three baselines: the "
        "cells of that previous time, straight lines along a transport plan (ot), and the mean "
        "score of the two neighbouring times (paper_baseline)."
    )
    axes = pl.validation(adata, key=study.key, show=False)
    assert isinstance(axes, list)
    axes[0].figure.suptitle("")
    section.show(
        axes,
        "Bars of the error of each method at each hidden time",
        "Distance of the predicted cells from the hidden ones; lower is better. If all methods do "
        "far worse at one time, that sample may carry a batch effect.",
    )
    scores = adata.uns[slot]["scores"]
    columns = [name for name in ("time", "condition", "method", "w1", "energy") if name in scores]
    section.blocks.append(
        Table("validation", "Scores on the hidden times.", study.labelled(scores[columns]))
    )
    return section
