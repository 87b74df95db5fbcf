"""The section in which any gene can be looked up, and the data from which lookup.js draws it.

Whole trends of 20,000 genes would make a page of hundreds of megabytes. So the first genes of the
tables have theirs, and all others have the means that their trends pass through.
"""

from __future__ import annotations

from base64 import b64encode
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from .. import get
from .._anndata.keys import ORIGINAL_NAME
from .._utils.arrays import TINY, Array
from ..get._trends import label_means, quality_table, trend_table
from ..pl._style import FEWEST_CELLS_PER_POINT, lineage_colors
from .answers import Answers
from .blocks import Check, Lookup, Section
from .study import Study
from .wording import counted, in_words

_TREND_POINTS = 240_000
"""Points of all whole trends, each with four values of two bytes. Bounds their size to 2.6 MB."""
_MEANS = 3_000_000
"""Means of all genes, of one byte each. Bounds their size to 4 MB."""
_N_FALLBACK_GENES = 50
"""Genes that get whole trends if no table names any. A convention."""
_MIN_RELIABLE_TRENDS = 0.8
"""Share of the trends that must be reliable for their check to pass. A convention."""
_CLEAR_CHANGE = 0.001
"""The adjusted p-value that some gene must fall below for that check to pass. Each lineage is
adjusted by itself, so at 0.05 noise would often pass where there are many. A rule of thumb."""


def lookup(study: Study, answers: Answers, listed: list[str]) -> Section:
    """Offer all genes by lineage and by condition. The first of the `listed` get whole trends."""
    section = Section("trends", "Look up a gene")
    var = study.expression.var
    groupings = {"lineage": (study.cluster_key, study.lineages)}
    if study.conditions:
        groupings["condition"] = study.options["condition_key"], study.conditions
    n_curves = len(study.lineages) + len(study.conditions)
    room = max(_TREND_POINTS // (_n_points(study) * n_curves), 1)
    if not listed:
        listed = list(get.heatmap(study.adata, n_genes=_N_FALLBACK_GENES, key=study.key)["gene"])
    judged = list(dict.fromkeys([*study.requested_genes, *list(dict.fromkeys(listed))[:room]]))
    genes = list(dict.fromkeys([*judged, *var.index])) if len(var) <= room else judged
    others = var.index[~var.index.isin(genes)]

    features = study.features(genes)
    views = []
    for name, (groupby, groups) in groupings.items():
        doubts = quality_table(features, groupby, groups)["doubt"]
        if name == "lineage":
            section.checks.append(_check_trends(doubts.loc[judged], _least_pvalue(answers)))
        trends = trend_table(features, groupby, groups)
        observed = label_means(features, groupby)
        view = {"name": name} | _trends(study, groupby, trends, observed, doubts)
        if len(others):
            most_times = max(_MEANS // len(others) // n_curves, 2)
            view["means"] = _means(answers[f"means by {name}"], others, most_times)
        views.append(view)

    text = (
        f"Each of the {counted(len(var), 'gene')} can be looked up. Type a name, or choose one in "
        "any table. Points are the means of the cells that bear a label. A line rests on those "
        "cells, so meeting the points does not confirm it. A dashed line is doubtful."
    )
    if len(others):
        text += (
            f" The page has room for the whole trends of {len(genes):,} genes. For the others, "
            "straight lines join the means at sampled times, through which their trends pass."
        )
    section.say(text)
    names = [*genes, *others]
    original = var[ORIGINAL_NAME].reindex(names)
    data = {
        "genes": names,
        # Genes that go by their symbols can still be found by their identifiers.
        "identifiers": original.where(original != names).fillna("").tolist(),
        "nTrends": len(genes),
        "timeKey": study.options["time_key"],
        "ticks": list(study.labels.items()),
        "views": views,
    }
    section.blocks.append(Lookup(data))
    return section


def _n_points(study: Study) -> int:
    """Return about how many points a whole trend has."""
    fewest = 21 if len(study.lineages) >= 10 else 41
    # The sampled times, and two more within each interval.
    return int(np.clip(3 * len(study.labels) - 2, fewest, 61))


def _least_pvalue(answers: Answers) -> float:
    """Return the least adjusted p-value of a change over time, or NaN if none was tested."""
    try:
        return float(answers["changes"]["pvalue_adj"].min())
    except ValueError:
        return np.nan


def _check_trends(doubts: pd.Series, least_pvalue: float) -> Check:
    """Sum up the doubts of `get.gene_fit`, of which there is one for each gene and lineage.

    It forgives a miss that is within the noise, and so any miss of a gene that does not change.
    A lack of doubts therefore counts only if some gene changes by more than noise.
    """
    subject = "Gene trends"
    if least_pvalue >= _CLEAR_CHANGE:
        return Check(
            subject,
            "caution",
            f"No gene changes clearly over time (adjusted p-value under {_CLEAR_CHANGE}), so the "
            "trends may be noise. Check the column of times.",
        )
    reliable = doubts == ""
    few_cells = doubts.str.contains("few cells")
    sentences = []
    if few_cells.any():
        names = in_words(list(doubts.index[few_cells].unique("group")))
        sentences.append(f"The trends of {names} are doubtful, as some time has hardly any cells.")
    if not few_cells.all():
        which = " in the other lineages" if few_cells.any() else ""
        share = reliable[~few_cells].mean()
        sentences.append(
            f"The model accounts for {share:.0%} of the trends of the first genes{which}."
        )
    if not reliable.all():
        sentences.append("Doubtful trends are marked.")
    text = " ".join(sentences)
    if reliable.mean() < _MIN_RELIABLE_TRENDS:
        return Check(subject, "caution", text)
    if np.isnan(least_pvalue):
        text += " No change over time could be tested, so the trends may still be noise."
        return Check(subject, "not checked", text)
    return Check(subject, "passed", text)


def _trends(
    study: Study, groupby: str, trends: pd.DataFrame, means: pd.DataFrame, doubts: pd.Series
) -> dict[str, Any]:
    """Pack the whole trends of one grouping, with their bands and the observed means."""
    genes = trends["gene"].unique()
    has_replicates = trends.attrs["replication"] == "replicate"
    band = ["ci_lower", "ci_upper"] if has_replicates else ["lower", "upper"]
    means = means[means["n_cells"] >= FEWEST_CELLS_PER_POINT].rename(columns={"mean": "observed"})

    # Keep the sampled times if there is room for them, and fill up from the trends' grid.
    n_points = _n_points(study)
    sampled = _evenly_spaced(np.array(list(study.labels)), n_points)
    between = _evenly_spaced(np.unique(trends["time"]), n_points - len(study.labels) + 2)
    is_last = trends["time"] == trends.groupby("group")["time"].transform("max")
    table = trends[trends["time"].isin([*sampled, *between]) | is_last].merge(means, how="left")

    colors = lineage_colors(study.adata, groupby, study.key)
    columns = ["mean", *band, "observed"]
    # A group's rows are sorted by gene, and then by time.
    curves = {
        group: (rows["time"].unique(), rows[columns].to_numpy(float).reshape(len(genes), -1))
        for group, rows in table.groupby("group", sort=False)
    }
    return {
        "unit": trends.attrs["unit"],
        "band": "95% interval, from replicates" if has_replicates else "middle 80% of cells",
        "groups": [
            {
                "name": group,
                "color": to_hex(colors[group]),
                "doubts": doubts.xs(group, level="group")[genes].tolist(),
            }
            for group in curves
        ],
        "trends": _packed(curves, columns, "<u2"),
    }


def _means(table: pd.DataFrame, genes: pd.Index, most_times: int) -> dict[str, Any]:
    """Pack some genes' means in each lineage or condition, at up to `most_times` sampled times."""
    curves = {}
    for group, rows in table[genes].groupby(level="group", sort=False):
        times = rows.index.get_level_values("time").to_numpy()
        kept = np.isin(times, _evenly_spaced(times, most_times))
        curves[group] = times[kept], rows.to_numpy()[kept].T
    return _packed(curves, ["mean"], "u1")


def _packed(
    curves: dict[Any, tuple[Array, Array]], columns: list[str], dtype: str
) -> dict[str, Any]:
    """Pack each group's times, and its (n_genes, n_times × n_columns) values.

    A group's "values" is an (n_genes, n_times, n_columns) array of codes, in base64. "scales" holds
    a low and a step for each gene. A code stands for low + code × step, and the largest for NaN.
    """
    missing = np.iinfo(dtype).max
    together = np.hstack([values for _, values in curves.values()])
    lows = np.nanmin(together, axis=1, keepdims=True)
    steps = (np.nanmax(together, axis=1, keepdims=True) - lows) / (missing - 1)
    packed = []
    for group, (times, values) in curves.items():
        codes = np.nan_to_num(np.round((values - lows) / (steps + TINY)), nan=missing)
        text = b64encode(codes.astype(dtype).tobytes()).decode()
        packed.append({"name": group, "times": times.tolist(), "values": text})
    return {
        "columns": columns,
        "bytes": np.dtype(dtype).itemsize,
        "scales": b64encode(np.hstack([lows, steps]).astype("<f4").tobytes()).decode(),
        "curves": packed,
    }


def _evenly_spaced(times: Array, n: int) -> Array:
    """Pick `n` of the times, and at least the first and the last. They repeat if there are few."""
    return times[np.linspace(0, len(times) - 1, max(n, 2)).round().astype(int)]
