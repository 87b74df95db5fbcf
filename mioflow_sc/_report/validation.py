"""The section on whether the flow predicts hidden time points."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from anndata import AnnData

from .. import pl
from .._anndata.keys import Keys
from .blocks import Check, Section
from .pictures import separate_axes
from .study import Study
from .wording import in_words
from .worker import Outcome, validating

_SUBJECT = "Hidden time points"
_BEATS_STANDING_STILL = re.compile("beats (all baselines: )?the previous time point")
"""The words of a verdict of `tl.validate` that are needed to pass. Stored ones keep no more."""
_LOSES = re.compile("does not beat|is behind the previous time point")
"""The words of a verdict that rule that out."""
_BASELINES = {"ot": "straight lines", "paper_baseline": "neighbours"}
"""What the table calls the methods whose own names say nothing."""
_ENERGY = "The energy distance is 0 if predicted and real cells are spread alike."
_W1 = "W1 is how far the predicted cells must move, on average, to land on the real ones."

Waiting = Callable[[], Outcome] | None


def start(study: Study, *, wanted: bool) -> AbstractContextManager[Waiting]:
    """Begin a validation, if one is wanted and possible, and none is stored."""
    if not wanted or len(study.labels) < 3 or study.facts["verdict"] is not None:
        return nullcontext()
    adata = study.adata
    # The refits need no genes, so the matrix is not sent to the other process.
    cells = AnnData(
        obs=adata.obs.copy(), obsm={"points": study.points}, uns={study.key: adata.uns[study.key]}
    )
    return validating(cells, study.key)


def validation(study: Study, pending: Waiting) -> Section:
    """Report the stored validation, or wait for the pending one."""
    section = Section("validation", "Validation")
    adata = study.adata
    slot = Keys(study.key).validation[1]
    reason = "No time point was hidden, as the report was made without a validation."
    if len(study.labels) < 3:
        reason = (
            "There are two time points, so none can be hidden. The way between them is untested."
        )
    elif pending is not None:
        reason = "The validation did not finish, so the way between the samples is untested."
        with section.unless_refused("a validation"):
            if isinstance(outcome := pending(), ValueError):
                raise outcome
            adata.uns[slot] = outcome
    verdict = adata.uns.get(slot, {}).get("verdict")
    if verdict is None:
        section.say(reason)
        section.checks.append(Check(_SUBJECT, "not checked", reason))
        return section

    passed = _BEATS_STANDING_STILL.search(verdict) and not _LOSES.search(verdict)
    text = f"{verdict} {_ENERGY} {_W1}" if "W1" in verdict else f"{verdict} {_ENERGY}"
    section.checks.append(Check(_SUBJECT, "passed" if passed else "caution", text))
    section.say(
        "Some time points were hidden. A flow was fitted to the others, and moved the cells of the "
        "time before to each hidden one. Its errors stand beside those of three baselines: the "
        "cells of that previous time, straight lines along a transport plan, and the mean error of "
        f"the two neighbouring times. {_W1} {_ENERGY}"
    )
    axes = separate_axes(2, 3.2, 2.4)
    pl.validation(adata, key=study.key, ax=axes)
    section.show_panels(
        axes,
        "Bars of the error of each method at each hidden time",
        "Distance of the predicted cells from the hidden ones; lower is better. If all methods do "
        "far worse at one time, that sample may carry a batch effect.",
    )
    scores = study.labelled(adata.uns[slot]["scores"])
    scores["method"] = scores["method"].astype(str).replace(_BASELINES)
    columns = [name for name in ("time", "condition", "method", "w1", "energy") if name in scores]
    section.tabulate("validation", "Errors at the hidden times.", scores[columns])
    hidden = in_words(list(map(str, scores["time"].unique())), len(study.labels))
    section.methods.append(
        f"To validate the flow, the samples of {hidden} were hidden from refits, never two "
        "neighbours at once. Its predictions were scored by energy and Wasserstein-1 distances."
    )
    return section
