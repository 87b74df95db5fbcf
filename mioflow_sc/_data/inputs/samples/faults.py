"""The faults that set samples apart, each found from their profiles."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...._core.arrays import Array
from .profiles import Profile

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
