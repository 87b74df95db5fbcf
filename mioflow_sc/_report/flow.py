"""The sections on the design, the validation and the paths."""

from __future__ import annotations

import re

from .. import get, pl, tl
from .._data.keys import Keys
from .blocks import Check, Figures, Picture, Section, Table, counted, in_words
from .study import Study

_HIDDEN = "Hidden time points"
_BEATS_STANDING_STILL = re.compile("beats (all baselines: )?the previous time point")
_LOSES = re.compile("does not beat|is behind the previous time point")


def design(study: Study) -> Section:
    """Say how the experiment was read."""
    section, facts, options = Section("design", "Design"), study.facts, study.options
    samples, labels = study.samples, list(study.labels.values())
    found = (
        f"{counted(samples['n_cells'].sum(), 'cell')} were sampled at {len(labels)} times, "
        f"from {labels[0]} to {labels[-1]}"
    )
    if study.conditions:
        found += f", under {counted(len(study.conditions), 'condition')}"
    section.findings.append(f"{found}.")
    words = [f"{found}. Times were read from “{options['time_key']}”."]
    if facts["n_untimed"]:
        words.append(f"{counted(facts['n_untimed'], 'more cell')} had no time, and sat out.")
    words.append(f"Cells move in the {facts['n_dims']} dimensions of “{options['use_rep']}”.")
    if not facts["n_genes"]:
        words.append("The data hold no genes.")
    elif facts["from_counts"]:
        words.append(f"The {facts['n_genes']:,} genes were taken as counts, and log-normalised.")
    else:
        words.append(f"The values of {counted(facts['n_genes'], 'gene')} were taken as they are.")
    words.append(f"Replicates: {facts['replicates'] or 'none were named'}.")
    section.say(" ".join(words))
    times = samples.groupby(["label", "time"], sort=False)["n_cells"].sum().reset_index()
    section.blocks.append(Table("times", "The time that each label was read as.", times))
    if kinds := [name for name in ("condition", "replicate") if name in samples]:
        named = samples.astype(dict.fromkeys(kinds, object)).fillna({"condition": "(all)"})
        cells = named.pivot_table("n_cells", kinds, "label", "sum", 0, sort=False)[labels]
        section.blocks.append(Table("samples", "Cells in each sample.", cells.reset_index()))
    return section


def validation(study: Study, *, run: bool) -> Section:
    """Report the stored validation, or a new one."""
    section, adata = Section("validation", "Validation"), study.adata
    why = "No time point was hidden, as the report was made without a validation."
    if len(study.labels) < 3:
        why = "There are two time points, so none can be hidden. The way between them is untested."
    elif run and study.facts["verdict"] is None:
        why = "No time point could be hidden."
        with section.unless_refused("a validation"):
            tl.validate(adata, key=study.key)
    if (verdict := get.design(adata, key=study.key).attrs["verdict"]) is None:
        section.say(why)
        section.checks.append(Check(_HIDDEN, "not checked", why))
        return section
    passed = _BEATS_STANDING_STILL.search(verdict) and not _LOSES.search(verdict)
    section.checks.append(Check(_HIDDEN, "passed" if passed else "caution", verdict))
    section.say(
        "Time points were hidden in turn. A flow was fitted to the others, and moved the cells of "
        "the time before to the hidden one. Its scores stand beside those of three baselines: the "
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
    scores = adata.uns[Keys(study.key).validation[1]]["scores"]
    columns = [name for name in ("time", "condition", "method", "w1", "energy") if name in scores]
    section.blocks.append(
        Table("validation", "Scores on the hidden times.", study.labelled(scores[columns]))
    )
    return section


def paths(study: Study) -> Section:
    """Draw the lineages' paths, and the mean motion."""
    section, adata = Section("paths", "Paths"), study.adata
    with section.unless_refused("a picture of the paths"):
        n_paths = max(48, 2 * len(study.lineages))
        drawn = pl.trajectories(adata, n_paths=n_paths, show=False, **study.by_lineage)
        pictures = [Picture.of(drawn, "Paths of single cells, in the colours of their lineages")]
        drawn = pl.stream(adata, key=study.key, show=False)
        pictures.append(Picture.of(drawn, "Streamlines over cells in the colours of their times"))
        section.blocks.append(
            Figures(
                pictures,
                f"Some likely paths to {in_words(study.lineages)}, and the mean motion of the "
                "cells. Each cell was measured once, so a path is inferred, and not observed."
                + " The map is a t-SNE, whose distances mean little."
                * study.laid_out,
            )
        )
    return section
