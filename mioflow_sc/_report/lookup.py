"""The trends that the reader can look up, packed for the page's script."""

from __future__ import annotations

from base64 import b64encode
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex
from numpy.typing import NDArray

from .. import get
from ..pl._colors import lineage_colors
from .blocks import Check, Section, counted, in_words
from .study import Study

_MISSING = 2**16 - 1
"""Values are 16-bit steps from each gene's lowest to its highest, and this one stands for none."""
_FEWEST_CELLS = 5
_MOSTLY = 0.8


@dataclass(frozen=True)
class Lookup:
    """A field for a gene's name, and the data from which its trends are drawn."""

    kind: ClassVar[str] = "lookup"
    data: dict[str, Any]


def lookup(study: Study, genes: list[str]) -> Section:
    """Offer the trends of `genes`, by lineage and by condition."""
    section, ways = Section("trends", "Look up a gene"), {"lineage": study.by_lineage}
    if study.conditions:
        ways["condition"] = study.by_condition
    doubts = {name: get.gene_fit(study.adata, genes, **way)["doubt"] for name, way in ways.items()}
    section.checks.append(_check(doubts["lineage"]))
    section.say(
        f"This page holds the trends of {counted(len(genes), 'gene')}. Type a name, or choose one "
        "in any table. Points are the means of the cells that bear a label. A line rests on those "
        "cells, so meeting the points does not confirm it. A dashed line is doubtful."
    )
    data = {
        "genes": genes,
        "timeKey": study.options["time_key"],
        "ticks": list(study.labels.items()),
        "missing": _MISSING,
        "views": [_view(study, genes, name, way, doubts[name]) for name, way in ways.items()],
    }
    section.blocks.append(Lookup(data))
    return section


def _check(doubts: pd.Series) -> Check:
    sound, thin = doubts == "", doubts.str.contains("few cells")
    words = []
    if thin.any():
        names = in_words(list(doubts.index[thin].unique("group")))
        words.append(f"The trends of {names} are doubtful, as some time has hardly any cells.")
    if not thin.all():
        which = "in the other lineages" if thin.any() else "by lineage"
        words.append(f"The model accounts for {sound[~thin].mean():.0%} of the trends {which}.")
    if not sound.all():
        words.append("Doubtful trends are marked.")
    return Check("Gene trends", "passed" if sound.mean() >= _MOSTLY else "caution", " ".join(words))


def _view(
    study: Study, genes: list[str], name: str, way: dict[str, Any], doubts: pd.Series
) -> dict[str, Any]:
    trends = get.gene_trends(study.adata, genes, **way)
    has_ci = trends.attrs["replication"] == "replicate"
    columns = ["mean", *(("ci_lower", "ci_upper") if has_ci else ("lower", "upper")), "observed"]
    means = get.gene_means(study.adata, genes, groupby=way["groupby"], key=study.key)
    means = means[means["n_cells"] >= _FEWEST_CELLS].rename(columns={"mean": "observed"})
    times = _thinned(np.unique(trends["time"]), np.array(list(study.labels)), study.n_points)
    ends = trends.groupby("group")["time"].transform("max") == trends["time"]
    table = trends[trends["time"].isin(times) | ends].merge(means, how="left")
    by_gene = table.groupby("gene", sort=False)[columns]
    lows, highs = by_gene.min().min(axis=1).to_numpy(), by_gene.max().max(axis=1).to_numpy()
    steps = (highs - lows) / (_MISSING - 1)
    colors, groups = lineage_colors(study.adata, way["groupby"], study.key), []
    for group, rows in table.groupby("group", sort=False):
        values = rows[columns].to_numpy(float).reshape(len(genes), -1)
        packed = np.round((values - lows[:, None]) / (steps[:, None] + 1e-300))
        groups.append(
            {
                "name": group,
                "color": to_hex(colors[group]),
                "times": rows["time"].unique().tolist(),
                "values": b64encode(np.nan_to_num(packed, nan=_MISSING).astype("<u2")).decode(),
                "doubts": doubts.xs(group, level="group")[genes].tolist(),
            }
        )
    return {
        "name": name,
        "unit": trends.attrs["unit"],
        "band": "95% interval, from replicates" if has_ci else "middle 80% of cells",
        "columns": columns,
        "lows": np.nan_to_num(lows).tolist(),
        "steps": np.nan_to_num(steps).tolist(),
        "groups": groups,
    }


def _thinned(grid: NDArray[Any], sampled: NDArray[Any], n: int) -> NDArray[Any]:
    """Return about `n` times of a grid, with the sampled ones among them if those are fewer."""

    def some(times: NDArray[Any], count: int) -> NDArray[Any]:
        return np.asarray(times[np.linspace(0, len(times) - 1, count).round().astype(int)])

    return np.union1d(some(sampled, n), some(grid, max(n - len(sampled) + 2, 2)))
