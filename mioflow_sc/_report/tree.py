"""The section on the lineage tree, which opens the page."""

from __future__ import annotations

from .. import pl, tl
from .._data.keys import DECIDED, SUPPORTED, Keys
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
        section.opening = Figures([Picture.of(drawn, "The lineage tree along time")], caption)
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
