"""Checking whether the samples of a study were sequenced and processed alike.

A sample is the cells of one time, condition and replicate. A few cells of each are read into a
`Profile`, and the profiles are compared. A difference found here would pass for change over time.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse

from .._transport.design import SHARED
from .._utils.arrays import Array, at_most, indicator
from .._utils.messages import listing
from .columns import text_index
from .expression import FEWEST_GENES, LARGEST_LOG, LEAST_ZEROS, PANEL_GENES, Expression
from .sums import Weights
from .times import Timeline

_PROFILED_CELLS = 2048
"""About so many cells are read from all samples together. Bounds the time."""
_PROFILED_PER_SAMPLE = (32, 128)
"""The least and the most cells that are read from one sample, if it has them. It bounds the
time."""
_LOG_BASES = {"e": np.e, "2": 2, "10": 10}
_MOST_SAMPLES_NAMED = 6
"""Keeps a message short."""

# The thresholds of the faults. Those that give no measurement are rules of thumb.
_FEWEST_CELLS_TO_JUDGE = 20
"""A smaller sample is not judged by a mean or a median."""
_FEWEST_GENES_IN_SHIFT = 20
"""A shift of all genes must be seen in at least so many."""
_EQUAL_TOTALS_IQR = 0.01
"""Totals whose logarithms have a smaller interquartile range were made equal."""
_TOTALS_RATIO = 1.25
"""Samples that were normalised to totals further apart than this are not on one scale."""
_SHIFT_RATIO = 1.5
"""A larger rise of the median gene is not biology, if nearly all genes rise with it."""
_SHIFTED_SHARE = 0.9
"""The share of the genes that counts as nearly all."""
_SHALLOW_SHARE = 0.4
"""Share of the depth of the deeper samples. Clean studies go down to 0.44."""
_CENTRED_RMS = 1.3
"""The root mean square of the genes' t statistics. Chance gives 1, and a time course far more."""
_UNLOGGED_IQR = 1.5
"""The IQR of the cells' log totals, with logarithms undone. Real logarithms stay under 1.1."""
_EXPECTED_DETECTIONS = 20
"""A gene is missed in some samples if this many of their cells should have had it."""
_COMMON_SHARE = 0.1
"""A gene is common if it is detected in this share of a sample's cells."""

_REJOIN = "Join the raw counts, and then normalise all cells together or let mf.tl.fit do it."


@dataclass(frozen=True)
class SampleTable:
    """The cells of each time, condition and replicate."""

    table: pd.DataFrame
    """`time`, `label`, the `condition` and `replicate` if there are any, and `n_cells`."""
    cells: list[Array]

    @classmethod
    def from_labels(
        cls,
        times: Array,
        timeline: Timeline,
        conditions: Array,
        condition_names: list[str],
        replicates: pd.Categorical | None,
    ) -> SampleTable:
        """Group the cells that have a time, in the order of time, condition and replicate."""
        timed = np.flatnonzero(~np.isnan(times))
        replicate_codes = np.zeros(len(times), int) if replicates is None else replicates.codes
        codes = (
            timeline.times.searchsorted(times[timed]),
            conditions[timed] - SHARED,  # Makes them start at 0.
            replicate_codes[timed],
        )
        flat = np.ravel_multi_index(codes, [int(column.max()) + 1 for column in codes])
        flat = flat.astype(np.min_scalar_type(flat.max()))  # Small integers sort in linear time.
        order = flat.argsort(kind="stable")
        cells = np.split(timed[order], np.flatnonzero(np.diff(flat[order])) + 1)
        firsts = [sample[0] for sample in cells]
        table = pd.DataFrame({"time": times[firsts]})
        table["label"] = list(map(timeline.label, table["time"]))
        if condition_names:
            table["condition"] = pd.Categorical.from_codes(conditions[firsts], condition_names)
        if replicates is not None:
            table["replicate"] = np.asarray(replicates[firsts], dtype=object)
        return cls(table.assign(n_cells=list(map(len, cells))), cells)

    def name(self, chosen: Array) -> str:
        """Name the samples of a mask, by a single column if that tells them from the rest."""
        labels = self.table.drop(columns=["time", "n_cells"]).astype(object)
        if chosen.all():
            return "all samples"
        for column, values in labels.items():
            if values[chosen].notna().all() and not values[~chosen].isin(values[chosen]).any():
                what = "time" if column == "label" else column
                named = listing(values[chosen].unique(), _MOST_SAMPLES_NAMED)
                return f"the samples of {what} {named}"
        rows = (", ".join(row.dropna()) for _, row in labels[chosen].iterrows())
        return f"the samples {listing(rows, _MOST_SAMPLES_NAMED)}"


@dataclass(frozen=True)
class Fault:
    """Something that is wrong with the samples of a mask."""

    samples: Array
    label: str
    """A few words, for a table."""
    message: str
    """The cause and the remedy."""


@dataclass(frozen=True)
class Findings:
    """What the check found in one matrix."""

    faults: list[Fault]
    unmeasured: list[str]
    """The genes that some samples seem not to have measured."""


def check_samples(expression: Expression, samples: SampleTable) -> Findings:
    """Compare the samples of a matrix with each other."""
    columns = np.arange(len(expression.var)) if expression.rna is None else expression.rna
    if len(columns) < FEWEST_GENES:
        return Findings([], [])
    profiles = read_profiles(expression, samples.cells)
    fault = _fault_of_scale(expression, profiles, samples)
    if fault is None and len(columns) >= PANEL_GENES:
        fault = _shallow(expression, profiles, samples)
    faults = [fault] if fault else []

    unmeasured: list[str] = []
    for lacking, suspects in _absent_genes(profiles):
        # The profiles hold only some cells, so the suspects are confirmed in all.
        cells = np.concatenate(list(compress(samples.cells, lacking)))
        genes = _all_zero(expression, cells, columns[suspects])
        genes = [gene for gene in genes if gene not in unmeasured]
        if len(genes) > 1:
            unmeasured += genes
            faults.append(_unmeasured(lacking, genes, samples.name(lacking)))
    faults = [replace(fault, message=f"In {expression.name}: {fault.message}") for fault in faults]
    return Findings(faults, unmeasured)


@dataclass(frozen=True)
class Profile:
    """Some cells of one sample, and what they show of how its values were made."""

    values: sparse.csr_array
    """(n_cells, n_genes) as they are stored, without explicit zeros or features that are no RNA."""

    @property
    def n_cells(self) -> int:
        return int(self.values.shape[0])

    @property
    def zeros(self) -> float:
        """The share of the values that are 0."""
        return float(1 - self.values.nnz / np.prod(self.values.shape))

    @cached_property
    def kind(self) -> str | None:
        """Whether these are "counts", "logarithms" or "scaled values". None if it is unclear."""
        data = self.values.data
        if not len(data) or not np.isfinite(data).all():
            return None
        if n_negative := np.count_nonzero(data < 0):
            return "scaled values" if n_negative > len(data) / 4 else None
        if data.max() > LARGEST_LOG or np.array_equal(data, data.round()):
            return "counts"
        return "logarithms" if data.max() < LARGEST_LOG / 2 else None

    def _gene_means(self, data: Array | None) -> Array:
        """Average `data`, which has an entry for each stored value, over all cells."""
        return np.bincount(self.values.indices, data, self.values.shape[1]) / self.n_cells

    def _by_cell(self, operation: np.ufunc, data: Array) -> Array:
        """Reduce the values of each cell that has any."""
        starts = self.values.indptr
        return np.asarray(operation.reduceat(data, starts[:-1][np.diff(starts) > 0]))

    @cached_property
    def detected(self) -> Array:
        """The share of the cells in which each gene is not 0."""
        return self._gene_means(None)

    @cached_property
    def t_statistics(self) -> Array:
        """The mean of each gene that varies, over its standard error."""
        means = self._gene_means(self.values.data)
        squares = self._gene_means(self.values.data**2)
        variances = squares - means**2
        varies = variances > 1e-6 * squares
        return np.asarray(means[varies] * (self.n_cells / variances[varies]) ** 0.5)

    @cached_property
    def _unlogged(self) -> Array:
        return np.asarray(np.expm1(self.values.data, dtype=float))

    @property
    def unlogged_means(self) -> Array:
        """Each gene's mean, if the values are natural logarithms."""
        return self._gene_means(self._unlogged)

    def unlogged_totals(self, base: float = np.e) -> tuple[float, float]:
        """Undo logarithms, and return the cells' median total and the IQR of its logarithm."""
        data = self._unlogged if base == np.e else np.expm1(self.values.data * np.log(base))
        low, middle, high = np.quantile(self._by_cell(np.add, data), [0.25, 0.5, 0.75])
        return float(middle), float(np.log(high / low))

    @cached_property
    def normalisation(self) -> tuple[str, float] | None:
        """The base of the logarithms and the total of each cell, if all have the same total."""
        if self.kind != "logarithms":
            return None
        for name, base in _LOG_BASES.items():
            total, spread = self.unlogged_totals(base)
            if spread < _EQUAL_TOTALS_IQR:
                return name, total
        return None

    @property
    def depth(self) -> float:
        """The cells' median counts, or NaN if they cannot be told."""
        if self.kind == "counts":
            return float(np.median(self.values.sum(axis=1)))
        if self.kind != "logarithms" or (self.normalisation is None and not self._has_ones):
            return np.nan
        base, total = self.normalisation or ("e", self.unlogged_totals()[0])
        # A cell's least value was one count, so its total over that value is its depth.
        least = np.median(self._by_cell(np.minimum, self.values.data))
        return float(total / np.expm1(least * np.log(_LOG_BASES[base])))

    @property
    def _has_ones(self) -> bool:
        """Whether many genes share a cell's least value, as those with one count do."""
        data = self.values.data
        sizes = np.diff(self.values.indptr)
        least = self._by_cell(np.minimum, data).repeat(sizes[sizes > 0])
        return bool(np.mean(data == least) > 0.1)

    @property
    def like_fractional_counts(self) -> bool:
        """Whether values that pass for logarithms look like counts less their ambient RNA."""
        data = self.values.data
        sparse_and_positive = self.zeros > LEAST_ZEROS and len(data) and data.min() > 0
        if self.kind not in ("logarithms", None) or not sparse_and_positive:
            return False
        # Undoing logarithms that were never taken drives the cells' totals far apart.
        if self.unlogged_totals()[1] > _UNLOGGED_IQR:
            return True
        # Or most values lie just below a whole number, without the ties of logged counts.
        first = self.values[:16].data
        few_ties = len(np.unique(first)) > len(first) / 2
        return bool(few_ties and np.mean(np.ceil(data) - data < 0.3) > 0.6)


def read_profiles(expression: Expression, samples: list[Array]) -> list[Profile]:
    """Read some cells of each sample. A matrix on disk is passed over once, in tiles."""
    size = int(np.clip(_PROFILED_CELLS // len(samples), *_PROFILED_PER_SAMPLE))
    rng = np.random.default_rng(0)
    chosen = [at_most(cells, size, rng) for cells in samples]
    cells = np.sort(np.concatenate(chosen))
    matrix = expression.matrix
    if sparse.issparse(matrix) or isinstance(matrix, np.ndarray):
        rows = matrix[cells].astype(np.float32)
    else:
        rows = replace(expression, normalize=False).sparse_values(cells)
    rows = sparse.csr_array(rows if expression.rna is None else rows[:, expression.rna])
    rows.eliminate_zeros()
    return [Profile(rows[cells.searchsorted(sample)]) for sample in chosen]


def _fault_of_scale(
    expression: Expression, profiles: list[Profile], samples: SampleTable
) -> Fault | None:
    """Return the first fault in how the values were normalised, logged or scaled."""
    if expression.transformed:  # Our own recipe treated all samples alike.
        return None
    guessed_logged = expression.normalize is None and not expression.is_unlogged
    # Each of these faults makes the measure of the next one meaningless.
    return (
        (_fractional_counts(profiles) if guessed_logged else None)
        or _mixed_kinds(profiles, samples)
        or _centred(profiles, samples)
        or _different_scales(profiles, samples)
    )


def _fractional_counts(profiles: list[Profile]) -> Fault | None:
    """Find values that are too small to be taken for counts, and behave as those do."""
    n_like_counts = sum(profile.like_fractional_counts for profile in profiles)
    if n_like_counts < len(profiles) / 2:
        return None
    return Fault(
        np.ones(len(profiles), dtype=bool),
        "may be fractional counts",
        "The values are taken as logged, as they are small and not whole. That guess is "
        "doubtful: they vary as counts do after a correction for ambient RNA. Pass "
        "normalize=True if they are counts, or normalize=False if they are logged.",
    )


def _mixed_kinds(profiles: list[Profile], samples: SampleTable) -> Fault | None:
    """Find counts beside logarithms, or either beside scaled values."""
    kinds = np.array([profile.kind or "" for profile in profiles])
    distinct = [kind for kind in dict.fromkeys(kinds) if kind]
    if len(distinct) < 2:
        return None
    evidence = "; ".join(f"{kind} in {samples.name(kinds == kind)}" for kind in distinct)
    return Fault(
        kinds != "",
        "values of different kinds",
        f"The samples hold values of different kinds, so they are not on one scale: {evidence}. "
        f"Genes will seem to step between them. {_REJOIN}",
    )


def _centred(profiles: list[Profile], samples: SampleTable) -> Fault | None:
    """Find that nearly every sample has a mean of 0 in every gene."""
    judged = _large(profiles) & [profile.kind == "scaled values" for profile in profiles]
    statistics = [profile.t_statistics for profile in compress(profiles, judged)]
    at_zero = [len(t) > 1 and np.square(t).mean() ** 0.5 < _CENTRED_RMS for t in statistics]
    if len(at_zero) < 2 or sum(at_zero) <= 0.8 * len(at_zero):
        return None
    return Fault(
        judged,
        "centred by itself",
        f"Every gene has a mean of about 0 in {samples.name(judged)}. Each sample seems to have "
        "been centred, scaled or made into residuals by itself, which erases all change over time. "
        f"{_REJOIN}",
    )


def _different_scales(profiles: list[Profile], samples: SampleTable) -> Fault | None:
    """Find logarithms of different totals, or to different bases."""
    judged = np.array(
        [profile.kind == "logarithms" and profile.zeros > LEAST_ZEROS for profile in profiles]
    )
    if all(profile.normalisation for profile in compress(profiles, judged)):
        evidence = _unequal_totals(profiles, judged, samples)
    else:  # The totals say nothing, as when genes were dropped after normalising.
        evidence = _shift_of_all_genes(profiles, judged, samples)
    if evidence is None:
        return None
    return Fault(
        judged,
        "not on one scale",
        f"The samples were normalised to different totals, or logged to different bases "
        f"({evidence}). Genes will seem to step between them. {_REJOIN}",
    )


def _unequal_totals(profiles: list[Profile], judged: Array, samples: SampleTable) -> str | None:
    """Describe the bases and totals of the `judged` samples, if they differ."""
    bases = set()
    totals = []
    words = np.full(len(profiles), "", dtype=object)
    for place, profile in enumerate(profiles):
        if judged[place] and profile.normalisation:
            base, total = profile.normalisation
            bases.add(base)
            totals.append(total)
            words[place] = f"base {base}, total {total:,.0f}"
    if not totals or (len(bases) == 1 and max(totals) <= _TOTALS_RATIO * min(totals)):
        return None
    evidence = [f"{way} in {samples.name(words == way)}" for way in dict.fromkeys(words[judged])]
    more = "; ..." if len(evidence) > _MOST_SAMPLES_NAMED else ""
    return "; ".join(evidence[:_MOST_SAMPLES_NAMED]) + more


def _shift_of_all_genes(profiles: list[Profile], judged: Array, samples: SampleTable) -> str | None:
    """Describe the `judged` samples in which nearly all genes are higher than in the lowest."""
    places = np.flatnonzero(judged & _large(profiles))
    expressed = np.all([profiles[place].detected >= 0.05 for place in places], axis=0)
    if len(places) < 2 or expressed.sum() < _FEWEST_GENES_IN_SHIFT:
        return None
    log_means = np.log([profiles[place].unlogged_means[expressed] for place in places])
    lowest = np.median(log_means - log_means[0], axis=1).argmin()
    shifts = log_means - log_means[lowest]
    raised = np.median(shifts, axis=1) > np.log(_SHIFT_RATIO)
    raised &= (shifts > 0).mean(axis=1) >= _SHIFTED_SHARE
    if not raised.any():
        return None
    higher = np.isin(np.arange(len(profiles)), places[raised])
    factor = np.exp(np.median(shifts[raised]))
    return f"nearly all genes are {factor:.1f} times as high in {samples.name(higher)}"


def _shallow(expression: Expression, profiles: list[Profile], samples: SampleTable) -> Fault | None:
    """Find samples with a fraction of the others' depth, in which fewer genes are seen."""
    depths = np.array([profile.depth for profile in profiles])
    if (factors := expression.size_factors) is not None:
        # Size factors cover every cell. The profiles only turn them back into counts.
        medians = np.array([np.median(factors[cells]) for cells in samples.cells])
        depths = medians * np.median(depths / medians)
    judged = _large(profiles) & np.isfinite(depths)
    if judged.sum() < 2:
        return None
    detected = np.array([1 - profile.zeros for profile in profiles])
    usual_depth = np.quantile(depths[judged], 0.75)
    usual_detected = np.quantile(detected[judged], 0.75)
    low = judged & (depths < _SHALLOW_SHARE * usual_depth) & (detected < 0.95 * usual_detected)
    if not low.any():
        return None
    return Fault(
        low,
        "shallow",
        f"The depth of {samples.name(low)} is low: about {np.median(depths[low]):,.0f} counts in a "
        f"cell, against {usual_depth:,.0f} in the deeper samples. Logged means fall with depth. "
        "Trends and tests allow for that if they have the counts, as the matrix itself or in "
        "layers['counts'], but the representation does not. To be safe, thin all samples to "
        "one depth with sc.pp.downsample_counts.",
    )


def _absent_genes(profiles: list[Profile]) -> Iterator[tuple[Array, Array]]:
    """Yield a mask of samples that seem to lack genes altogether, and a mask of those genes.

    A gene that is switched off is seldom exactly 0 in all cells, so in real samples the genes that
    are nearly absent outnumber those that are absent. After an outer join it is the reverse.
    """
    detected = np.array([profile.detected for profile in profiles])  # (n_samples, n_genes)
    sizes = np.array([profile.n_cells for profile in profiles])
    absent = detected == 0
    # The candidates are genes that are absent from some samples and common in all others.
    least = np.where(absent, 1, detected).min(axis=0)
    expected = least * (sizes @ absent)
    candidates = (least >= _COMMON_SHARE) & (expected >= _EXPECTED_DETECTIONS) & ~absent.all(axis=0)
    patterns, n_genes = np.unique(absent[:, candidates].T, axis=0, return_counts=True)
    for lacking in patterns[n_genes > 1]:
        n_cells = sizes[lacking].sum()
        here = sizes[lacking] @ detected[lacking] / n_cells
        elsewhere = detected[~lacking].min(axis=0)
        least_share = _EXPECTED_DETECTIONS / n_cells
        for floor in (_COMMON_SHARE, 0.5, 0.9):
            common = elsewhere >= max(floor, least_share)
            n_absent = np.count_nonzero(common & (here == 0))
            n_nearly_absent = np.count_nonzero(common & (here > 0) & (here < elsewhere / 5))
            if n_absent >= 2 + 2 * n_nearly_absent:
                usual = detected[~lacking].mean(axis=0)
                yield lacking, (here == 0) & (usual >= max(_COMMON_SHARE, least_share))
                break


def _large(profiles: list[Profile]) -> Array:
    return np.array([profile.n_cells >= _FEWEST_CELLS_TO_JUDGE for profile in profiles])


def _all_zero(expression: Expression, cells: Array, columns: Array) -> list[str]:
    """Return the names of the columns that are 0 in every one of some cells."""
    codes = np.full(expression.matrix.shape[0], -1)
    codes[cells] = 0
    _, (squares,), _ = expression.sums(Weights(indicator(codes).T.tocsr()), columns)
    return list(text_index(expression.var.index[columns[squares == 0]]))


def _unmeasured(lacking: Array, genes: list[str], where: str) -> Fault:
    return Fault(
        lacking,
        "genes not measured",
        f"{len(genes):,} genes are 0 in every cell of {where}, and common in the others: "
        f"{listing(genes)}. An outer join leaves such zeros where a sample lacked a gene, so their "
        "trends are doubted. Remove those that were not measured there. If they were, and had no "
        "counts, their trends are right.",
    )
