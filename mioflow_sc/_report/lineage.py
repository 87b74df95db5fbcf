"""The section on the lineage tree, which opens the page.

The section on fates and flows.

The sections on the design and the paths.
"""

from __future__ import annotations

from typing import Any

from .. import get, pl, tl
from .._anndata.keys import DECIDED, SUPPORTED, Keys
from .blocks import Check, Figures, Picture, Section, Table, counted, in_words
from .study import Study


def tree(study: Study) -> Section:
    """Draw which type gives rise to which, and list the edges."""
    section, adata = Section("tree", "Lineage tree"), study.adata
    if study.is_one_cloud:
        section.say(
            "There is no tree to draw. The cells have no labels, and those of the last time form "
            "one cloud. Name a column of cell types or clusters to see how its parts descend."
        )
        return section
    with section.unless_refused("the lineage tree"):
        edges = tl.lineage_graph(adata, key=study.key)
        types = adata.uns[Keys(study.key).lineage_graph[1]]["types"]
        caption = (
            "Which type gives rise to which. A band is as thick as its type's share of each "
            "sample, and a dashed edge is doubtful."
        )
        if study.found_ends:
            caption += (
                " The cells have no labels, so each counts as undecided until one of its fates has "
                f"a probability of {DECIDED}."
            )
        drawn = pl.lineage_graph(adata, key=study.key, show=False)
        section.opening = Figures(
            [Picture.from_axes(drawn, "The lineage tree along time")], caption
        )
        words = "The tree is at the top of this page."
        if roots := list(types["type"][types["root"]]):
            words += (
                f" It starts from {in_words(roots)}. Such a root was there from the start, or its "
                "ancestors were not sampled, have no label, or are too uncertain to name."
            )
        section.say(words)
        caption = (
            "The edges. The weight is the share of the target's cells that descend from the "
            "source, and the support is how often the edge recurs when the data are resampled."
        )
        section.blocks.append(Table("lineage_graph", caption, study.labelled(edges)))
        # Groups that were made from the fates would only confirm themselves.
        if not study.found_ends and len(doubtful := edges["doubtful"][edges["branch"]]):
            words = (
                f"{(~doubtful).sum()} of {counted(len(doubtful), 'edge')} in the tree recur in at "
                f"least {SUPPORTED:.0%} of the resamples. That shows they are stable, and only "
                "lineage tracing could show they are true."
            )
            outcome = doubtful.mean() <= 0.25
            section.checks.append(Check("The tree", "passed" if outcome else "caution", words))
    return section


_MOST_MAPS = 12
_THIN = 0.001
_SUBJECT = "Fate probabilities"
_CALIBRATED = 0.1


def fates(study: Study) -> Section:
    """Show where cells end, and how they pass between groups."""
    section, adata, shares = Section("fates", "Fates and flows"), study.adata, study.shares
    if study.is_one_cloud:
        found = "The last cells form one cloud, so there is one end state and no sign of branching."
        section.findings.append(found)
        section.say(f"{found} No way to split those cells recurred when the data were resampled.")
        return section
    options: dict[str, Any] = {"key": study.key, "show": False}
    found = f"Cells end in {counted(len(shares), 'state')}: {in_words(list(shares.index))}."
    source = f"They are groups of “{study.cluster_key}”."
    if study.found_ends:
        source = (
            "They are the clusters of the last cells that recur when the data are resampled, and "
            "one may be the progenitors that remain."
        )
    section.findings.append(found)
    section.say(f"{found} {source} A fate is a cell's probability of ending in one of them.")
    if small := [state for state in shares.index if state not in study.lineages]:
        section.say(f"The other sections leave out the smallest: {in_words(small)}.")
    with section.unless_refused("maps of the fates"):
        maps = [
            Picture.from_axes(
                pl.fates(adata, state, **options), f"Each cell's probability of {state}"
            )
            for state in shares.index[:_MOST_MAPS]
        ]
        which = "each fate" if len(shares) <= _MOST_MAPS else f"the {_MOST_MAPS} largest fates"
        section.blocks.append(Figures(maps, f"Each cell's probability of {which}."))
    section.show(
        pl.fate_shares(adata, groupby=study.options["condition_key"], **options),
        "Stacked bars of the fates' shares at each time",
        "The share of each time's cells that is bound for each fate. Shares follow what each "
        "sample caught, which need not be what the tissue held.",
    )
    table = study.labelled(study.fate_shares.drop(columns="group"))
    section.blocks.append(Table("fate_shares", "Shares of the fates among all cells.", table))
    with section.unless_refused("the flows"):
        _flows(study, section)
    if len(shares) > 1:
        section.checks.append(_against_clones(study, section) or _against_chance(study))
    return section


def _flows(study: Study, section: Section) -> None:
    """Pool the conditions if they share their times, and else follow the reference."""
    condition, whose = None, ""
    if study.conditions:
        later = study.samples[study.samples["time"] > min(study.labels)]
        if (
            later.groupby("condition", observed=True)["time"].nunique().min()
            < len(study.labels) - 1
        ):
            condition, whose = study.reference, f", under {study.reference}"
    asked: dict[str, Any] = {"condition": condition, "key": study.key}
    section.show(
        pl.sankey(study.adata, show=False, **asked),
        "A Sankey diagram of the groups at each time",
        f"How cells pass between the groups of the tree from each sample to the next{whose}. A "
        "ribbon that widens has grown, or was caught more often.",
    )
    flows = get.group_flows(study.adata, **asked).drop(columns="received")
    section.blocks.append(
        Table(
            "flows",
            f"Flows of at least {_THIN:.1%}{whose}, as shares of the earlier cells (sent) and of "
            "the later ones (sampled).",
            study.labelled(flows[flows[["sent", "sampled"]].max(axis=1) >= _THIN]),
        )
    )


def _against_clones(study: Study, section: Section) -> Check | None:
    if study.options["clone_key"] is None:
        return None
    with section.unless_refused("a check against clones"):
        scores = get.fate_fit(study.adata, key=study.key).attrs
        section.show(
            pl.fate_fit(study.adata, key=study.key, show=False),
            "Predicted against observed shares of the fates",
            "Fates against what clones became that the model had not seen. Probabilities that "
            "mean what they say lie on the diagonal.",
        )
        passed = scores["skill"] > 0 and scores["miscalibration"] <= _CALIBRATED
        return Check(
            _SUBJECT,
            "passed" if passed else "caution",
            f"Against {counted(scores['n_clones'], 'unseen clone')}, they have a skill of "
            f"{scores['skill']:.2f}, where giving every cell the average has 0. The likeliest "
            f"fate's probability is off by {scores['miscalibration']:.2f}.",
        )
    return None


def _against_chance(study: Study) -> Check:
    bounds = get.fate_range(study.adata, key=study.key)
    widths = (bounds["upper"] - bounds["lower"]).max(axis=1)
    words = "Only clones could test them."
    if len(moved := widths[widths > 1e-6]):
        words += (
            " If cells diffuse half or twice as far as assumed, an undecided cell's probabilities "
            f"move by {moved.mean():.2f} on average."
        )
    return Check(_SUBJECT, "not checked", words)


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
        pictures = [
            Picture.from_axes(drawn, "Paths of single cells, in the colours of their lineages")
        ]
        drawn = pl.stream(adata, key=study.key, show=False)
        pictures.append(
            Picture.from_axes(drawn, "Streamlines over cells in the colours of their times")
        )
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
