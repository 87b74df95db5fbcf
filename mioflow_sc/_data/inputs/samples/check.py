"""Running the check, and wording what it found in the user's labels."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ...._core.arrays import Array, members
from ...._core.snapshots import SHARED
from ...messages import listing
from ..blend import Weights
from ..columns import text_index
from ..expression import Expression
from ..times import Timeline
from ..units import FEWEST_GENES, PANEL
from . import faults
from .faults import Fault
from .profiles import read_profiles

_NAMED = 6


@dataclass(frozen=True)
class Samples:
    """The cells of each time, condition and replicate."""

    table: pd.DataFrame
    """`time`, `label`, the `condition` and `replicate` if there are any, and `n_cells`."""
    cells: list[Array]

    @classmethod
    def of(
        cls,
        times: Array,
        timeline: Timeline,
        conditions: Array,
        condition_names: list[str],
        replicates: pd.Categorical | None,
    ) -> Samples:
        timed = np.flatnonzero(~np.isnan(times))
        codes = np.zeros(len(times), int) if replicates is None else replicates.codes
        keys = (timeline.times.searchsorted(times[timed]), conditions[timed] - SHARED, codes[timed])
        flat = np.ravel_multi_index(keys, [int(own.max()) + 1 for own in keys])
        flat = flat.astype(np.min_scalar_type(flat.max()))  # Small integers sort in linear time.
        order = flat.argsort(kind="stable")
        cells = np.split(timed[order], np.flatnonzero(np.diff(flat[order])) + 1)
        firsts = [own[0] for own in cells]
        table = pd.DataFrame({"time": times[firsts]})
        table["label"] = list(map(timeline.label, table["time"]))
        if condition_names:
            table["condition"] = pd.Categorical.from_codes(conditions[firsts], condition_names)
        if replicates is not None:
            table["replicate"] = np.asarray(replicates[firsts], dtype=object)
        return cls(table.assign(n_cells=list(map(len, cells))), cells)

    def name(self, chosen: Array) -> str:
        """Word the samples of a mask, by one of their columns if that tells them from the rest."""
        labels = self.table.drop(columns=["time", "n_cells"]).astype(object)
        if chosen.all():
            return "all samples"
        for column, values in labels.items():
            if values[chosen].notna().all() and not values[~chosen].isin(values[chosen]).any():
                kind = "time" if column == "label" else column
                return f"the samples of {kind} {listing(values[chosen].unique(), _NAMED)}"
        rows = (", ".join(row.dropna()) for _, row in labels[chosen].iterrows())
        return f"the samples {listing(rows, _NAMED)}"


@dataclass
class Findings:
    """What the check found in one matrix."""

    faults: list[Fault] = field(default_factory=list)
    unmeasured: list[str] = field(default_factory=list)
    """The genes that some samples seem not to have measured."""


def check_samples(expression: Expression, samples: Samples) -> Findings:
    """Compare the samples of a matrix with each other."""
    columns = np.arange(len(expression.var)) if expression.rna is None else expression.rna
    if len(columns) < FEWEST_GENES:
        return Findings()
    profiles, name = read_profiles(expression, samples.cells), samples.name
    found = Findings()
    guessed = expression.normalize is None and not expression.transformed
    if guessed and not expression.is_unlogged:
        found.faults += faults.fractional_counts(profiles, name)
    # Each of these faults makes the measure of the next one meaningless.
    for find in (faults.mixed_kinds, faults.centred, faults.different_scales):
        if not found.faults and not expression.transformed:
            found.faults += find(profiles, name)
    if not found.faults and len(columns) >= PANEL:
        depths = np.array([own.depth for own in profiles])
        if (factors := expression.size_factors) is not None:
            medians = np.array([np.median(factors[cells]) for cells in samples.cells])
            depths = medians * np.median(depths / medians)
        found.faults += faults.shallow(profiles, name, depths)
    for lacking, suspects in faults.gaps(profiles):
        cells = np.concatenate([samples.cells[place] for place in np.flatnonzero(lacking)])
        genes = _all_zero(expression, cells, columns[suspects])
        if len(new := [gene for gene in genes if gene not in found.unmeasured]) > 1:
            found.unmeasured += new
            found.faults.append(_unmeasured(lacking, new, name(lacking)))
    found.faults = [replace(f, message=f"In {expression.name}: {f.message}") for f in found.faults]
    return found


def _all_zero(expression: Expression, cells: Array, columns: Array) -> list[str]:
    """Return the names of the columns that are 0 in every one of some cells."""
    codes = np.full(expression.matrix.shape[0], -1)
    codes[cells] = 0
    squares = expression.sums(Weights(members(codes).T.tocsr()), columns)[1][0]
    return list(text_index(expression.var.index[columns[squares == 0]]))


def _unmeasured(lacking: Array, genes: list[str], where: str) -> Fault:
    return Fault(
        lacking,
        "genes not measured",
        f"{len(genes):,} genes are 0 in every cell of {where}, and common in the others: "
        f"{listing(genes)}. An outer join leaves such zeros where a sample lacked a gene, so their "
        "trends are doubted. Join the samples on their common genes, with join='inner'.",
    )
