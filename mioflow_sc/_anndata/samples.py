"""What some cells of one sample show of how its values were made.

The faults that set samples apart, each found from their profiles.

Running the check, and wording what it found in the user's labels.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from .._transport.design import SHARED
from .._utils.arrays import Array, at_most, indicator
from .._utils.messages import listing
from .columns import text_index
from .expression import FEWEST_GENES, LARGEST_LOG, PANEL, Expression
from .tiles import Weights
from .times import Timeline

_CELLS = (32, 128)
"""Of each sample, this many at least and at most are read."""
_ALL_CELLS = 2048
_BASES = {"e": np.e, "2": 2, "10": 10}
_CONSTANT = 0.01
"""Totals whose logarithms have a smaller interquartile range were made equal."""


@dataclass(frozen=True)
class Profile:
    """Cells × genes of stored values, without any features that are no RNA."""

    values: sparse.csr_array

    @property
    def n_cells(self) -> int:
        return int(self.values.shape[0])

    @property
    def zeros(self) -> float:
        """The share of the values that are 0."""
        return float(1 - self.values.nnz / np.prod(self.values.shape))

    @cached_property
    def kind(self) -> str | None:
        """What the values are, where that is clear."""
        data = self.values.data
        if not len(data) or not np.isfinite(data).all():
            return None
        if (negative := np.count_nonzero(data < 0)) > 0:
            return "scaled values" if negative > len(data) / 4 else None
        if data.max() > LARGEST_LOG or np.array_equal(data, data.round()):
            return "counts"
        return "logarithms" if data.max() < LARGEST_LOG / 2 else None

    def _by_gene(self, data: Array | None) -> Array:
        return np.bincount(self.values.indices, data, self.values.shape[1]) / self.n_cells

    def _by_cell(self, operation: np.ufunc, data: Array) -> Array:
        """Reduce the values of each cell that has any."""
        starts = self.values.indptr
        return np.asarray(operation.reduceat(data, starts[:-1][np.diff(starts) > 0]))

    @cached_property
    def detected(self) -> Array:
        """The share of the cells in which each gene is not 0."""
        return self._by_gene(None)

    @cached_property
    def t_statistics(self) -> Array:
        """The mean of each gene that varies, over its standard error."""
        means, squares = self._by_gene(self.values.data), self._by_gene(self.values.data**2)
        varies = squares - means**2 > 1e-6 * squares
        return np.asarray(means[varies] * (self.n_cells / (squares - means**2)[varies]) ** 0.5)

    @cached_property
    def _unlogged(self) -> Array:
        return np.asarray(np.expm1(self.values.data, dtype=float))

    @property
    def unlogged_means(self) -> Array:
        """Each gene's mean, if the values are natural logarithms."""
        return self._by_gene(self._unlogged)

    def spread(self, base: float = np.e) -> tuple[float, float]:
        """Undo logarithms, and return the cells' median total and the IQR of its logarithm."""
        data = self._unlogged if base == np.e else np.expm1(self.values.data * np.log(base))
        low, middle, high = np.quantile(self._by_cell(np.add, data), [0.25, 0.5, 0.75])
        return float(middle), float(np.log(high / low))

    @cached_property
    def normalisation(self) -> tuple[str, float] | None:
        """The base of the logarithms and the total of each cell, if all have the same total."""
        for name, base in _BASES.items() if self.kind == "logarithms" else ():
            total, spread = self.spread(base)
            if spread < _CONSTANT:
                return name, total
        return None

    @property
    def depth(self) -> float:
        """The cells' median counts. In normalised values, a cell's least value was one count."""
        if self.kind == "counts":
            return float(np.median(self.values.sum(axis=1)))
        if self.kind != "logarithms" or (self.normalisation is None and not self._has_ones):
            return np.nan
        base, total = self.normalisation or ("e", self.spread()[0])
        least = np.median(self._by_cell(np.minimum, self.values.data))
        return float(total / np.expm1(least * np.log(_BASES[base])))

    @property
    def _has_ones(self) -> bool:
        """Whether many genes share a cell's least value, as those with one count do."""
        data, sizes = self.values.data, np.diff(self.values.indptr)
        return bool(np.mean(data == self._by_cell(np.minimum, data).repeat(sizes[sizes > 0])) > 0.1)

    @property
    def nearly_whole(self) -> bool:
        """Whether most values lie just below a whole number, without the ties of logged counts."""
        data, first = self.values.data, self.values[:16].data
        distinct = len(np.unique(first)) > len(first) / 2
        return bool(distinct and np.mean(np.ceil(data) - data < 0.3) > 0.6)


def read_profiles(expression: Expression, samples: list[Array]) -> list[Profile]:
    """Read some cells of each sample. A matrix on disk is passed over once, in tiles."""
    size, rng = int(np.clip(_ALL_CELLS // len(samples), *_CELLS)), np.random.default_rng(0)
    chosen = [at_most(cells, size, rng) for cells in samples]
    cells, matrix = np.sort(np.concatenate(chosen)), expression.matrix
    if sparse.issparse(matrix) or isinstance(matrix, np.ndarray):
        rows = matrix[cells].astype(np.float32)
    else:
        rows = replace(expression, normalize=False).sparse_values(cells)
    rows = sparse.csr_array(rows if expression.rna is None else rows[:, expression.rna])
    rows.eliminate_zeros()
    return [Profile(rows[cells.searchsorted(own)]) for own in chosen]


Namer = Callable[[Array], str]
"""Words the samples of a mask."""

_FEWEST_CELLS = 20
"""A smaller sample is not judged by a mean or a median."""
_FEWEST_GENES = 20
"""That a step in scale must be seen in."""
_STEP = 1.25
"""Samples that were normalised to totals further apart than this are not on one scale."""
_SHIFT, _TOGETHER = 1.5, 0.9
"""Where totals say nothing, so large a shift of this share of the genes is none of biology."""
_SHALLOW = 0.4
"""Share of the depth of the deeper samples. Clean studies go down to 0.44."""
_CENTRED = 1.3
"""The root mean square of the genes' t statistics. Chance gives 1, and a time course far more."""
_WILD = 1.5
"""The IQR of the cells' log totals, with logarithms undone. Real logarithms stay under 1.1."""
_EXPECTED = 20
"""A gene is missed in some samples if this many of their cells should have had it."""
_REJOIN = "Join the raw counts, and then normalise all cells together or let mf.tl.fit do it."


@dataclass(frozen=True)
class Fault:
    """Something that is wrong with the samples of a mask."""

    samples: Array
    label: str
    """A few words, for a table."""
    message: str
    """The cause and the remedy."""


def mixed_kinds(profiles: list[Profile], name: Namer) -> Iterator[Fault]:
    """Find counts beside logarithms, or either beside scaled values."""
    kinds = np.array([own.kind or "" for own in profiles])
    if len(found := [kind for kind in dict.fromkeys(kinds) if kind]) > 1:
        parts = "; ".join(f"{kind} in {name(kinds == kind)}" for kind in found)
        yield Fault(
            kinds != "",
            "values of different kinds",
            f"The samples hold values of different kinds, so they are not on one scale: {parts}. "
            f"Genes will seem to step between them. {_REJOIN}",
        )


def centred(profiles: list[Profile], name: Namer) -> Iterator[Fault]:
    """Find that every sample has a mean of 0 in every gene."""
    judged = _large(profiles) & [own.kind == "scaled values" for own in profiles]
    statistics = [own.t_statistics for own, is_ in zip(profiles, judged, strict=True) if is_]
    at_zero = [len(t) > 1 and np.square(t).mean() ** 0.5 < _CENTRED for t in statistics]
    if len(at_zero) > 1 and sum(at_zero) > 0.8 * len(at_zero):
        yield Fault(
            judged,
            "centred by itself",
            f"Every gene has a mean of about 0 in {name(judged)}. Each sample seems to have been "
            "centred, scaled or made into residuals by itself, which erases all change over time. "
            f"{_REJOIN}",
        )


def different_scales(profiles: list[Profile], name: Namer) -> Iterator[Fault]:
    """Find logarithms of other totals or bases: by the totals, or by a shift of all genes alike."""
    judged = np.array([own.kind == "logarithms" and own.zeros > 0.02 for own in profiles])
    ways = [own.normalisation if is_ else None for own, is_ in zip(profiles, judged, strict=True)]
    if len(known := [way for way in ways if way]) == judged.sum():
        totals = [total for _, total in known]
        if len({base for base, _ in known}) > 1 or max(totals, default=0) > _STEP * min(
            [*totals, np.inf]
        ):
            words = np.array([f"base {way[0]}, total {way[1]:,.0f}" if way else "" for way in ways])
            parts = [f"{own} in {name(words == own)}" for own in dict.fromkeys(words[judged])]
            yield _scale_fault(judged, "; ".join(parts[:6]) + "; ..." * (len(parts) > 6))
        return
    places = np.flatnonzero(judged & _large(profiles))
    usual = np.all([profiles[place].detected >= 0.05 for place in places], axis=0)
    if len(places) < 2 or usual.sum() < _FEWEST_GENES:
        return
    means = np.log([profiles[place].unlogged_means[usual] for place in places])
    shifts = means - means[np.median(means - means[0], axis=1).argmin()]
    raised = np.median(shifts, axis=1) > np.log(_SHIFT)
    raised &= (shifts > 0).mean(axis=1) >= _TOGETHER
    if raised.any():
        higher = np.isin(np.arange(len(profiles)), places[raised])
        factor = np.exp(np.median(shifts[raised]))
        yield _scale_fault(
            judged, f"nearly all genes are {factor:.1f} times as high in {name(higher)}"
        )


def _scale_fault(samples: Array, evidence: str) -> Fault:
    return Fault(
        samples,
        "not on one scale",
        f"The samples were normalised to different totals, or logged to different bases "
        f"({evidence}). Genes will seem to step between them. {_REJOIN}",
    )


def fractional_counts(profiles: list[Profile], name: Namer) -> Iterator[Fault]:
    """Find values that are too small to be taken for counts, and behave as those do."""
    judged = [own for own in profiles if own.kind in ("logarithms", None) and own.zeros > 0.02]
    judged = [own for own in judged if own.values.nnz and own.values.data.min() > 0]
    votes = [own.spread()[1] > _WILD or own.nearly_whole for own in judged]
    if sum(votes) >= len(profiles) / 2:
        yield Fault(
            np.ones(len(profiles), dtype=bool),
            "may be fractional counts",
            "The values are taken as logged, as they are small and not whole. That guess is "
            "doubtful: they vary as counts do after a correction for ambient RNA. Pass "
            "normalize=True if they are counts, or normalize=False if they are logged.",
        )


def shallow(profiles: list[Profile], name: Namer, depths: Array) -> Iterator[Fault]:
    """Find samples with a fraction of the others' `depths`, in which fewer genes are seen."""
    judged = _large(profiles) & np.isfinite(depths)
    if judged.sum() < 2:
        return
    found = np.array([1 - own.zeros for own in profiles])
    usual, seen = (np.quantile(own[judged], 0.75) for own in (depths, found))
    if (low := judged & (depths < _SHALLOW * usual) & (found < 0.95 * seen)).any():
        yield Fault(
            low,
            "shallow",
            f"The depth of {name(low)} is low: about {np.median(depths[low]):,.0f} counts in a "
            f"cell, against {usual:,.0f} in the deeper samples. Logged means fall with depth. "
            "Trends and tests allow for that if they have the counts, as the matrix itself or in "
            "layers['counts'], but the representation does not. To be safe, thin all samples to "
            "one depth with sc.pp.downsample_counts.",
        )


def gaps(profiles: list[Profile]) -> Iterator[tuple[Array, Array]]:
    """Yield masks of samples that seem to lack genes altogether, and of the genes that they may.

    A gene that is switched off is seldom exactly 0 in all cells, so in real samples the genes that
    are nearly absent outnumber those that are absent. After an outer join it is the reverse.
    """
    detected = np.array([own.detected for own in profiles])
    sizes, absent = np.array([own.n_cells for own in profiles]), detected == 0
    least = np.where(absent, 1, detected).min(axis=0)
    stark = (least >= 0.1) & (least * (sizes @ absent) >= _EXPECTED) & ~absent.all(axis=0)
    patterns, counts = np.unique(absent[:, stark].T, axis=0, return_counts=True)
    for lacking in patterns[counts > 1]:
        n_cells, others = sizes[lacking].sum(), detected[~lacking].min(axis=0)
        there = sizes[lacking] @ detected[lacking] / n_cells
        for floor in (0.1, 0.5, 0.9):
            common = others >= max(floor, _EXPECTED / n_cells)
            nearly = np.count_nonzero(common & (there > 0) & (there < others / 5))
            if np.count_nonzero(common & (there == 0)) >= 2 + 2 * nearly:
                usual = detected[~lacking].mean(axis=0)
                yield lacking, (there == 0) & (usual >= max(0.1, _EXPECTED / n_cells))
                break


def _large(profiles: list[Profile]) -> Array:
    return np.array([own.n_cells >= _FEWEST_CELLS for own in profiles])


_NAMED = 6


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


def check_samples(expression: Expression, samples: SampleTable) -> Findings:
    """Compare the samples of a matrix with each other."""
    columns = np.arange(len(expression.var)) if expression.rna is None else expression.rna
    if len(columns) < FEWEST_GENES:
        return Findings()
    profiles, name = read_profiles(expression, samples.cells), samples.name
    found = Findings()
    guessed = expression.normalize is None and not expression.transformed
    if guessed and not expression.is_unlogged:
        found.faults += fractional_counts(profiles, name)
    # Each of these faults makes the measure of the next one meaningless.
    for find in (mixed_kinds, centred, different_scales):
        if not found.faults and not expression.transformed:
            found.faults += find(profiles, name)
    if not found.faults and len(columns) >= PANEL:
        depths = np.array([own.depth for own in profiles])
        if (factors := expression.size_factors) is not None:
            medians = np.array([np.median(factors[cells]) for cells in samples.cells])
            depths = medians * np.median(depths / medians)
        found.faults += shallow(profiles, name, depths)
    for lacking, suspects in gaps(profiles):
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
    squares = expression.sums(Weights(indicator(codes).T.tocsr()), columns)[1][0]
    return list(text_index(expression.var.index[columns[squares == 0]]))


def _unmeasured(lacking: Array, genes: list[str], where: str) -> Fault:
    return Fault(
        lacking,
        "genes not measured",
        f"{len(genes):,} genes are 0 in every cell of {where}, and common in the others: "
        f"{listing(genes)}. An outer join leaves such zeros where a sample lacked a gene, so their "
        "trends are doubted. Join the samples on their common genes, with join='inner'.",
    )
