"""The sections on the design and the paths."""

from __future__ import annotations

from .. import pl
from .blocks import Figures, Picture, Section, Table, counted, in_words
from .study import Study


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
