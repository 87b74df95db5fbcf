"""Each cell's time, read from a column of `obs`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._core.arrays import Array
from ..messages import NotFoundError, info, listing, suggest, warn
from .columns import MISSING, R_NA, as_text, find_column, shortest
from .storage import from_mudata, obs_column
from .time_labels import UnreadableError, read_labels

_NO_TIME = {label.lower() for label in MISSING} | {"unknown"}
_TIME_LIKE = re.compile("time|day|hour|week|stage|age|date|hpf|^t$|^tp$", re.IGNORECASE)
_ONTOLOGY_ID = re.compile(r"[A-Za-z]+[:_]\d{7}")
_MOST_TIMES = 500

Time = Any
"""A number in the user's unit, or a label."""


@dataclass(frozen=True)
class Timeline:
    """The labels that the user wrote and the times that they stand for, in order of time."""

    labels: list[str]
    values: Array

    @property
    def times(self) -> Array:
        return np.unique(self.values)

    def among(self, times: Array) -> Timeline:
        """Return the part that some cells' times still cover."""
        kept = np.flatnonzero(np.isin(self.values, times))
        return Timeline([self.labels[place] for place in kept], self.values[kept])

    def label(self, time: float) -> str:
        """Return the user's name for a sampled time, and the number for any other."""
        found = np.flatnonzero(self.values == time)
        return self.labels[found[0]] if len(found) else f"{time:g}"

    def resolve(self, time: Time) -> float:
        """Turn a number or a label into a time, which is a sampled one if it nearly is."""
        if isinstance(time, Real):
            value = float(time)
        elif (label := _text(time)) in self.labels:
            value = float(self.values[self.labels.index(label)])
        else:
            value = self._read_new(label)
        if not np.isfinite(value):
            raise ValueError(f"time must be a finite number or a label, not {time!r}.")
        nearest = self.values[np.abs(self.values - value).argmin()]
        return float(nearest) if abs(nearest - value) <= 1e-6 * np.ptp(self.values) else value

    def sampled(self, time: Time) -> float:
        """Resolve a time at which cells must have been sampled."""
        value = self.resolve(time)
        if value not in self.values:
            choices = listing(map(self.label, self.times))
            raise ValueError(f"No cells were sampled at {time!r}. Choose from: {choices}.")
        return value

    def _read_new(self, text: str) -> float:
        """Read a label beside the known ones, which tell its unit and its origin."""
        if re.fullmatch(r"-?\d+(\.\d*)?", text):
            return float(text)
        try:
            *known, new = read_labels([*self.labels, text])[0]
        except UnreadableError:
            pass
        else:
            line = np.polynomial.Polynomial.fit(known, self.values, 1)
            if np.allclose(line(np.array(known)), self.values):
                return float(line(new))
        raise NotFoundError(
            f"Cannot read the time {text!r}. Give a number from {self.values[0]:g} to "
            f"{self.values[-1]:g}, or one of {listing(self.labels)}."
        )


def time_column(adata: AnnData, time_key: str) -> pd.Series:
    """Return the column, or name those that may be meant."""
    if (found := find_column(adata, time_key)) is not None:
        return obs_column(adata, found)
    likely = [name for name in adata.obs.columns if _TIME_LIKE.search(str(name))]
    hint = f"Likely columns: {listing(likely)}." if likely else suggest(time_key, adata.obs.columns)
    raise NotFoundError(
        f"adata.obs has no column {time_key!r} to take times from. {hint}{from_mudata(time_key)}"
    )


def read_times(
    adata: AnnData, time_key: str, times: Mapping[Any, float] | None
) -> tuple[Array, Timeline]:
    """Return each cell's time, NaN where it has none, and the labels behind the times."""
    column = time_column(adata, time_key)
    where = f"adata.obs[{time_key!r}]"
    try:
        codes, uniques = pd.factorize(column)
    except (OverflowError, TypeError) as error:
        raise ValueError(f"{where} must hold one number or label for each cell.") from error
    if len(uniques) > max(10, min((codes >= 0).sum() / 2, _MOST_TIMES)):
        raise ValueError(
            f"{where} has {len(uniques):,} different values for {len(column):,} cells, so it holds "
            f"no time points. Make some with mf.pp.bin_time(adata, {time_key!r})."
        )
    given = _given_times(times)
    labels = [_text(value) for value in uniques]
    known = {label: given[label] for label in labels if label in given}
    unread = {
        label: value
        for label, value in zip(labels, uniques, strict=True)
        if label not in known and label.lower() not in _NO_TIME
    }
    if given and not known:
        raise ValueError(
            f"times= names none of the labels of {where}: {listing(_by_number(labels))}."
        )
    if terms := list(filter(_ONTOLOGY_ID.fullmatch, unread)):
        words = time_key.removesuffix("_ontology_term_id")
        is_there = words != time_key and find_column(adata, words)
        raise ValueError(
            f"{where} holds ids of an ontology ({listing(terms, 3)}), whose numbers are no times. "
            f"Pass the column that has the stages in words{f', {words!r}' if is_there else ''}, or "
            "give each id its time with times=."
        )
    note = "as given"
    if unread:
        values, note = _read(unread, column, where, alone=not known)
        known |= dict(zip(unread, values, strict=True))
        _warn_of_order(column, known, where)

    cell_times = np.array([*(known.get(label, np.nan) for label in labels), np.nan])[codes]
    if np.isinf(cell_times).any():
        raise ValueError(f"{where} holds infinite times. Correct them, or set them to NaN.")
    if missing := int(np.isnan(cell_times).sum()):
        warn(f"{missing} cells have no time in {where}. They sit out, and their results are NaN.")
    order = sorted((value, label) for label, value in known.items() if not np.isnan(value))
    reading = ", ".join(f"{label!r} = {value:g}" for value, label in order)
    info(f"    read {where}{f' ({note})' if note else ''}: {reading}")
    return cell_times, Timeline([label for _, label in order], np.array([v for v, _ in order]))


def times_on(timeline: Timeline, adata: AnnData, time_key: str) -> Array:
    """Return the times of other cells in a fit's unit, and NaN where they have none."""
    codes, uniques = pd.factorize(time_column(adata, time_key))
    try:
        times = [
            np.nan
            if (label := _text(value)).lower() in _NO_TIME
            else timeline.resolve(label if label in timeline.labels else value)
            for value in uniques
        ]
    except NotFoundError as error:
        raise NotFoundError(
            f"In query.obs[{time_key!r}]: {error} Or place the cells with use_times=False."
        ) from None
    return np.asarray(np.array([*times, np.nan])[codes])


def earlier_reading(
    adata: AnnData, time_key: str, timeline: Timeline, timed: Array
) -> dict[str, float] | None:
    """Return the `times` that read a column as before, or None if it has new labels."""
    column = time_column(adata, time_key)
    known = dict(zip(map(_text, timeline.labels), timeline.values.tolist(), strict=True))
    if not {_text(value) for value in column[timed].dropna().unique()} <= known.keys():
        return None
    return {_text(value): np.nan for value in column[~timed].dropna().unique()} | known


def _text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return str(R_NA) if value == R_NA else str(shortest(float(value))).removesuffix(".0")
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    text = as_text(value).strip()
    if re.fullmatch(r"-?\d+\.\d{9,}", text):
        return _text(float(text))
    return re.sub(r"^(-?\d+)\.0+$", r"\1", text)


def _by_number(labels: Iterable[str]) -> list[str]:
    """Sort labels so that 'day 9' comes before 'day 10'."""
    from natsort import natsorted, ns

    return list(natsorted(labels, alg=ns.FLOAT | ns.NOEXP | ns.IGNORECASE))


def _warn_of_order(column: pd.Series, times: dict[str, float], where: str) -> None:
    if not (isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered):
        return
    labels = [label for label in map(_text, column.cat.categories) if label in times]
    if (np.diff([times[label] for label in labels]) < 0).any():
        warn(
            f"{where} is ordered {listing(labels, 40)}, but its numbers give "
            f"{listing(sorted(labels, key=times.__getitem__), 40)}. The numbers are used. If they "
            "are not the times, as on a clock that starts again, pass times=."
        )


def _given_times(times: Mapping[Any, float] | None) -> dict[str, float]:
    try:
        return {} if times is None else {_text(k): float(v) for k, v in times.items()}
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            "times= must map labels to numbers, for example times={'early': 0, 'late': 2}."
        ) from error


def _read(
    unread: dict[str, Any], column: pd.Series, where: str, *, alone: bool
) -> tuple[list[float], str]:
    """Read the labels that `times=` left. `alone` says that it named none."""
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in unread.values()):
        # A whole number can be too large for a float, and its text is then infinite.
        return list(map(float, unread)), ""
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    labels = [_text(c) for c in column.cat.categories] if ordered else _by_number(unread)
    labels = [label for label in labels if label in unread]
    if ordered and alone and not re.search(r"\d", "".join(labels)):
        warn(
            f"{where} has an order but no numbers, so {listing(labels)} are taken as evenly "
            "spaced. Pass times= if they are not."
        )
        return [float(labels.index(label)) for label in unread], "evenly spaced"
    try:
        return read_labels(list(unread))
    except UnreadableError as error:
        example = ", ".join(f"{label!r}: {i}" for i, label in enumerate(labels[:12]))
        raise ValueError(
            f"Cannot order the labels of {where}: {listing(labels)} ({error}).\n"
            f"Give their times, for example times={{{example}}}."
        ) from None
