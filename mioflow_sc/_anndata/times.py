"""The grammar of time labels: from 'Day 00-03' or '24hpf' to a number.

Each cell's time, read from a column of `obs`.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.arrays import Array
from .._utils.messages import NotFoundError, info, listing, suggest, warn
from .columns import MISSING, R_NA, as_text, find_column, shortest
from .slots import from_mudata, obs_column

_UNITS = {
    "seconds": (1, "s sec secs second"),
    "minutes": (60, "min mins minute mpf"),
    "hours": (3600, "h hr hrs hour hpf hpi hpa"),
    "days": (86_400, "d day dpf dpi dpa dpc div"),
    "weeks": (7 * 86_400, "w wk wks week wpi"),
    "months": (30.4375 * 86_400, "mo mos month"),
    "years": (365.25 * 86_400, "y yr yrs year"),
}
_UNIT_OF = {word: unit for unit, (_, words) in _UNITS.items() for word in [unit, *words.split()]}
_BACKWARDS = {"ago", "before", "left", "minus", "pre", "prior", "to", "until"}
_FILLERS = {"t", "tp", "time", "timepoint", "time point", "time_point"}

_NUMBER = r"(?:\d+(?:[.,]\d+)?|\.\d+)"
_WORD = r"[^\W\d_]+"
_LABEL = re.compile(
    rf"""(?P<open>[<>≤≥]=?)?\s*
    (?:(?P<prefix>time[ _]point|{_WORD})(?P<gap>-|\s*-\s+|[\s_.:=]*))?
    (?P<inner_open>[<>≤≥]=?)?\s*
    (?P<low>[-+]?{_NUMBER})
    (?:\s*(?P<low_unit>{_WORD})??\s*(?:-|to)\s*(?P<again>{_WORD})??\s*(?P<high>-?{_NUMBER}))?
    (?:[\s_-]*(?P<suffix>{_WORD}))?\s*(?P<plus>\+)?""",
    re.VERBOSE,
)
_INTERVAL = re.compile(r"[(\[]\s*(-?(?:\d+\.?\d*|\.\d+)),\s+(-?(?:\d+\.?\d*|\.\d+))\s*[)\]]")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([t ]\d\d:\d\d.*)?")
_TIMEDELTA = re.compile(r"-?\d+ days?,? \+?\d+:\d\d:\d\d.*")


class UnreadableError(ValueError):
    """Labels with no reading, or with more than one. The message gives the reason."""


@dataclass(frozen=True)
class _Label:
    low: float
    high: float
    """Equal to `low` for a point in time, and infinite on the open side of a bin."""
    unit: str | None = None
    scheme: str | None = None
    """A word that is no unit, such as the E of E8.5."""
    prefix: str | None = None
    gap: str | None = None
    """What stands between the prefix and the number."""


def read_labels(labels: list[str]) -> tuple[list[float], str]:
    """Return the time of each label, and a note on how they were read."""
    texts = [_tidy(label) for label in labels]
    try:
        if all(map(_ISO_DATE.fullmatch, texts)):
            dates = pd.to_datetime([text.upper() for text in texts], format="ISO8601", utc=True)
            return list((dates - dates.min()) / pd.Timedelta(days=1)), "days since the first date"
        if all(map(_TIMEDELTA.fullmatch, texts)):
            return list(pd.to_timedelta(texts) / pd.Timedelta(days=1)), "in days"
    except (OverflowError, ValueError) as error:
        raise UnreadableError("not all are valid dates or durations") from error

    try:
        parsed = [_parse(text) for text in texts]
    except UnreadableError:
        if (bare := _without_common_words(texts)) == texts:
            raise
        parsed = [_parse(text) for text in bare]
    if len({label.scheme for label in parsed}) > 1:
        raise UnreadableError("they do not all count in the same way")
    signed = _hyphens_are_signs(parsed)
    if signed:
        parsed = [replace(p, low=-p.low, high=-p.high) if p.gap == "-" else p for p in parsed]
    factors, unit = _common_unit(parsed)
    spans = [(p.low * factor, p.high * factor) for p, factor in zip(parsed, factors, strict=True)]
    notes = [f"in {unit}"] if unit else []
    if signed:
        notes.append("a hyphen as a minus sign")
    if any(low != high for low, high in spans):
        notes.append("ranges as their midpoints")
    if not np.isfinite(spans).all():
        notes.append("an open bin as wide as its neighbour")
    return _midpoints(spans), ", ".join(notes)


def _tidy(label: str) -> str:
    plain = unicodedata.normalize("NFKC", label).strip().lower()
    plain = re.sub(r"^([^\W\d_]+)\u2212", r"\1 -", plain)  # A true minus separates nothing.
    return re.sub(r"[\u2010-\u2014\u2212]", "-", plain)


def _without_common_words(texts: list[str]) -> list[str]:
    """Reduce labels such as '9th week post-fertilization stage' to their number and its unit."""
    words = [set(re.findall(_WORD, text)) for text in texts]
    one_number = all(len(re.findall(_NUMBER, text)) == 1 for text in texts)
    if not one_number or any(own & _BACKWARDS for own in words):
        return texts
    common = set.intersection(*words) - _UNIT_OF.keys()
    bare = []
    for text in texts:
        text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
        parts = re.findall(rf"(?<![^\s])-{_NUMBER}|{_NUMBER}|{_WORD}|[<>≤≥+]", text)
        bare.append(" ".join(part for part in parts if part not in common))
    return bare


def _number(text: str) -> float:
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise UnreadableError(f"the comma in {text!r} may mark thousands or decimals")
    return float(text.replace(",", "."))


def _parse(text: str) -> _Label:
    if re.fullmatch(r"[-+]?\d+(\.\d*)?(e[-+]?\d{1,2})?", text):
        return _Label(float(text), float(text))
    if interval := _INTERVAL.fullmatch(text):
        low, high = map(float, interval.groups())
        if high < low:
            raise UnreadableError(f"{text!r} is not a rising range")
        return _Label(low, high)
    match = _LABEL.fullmatch(text)
    if match is None:
        raise UnreadableError(f"{text!r} is not one number or range")
    low = _number(match["low"])
    high = low if match["high"] is None else _number(match["high"])
    if match["high"] is not None and high <= low:
        raise UnreadableError(f"{text!r} is not a rising range")
    side = match["open"] or match["inner_open"] or match["plus"]
    if side:
        low, high = (-np.inf, high) if side[0] in "<≤" else (low, np.inf)
    words = {match[name] for name in ("prefix", "low_unit", "again", "suffix")} - _FILLERS - {None}
    units = {_UNIT_OF[word] for word in words if word in _UNIT_OF}
    schemes = words - _UNIT_OF.keys()
    if len(units) > 1 or len(schemes) > 1:
        raise UnreadableError(f"{text!r} mixes units")
    unit, scheme = next(iter(units), None), next(iter(schemes), None)
    return _Label(low, high, unit, scheme, match["prefix"], match["gap"])


def _hyphens_are_signs(labels: list[_Label]) -> bool:
    """In 'day-2' the hyphen separates if all labels have one. Beside 'day1' it is a minus."""
    marked = [label for label in labels if "-" in (label.gap or "")]
    others = [label for label in labels if "-" not in (label.gap or "")]
    if not others or not any(label.low for label in marked):
        return False
    alike = len({label.prefix for label in labels}) == 1 and not any(label.gap for label in others)
    if alike and all(label.gap == "-" and label.low == label.high > 0 for label in marked):
        return True
    raise UnreadableError("a hyphen may be a separator or a minus sign")


def _common_unit(labels: list[_Label]) -> tuple[list[float], str | None]:
    """Return the factors that bring all labels to the smallest unit among them."""
    units = [unit for unit in _UNITS if any(label.unit == unit for label in labels)]
    if len(units) > 1 and any(label.unit is None and label.high for label in labels):
        raise UnreadableError("they have several units, and some have none")
    if not units:
        return [1.0] * len(labels), None
    smallest = _UNITS[units[0]][0]
    return [_UNITS[label.unit or units[0]][0] / smallest for label in labels], units[0]


def _midpoints(spans: list[tuple[float, float]]) -> list[float]:
    distinct = sorted(set(spans))
    if any(after[0] < before[1] for before, after in pairwise(distinct)):
        raise UnreadableError("their ranges overlap")
    closed = [span for span in distinct if np.isfinite(span).all()]
    if not closed:
        raise UnreadableError("all their bins are open")
    # Beside points in time, which have no width, the gap between the nearest two stands in.
    first = closed[0][1] - closed[0][0] or (closed[:2][-1][0] - closed[0][0]) or 1
    last = closed[-1][1] - closed[-1][0] or (closed[-1][0] - closed[-2:][0][0]) or 1

    def middle(low: float, high: float) -> float:
        if np.isinf(high):
            return low + last / 2
        return high - first / 2 if np.isinf(low) else (low + high) / 2

    return [round(middle(*span), 10) for span in spans]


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
