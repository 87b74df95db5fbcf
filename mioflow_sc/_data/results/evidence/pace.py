"""Whether one condition runs behind or ahead of another."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ...._core.arrays import Array, chunks
from ...._core.evidence.alignment import align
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
    moments = [_moments(fit, lumps.cells(lump)) for lump in layout.weights.indices[:, None]]
    means, covariances = map(np.array, zip(*moments, strict=True))
    samples = replace(layout.samples, means=means, squares=means**2)
    found = align(samples, covariances, reference.times, replicated=replication.holds)
    times = group.times
    first, last = reference.times[[0, -1]]
    # An interval that reaches an end of the reference is open there.
    upper = np.where(found.upper < last, found.upper, np.inf)
    lower = np.where(found.lower > first, found.lower, -np.inf)
    behind = (upper < times) | (found.short & (times >= first))
    ahead = (lower > times) | (found.past & (times <= last))
    # Two courses that start together are at the same time there, which is no bound.
    at_first = (found.times == first) & (times != first)
    columns = {
        "reference_time": found.times,
        "ci_lower": found.lower,
        "ci_upper": found.upper,
        "delay": times - found.times,
        "beyond": (found.times == last) | at_first | found.short,
        "verdict": np.select([behind, ahead], ["behind", "ahead"], "unclear"),
    }
    table = pd.DataFrame(columns, pd.Index(times, name="time"))
    if replication.flaw:
        table = table.assign(ci_lower=np.nan, ci_upper=np.nan, verdict="unclear")
    table.attrs = replication.attrs
    return table


def _moments(fit: Fit, cells: Array) -> tuple[Array, Array]:
    """Return the mean and the covariance of some cells."""
    points = rows_of(fit.source, cells)
    mean = points.mean(axis=0, dtype=float)
    parts = (points[rows] - mean for rows in chunks(len(points)))
    return mean, np.sum([part.T @ part for part in parts], axis=0) / len(points)
