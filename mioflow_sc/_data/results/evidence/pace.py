"""Whether one condition runs behind or ahead of another."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ...._core.arrays import Array, chunks
from ...._core.evidence.alignment import align
from ...._core.evidence.contrasts import Contrasts
from ...._core.snapshots import SHARED
from ...inputs.representation import rows_of
from ...store.fit import Fit
from ..descent.lineages import Lineage
from .replication import Replication
from .samples import Layout


def pace(fit: Fit, sides: dict[str, Lineage]) -> pd.DataFrame:
    """Align the first condition's means in the representation to the course of the second's."""
    (name, (group,)), (other, (reference,)) = sides.items()
    if len(reference.times) < 2:
        raise ValueError(
            f"The cells of {other!r} are of one time only, so there is no course to align to. "
            "Pass the whole AnnData, or swap group and reference."
        )
    layout = Layout.of(fit, [reference, group])
    lumps, own = layout.lumps, layout.levels["strand"].to_numpy() == 1
    # In the population, each sample is one lump. Shared cells are no replicate of either side.
    firsts = lumps.firsts[layout.weights.indices]
    parted = layout.samples.members @ (fit.conditions[firsts] != SHARED) > 0
    replication = Replication.of(fit, layout, {name: own & parted, other: ~own & parted})
    replication.announce()
    moments = [_moments(fit, lumps.of_cells == lump) for lump in layout.weights.indices]
    means, covariances = map(np.array, zip(*moments, strict=True))
    places = np.unique(layout.levels["time"], return_inverse=True)[1]
    levels = {"alike": np.arange(len(own)), "series": own, "places": places}
    contrasts = partial(Contrasts, **levels, replicated=replication.holds)
    found = align(replace(layout.samples, means=means), covariances, reference.times, contrasts)
    columns = {"reference_time": found.times, "ci_lower": found.lower, "ci_upper": found.upper}
    columns |= {"delay": group.times - found.times, "beyond": found.beyond}
    table = pd.DataFrame(columns, pd.Index(group.times, name="time"))
    if replication.flaw:
        table[["ci_lower", "ci_upper"]] = np.nan
    table.attrs = replication.attrs
    return table


def _moments(fit: Fit, cells: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of the cells of a mask."""
    points = rows_of(fit.source, np.flatnonzero(cells))
    mean = points.mean(axis=0, dtype=float)
    parts = (points[rows] - mean for rows in chunks(len(points)))
    return mean, np.sum([part.T @ part for part in parts], axis=0) / len(points)
