"""The section on fates and flows."""

from __future__ import annotations

from typing import Any

from .. import get, pl
from .blocks import Check, Figures, Picture, Section, Table, counted, in_words
from .study import Study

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
            Picture.of(pl.fates(adata, state, **options), f"Each cell's probability of {state}")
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
