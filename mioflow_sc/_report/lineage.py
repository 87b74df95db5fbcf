"""The sections on where cells go: the tree, the paths, the fates, and the types' abundance."""

from __future__ import annotations

from .. import get, pl, tl
from .._anndata.keys import DECIDED, SUPPORTED, Keys
from .blocks import Check, Figures, Section
from .pictures import Picture, separate_axes
from .study import MAX_PANELS, Study
from .wording import counted, in_words

_MAX_DOUBTFUL_BRANCHES = 0.25
"""Share of the tree's branches that may be doubtful if its check is to pass. A convention."""
_MIN_LISTED_FLOW = 0.001
"""Share of a sample's cells below which a flow is left out of the table. A convention."""
_MAX_MISCALIBRATION = 0.1
"""How far fate probabilities may lie from what unseen clones became. A convention."""
_FATE_CHECK = "Fate probabilities"
"""The subject of the check on fates, whether or not there are clones."""


def tree(study: Study) -> Section:
    """Draw which type gives rise to which, and list the edges."""
    section = Section("tree", "Lineage tree")
    if study.is_one_cloud:
        section.say(
            "There is no tree to draw. The cells have no labels, and those of the last time form "
            "one cloud. Name a column of cell types or clusters to see how its parts descend."
        )
        return section
    with section.unless_refused("the lineage tree"):
        edges = tl.lineage_graph(study.adata, key=study.key)
        types = study.adata.uns[Keys(study.key).lineage_graph[1]]["types"]
        caption = (
            "Which type gives rise to which. A band is as thick as its type's share of each "
            "sample. An arrow starts at its dot, and is dashed if it is doubtful."
        )
        if study.is_unlabelled:
            caption += (
                " The cells have no labels, so each counts as undecided until one of its fates has "
                f"a probability of {DECIDED}."
            )
        axes = pl.lineage_graph(study.adata, key=study.key, show=False)
        section.opening = Figures([Picture.from_axes(axes, "The lineage tree along time")], caption)
        text = "The tree is at the top of this page."
        if roots := list(types["type"][types["root"]]):
            text += (
                f" It starts from {in_words(roots)}. Such a root was there from the start, or its "
                "ancestors were not sampled, have no label, or are too uncertain to name."
            )
        section.say(text)
        caption = (
            "The edges. The weight is the share of the target's cells that descend from the "
            "source, and the support is how often the edge recurs when the data are resampled."
        )
        section.tabulate("lineage_graph", caption, study.labelled(edges))
        section.methods.append(
            "The lineage tree is the maximum branching of the cell types, for an affinity that "
            "combines the chain and the graph. The support of an edge is the share of resamples, "
            "each solved under other settings, in which it recurred."
        )
        doubtful = edges["doubtful"][edges["branch"]]
        # Groups that were made from the fates would only confirm themselves.
        if not study.is_unlabelled and len(doubtful):
            text = (
                f"{(~doubtful).sum()} of {counted(len(doubtful), 'edge')} in the tree recur in at "
                f"least {SUPPORTED:.0%} of the resamples. That shows they are stable, and only "
                "lineage tracing could show they are true."
            )
            passed = doubtful.mean() <= _MAX_DOUBTFUL_BRANCHES
            section.checks.append(Check("The tree", "passed" if passed else "caution", text))
    return section


def paths(study: Study) -> Section:
    """Draw the lineages' paths, and the mean motion."""
    section = Section("paths", "Paths")
    with section.unless_refused("a picture of the paths"):
        added_tsne = study.add_tsne()
        n_paths = max(48, 2 * len(study.lineages))
        trajectories = Picture.from_axes(
            pl.trajectories(study.adata, n_paths=n_paths, show=False, **study.by_lineage),
            "Paths of single cells, in the colours of their lineages",
        )
        stream = Picture.from_axes(
            pl.stream(study.adata, key=study.key, show=False),
            "Streamlines over cells in the colours of their times",
        )
        caption = (
            f"Some likely paths to {in_words(study.lineages)}, and the mean motion of the "
            "cells. Each cell was measured once, so a path is inferred, and not observed. It is "
            "dotted where it crosses empty space."
        )
        if added_tsne:
            caption += " The map is a t-SNE, whose distances mean little."
            section.methods.append("Maps are a t-SNE of the fitted coordinates.")
        section.blocks.append(Figures([trajectories, stream], caption))
    return section


def fates(study: Study) -> Section:
    """Show where cells end, and how they pass between groups."""
    section = Section("fates", "Fates and flows")
    states = list(study.shares.index)
    if study.is_one_cloud:
        finding = (
            "The last cells form one cloud, so there is one end state and no sign of branching."
        )
        section.findings.append(finding)
        section.say(f"{finding} No way to split those cells recurred when the data were resampled.")
        return section
    finding = f"Cells end in {counted(len(states), 'state')}: {in_words(states)}."
    source = f"They are groups of “{study.cluster_key}”."
    if study.is_unlabelled:
        source = (
            "They are the clusters of the last cells that recur when the data are resampled, and "
            "one may be the progenitors that remain."
        )
    section.findings.append(finding)
    section.say(f"{finding} {source} A fate is a cell's probability of ending in one of them.")
    if small := [state for state in states if state not in study.lineages]:
        section.say(f"The other sections leave out the smallest: {in_words(small)}.")
    with section.unless_refused("maps of the fates"):
        axes = separate_axes(len(states[:MAX_PANELS]), 2.7, 2.2)
        pl.fates(study.adata, states[:MAX_PANELS], key=study.key, ax=axes)
        which = "each fate" if len(states) <= MAX_PANELS else f"the {MAX_PANELS} largest fates"
        section.show_panels(axes, "Map of a fate", f"Each cell's probability of {which}.")
    axes = separate_axes(len(study.conditions) or 1, 3.2, 2.4)
    pl.fate_shares(study.adata, ax=axes, **study.by_condition)
    section.show_panels(
        axes,
        "Stacked bars of the fates' shares at each time",
        "The share of each time's cells that is bound for each fate. Shares follow what each "
        "sample caught, which need not be what the tissue held.",
    )
    table = study.labelled(study.fate_shares.drop(columns="group"))
    section.tabulate("fate_shares", "Shares of the fates among all cells.", table)
    with section.unless_refused("the flows"):
        _flows(study, section)
    if len(states) > 1:
        section.checks.append(_against_clones(study, section) or _against_chance(study))
    return section


def _flows(study: Study, section: Section) -> None:
    """Pool the conditions if they share their times, and else follow the reference."""
    condition = None
    whose = ""
    if study.conditions:
        # The first time does not count, as its cells may belong to no condition.
        later = study.samples[study.samples["time"] > min(study.labels)]
        n_times = later.groupby("condition", observed=True)["time"].nunique()
        if n_times.min() < len(study.labels) - 1:
            condition = study.reference
            whose = f", under {condition}"
    section.show(
        pl.sankey(study.adata, condition=condition, key=study.key, show=False),
        "A Sankey diagram of the groups at each time",
        f"How cells pass between the groups of the tree from each sample to the next{whose}. A "
        "ribbon that widens has grown, or was caught more often.",
    )
    flows = get.group_flows(study.adata, condition=condition, key=study.key)
    listed = flows[flows[["sent", "sampled"]].max(axis=1) >= _MIN_LISTED_FLOW]
    caption = (
        f"Flows of at least {_MIN_LISTED_FLOW:.1%}{whose}, as shares of the earlier cells (sent) "
        "and of the later ones (sampled)."
    )
    section.tabulate("flows", caption, study.labelled(listed.drop(columns="received")))


def _against_clones(study: Study, section: Section) -> Check | None:
    """Check the fates against what unseen clones became, if there are clones."""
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
        passed = scores["skill"] > 0 and scores["miscalibration"] <= _MAX_MISCALIBRATION
        section.methods.append("Fates were checked against clones that were left out in turn.")
        return Check(
            _FATE_CHECK,
            "passed" if passed else "caution",
            f"Against {counted(scores['n_clones'], 'unseen clone')}, they have a skill of "
            f"{scores['skill']:.2f}, where giving every cell the average has 0. The likeliest "
            f"fate's probability is off by {scores['miscalibration']:.2f}.",
        )
    return None


def _against_chance(study: Study) -> Check:
    """Say how much the fates depend on the assumed diffusion, where nothing can test them."""
    bounds = get.fate_range(study.adata, key=study.key)
    widths = (bounds["upper"] - bounds["lower"]).max(axis=1)
    text = "Only clones could test them."
    moved = widths[widths > 1e-6]  # Cells whose fate is certain would dilute the mean.
    if len(moved):
        text += (
            " If cells diffuse half or twice as far as assumed, an undecided cell's probabilities "
            f"move by {moved.mean():.2f} on average."
        )
    return Check(_FATE_CHECK, "not checked", text)


def abundance(study: Study) -> Section:
    """Show the share of each of the user's cell types over time."""
    section = Section("abundance", "Abundance")
    with section.unless_refused("the shares of the cell types"):
        table = get.abundance(study.adata, study.cluster_key, **study.by_condition)
        sizes = table.groupby("cluster", sort=False)["n_cells"].sum()
        largest = sizes.index[sizes.index.isin(sizes.nlargest(MAX_PANELS).index)]
        which = "each type" if len(largest) == len(sizes) else f"the {len(largest)} largest types"
        axes = separate_axes(len(largest), 2.4, 1.7)
        pl.abundance(
            study.adata, study.cluster_key, clusters=largest, ax=axes, **study.by_condition
        )
        section.show_panels(
            axes,
            "The share of a cell type over time",
            f"The share of {which} among the cells of each time, with its 95% interval. Shares "
            "follow what each sample caught, which need not be what the tissue held.",
        )
        if not study.conditions:
            table = table.drop(columns="group")
        section.tabulate("abundance", "Shares of the types.", study.labelled(table))
    return section
