"""Each cell's time, read from a column of numbers or of labels such as 'Day 00-03' or '24hpf'.

Labels are read together, as one may settle the unit or the sign of another. Those with more than
one reading are refused, and never guessed.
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

Time = Any
"""A number in the user's unit, or a label."""

_MOST_TIMES = 500
"""A column with more distinct values is continuous, and holds no time points. A rule of thumb."""
_NO_TIME = {label.lower() for label in MISSING} | {"unknown"}
_TIME_COLUMN = re.compile("time|day|hour|week|stage|age|date|hpf|^t$|^tp$", re.IGNORECASE)
"""The columns that an error suggests."""
_ONTOLOGY_ID = re.compile(r"[A-Za-z]+[:_]\d{7}")
"""Such as HsapDv:0000020."""

_UNITS = {
    "seconds": (1, "s sec secs second"),
    "minutes": (60, "min mins minute mpf"),
    "hours": (3600, "h hr hrs hour hpf hpi hpa"),
    "days": (86_400, "d day dpf dpi dpa dpc div"),
    "weeks": (7 * 86_400, "w wk wks week wpi"),
    "months": (30.4375 * 86_400, "mo mos month"),
    "years": (365.25 * 86_400, "y yr yrs year"),
}
"""Each unit's length in seconds and its other spellings, from the shortest to the longest."""
_SECONDS = {unit: seconds for unit, (seconds, _) in _UNITS.items()}
_UNIT_OF = {word: unit for unit, (_, words) in _UNITS.items() for word in [unit, *words.split()]}
_BACKWARD_WORDS = {"ago", "before", "left", "minus", "pre", "prior", "to", "until"}
"""Beside one of these words, a larger number may be an earlier time."""
_FILLER_WORDS = {"t", "tp", "time", "timepoint", "time point", "time_point"}

_NUMBER = r"(?:\d+(?:[.,]\d+)?|\.\d+)"
_WORD = r"[^\W\d_]+"
_LABEL = re.compile(
    rf"""(?P<open>[<>≤≥]=?)?\s*  # '> day 4'
    (?:(?P<prefix>time[ _]point|{_WORD})(?P<gap>-|\s*-\s+|[\s_.:=]*))?  # 'day_4'
    (?P<inner_open>[<>≤≥]=?)?\s*  # 'day > 4'
    (?P<low>[-+]?{_NUMBER})
    # The rest of a range, as in '2h-4h' or 'day 2 to day 4'.
    (?:\s*(?P<low_unit>{_WORD})??\s*(?:-|to)\s*(?P<again>{_WORD})??\s*(?P<high>-?{_NUMBER}))?
    (?:[\s_-]*(?P<suffix>{_WORD}))?\s*(?P<plus>\+)?  # '4 days+'
    """,
    re.VERBOSE,
)
_INTERVAL = re.compile(r"[(\[]\s*(-?(?:\d+\.?\d*|\.\d+)),\s+(-?(?:\d+\.?\d*|\.\d+))\s*[)\]]")
"""A bin as `pd.cut` writes it, such as '(0, 2]'."""
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([t ]\d\d:\d\d.*)?")
_TIMEDELTA = re.compile(r"-?\d+ days?,? \+?\d+:\d\d:\d\d.*")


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
        places = np.flatnonzero(self.values == time)
        return self.labels[places[0]] if len(places) else f"{time:g}"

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
            *known, new = _parse_labels([*self.labels, text])[0]
        except _UnreadableError:
            pass
        else:
            # The times may differ from this reading in unit or origin, through `times=` or the
            # new label itself. A straight line from one to the other carries it across.
            line = np.polynomial.Polynomial.fit(known, self.values, 1)
            if np.allclose(line(np.array(known)), self.values):
                return float(line(new))
        raise NotFoundError(
            f"Cannot read the time {text!r}. Give a number from {self.values[0]:g} to "
            f"{self.values[-1]:g}, or one of {listing(self.labels)}."
        )


def time_column(adata: AnnData, time_key: str) -> pd.Series:
    """Return the column, or name those that may be meant."""
    if (stored_name := find_column(adata, time_key)) is not None:
        return obs_column(adata, stored_name)
    likely = [name for name in adata.obs.columns if _TIME_COLUMN.search(str(name))]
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
    # Beyond ten time points, each needs two cells on average.
    most_times = max(10, min((codes >= 0).sum() / 2, _MOST_TIMES))
    if len(uniques) > most_times:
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
    _refuse_ontology_ids(adata, time_key, unread)
    note = "as given"
    if unread:
        values, note = _read_remaining(unread, column, where, none_given=not known)
        known |= dict(zip(unread, values, strict=True))
        _warn_of_order(column, known, where)

    # The last entry is the one that a missing value, with its code of −1, picks.
    cell_times = np.array([*(known.get(label, np.nan) for label in labels), np.nan])[codes]
    if np.isinf(cell_times).any():
        raise ValueError(f"{where} holds infinite times. Correct them, or set them to NaN.")
    if missing := int(np.isnan(cell_times).sum()):
        warn(f"{missing} cells have no time in {where}. They sit out, and their results are NaN.")
    order = sorted((value, label) for label, value in known.items() if not np.isnan(value))
    reading = ", ".join(f"{label!r} = {value:g}" for value, label in order)
    info(f"    read {where}{f' ({note})' if note else ''}: {reading}")
    timeline = Timeline([label for _, label in order], np.array([value for value, _ in order]))
    return cell_times, timeline


def _refuse_ontology_ids(adata: AnnData, time_key: str, labels: Iterable[str]) -> None:
    """Refuse ids, which would be read as a word and a number."""
    ids = list(filter(_ONTOLOGY_ID.fullmatch, labels))
    if not ids:
        return
    in_words = time_key.removesuffix("_ontology_term_id")
    hint = f", {in_words!r}" if in_words != time_key and find_column(adata, in_words) else ""
    raise ValueError(
        f"adata.obs[{time_key!r}] holds ids of an ontology ({listing(ids, 3)}), whose numbers are "
        f"no times. Pass the column that has the stages in words{hint}, or give each id its time "
        "with times=."
    )


def times_on(timeline: Timeline, adata: AnnData, time_key: str) -> Array:
    """Return the times of other cells in a fit's unit, and NaN where they have none."""

    def time_of(value: Any) -> float:
        label = _text(value)
        if label.lower() in _NO_TIME:
            return np.nan
        # `times=` may have mapped a number to another, so a known label goes before its value.
        return timeline.resolve(label if label in timeline.labels else value)

    codes, uniques = pd.factorize(time_column(adata, time_key))
    try:
        times = [time_of(value) for value in uniques]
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
    # Labels of which all cells sat out must sit out again.
    return {_text(value): np.nan for value in column[~timed].dropna().unique()} | known


def _text(value: Any) -> str:
    """Return a value's label, which is the same for 2, 2.0 and '2.0', and in single precision."""
    if isinstance(value, float | np.floating):
        return str(R_NA) if value == R_NA else str(shortest(float(value))).removesuffix(".0")
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    text = as_text(value).strip()
    if re.fullmatch(r"-?\d+\.\d{9,}", text):  # Perhaps single precision, written out in full.
        return _text(float(text))
    return re.sub(r"^(-?\d+)\.0+$", r"\1", text)


def _by_number(labels: Iterable[str]) -> list[str]:
    """Sort labels so that 'day 9' comes before 'day 10'."""
    from natsort import natsorted, ns

    return list(natsorted(labels, alg=ns.FLOAT | ns.NOEXP | ns.IGNORECASE))


def _ordered_labels(column: pd.Series) -> list[str]:
    """Return the labels of an ordered categorical column in their order, and none for any other."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return list(map(_text, column.cat.categories))
    return []


def _warn_of_order(column: pd.Series, times: dict[str, float], where: str) -> None:
    labels = [label for label in _ordered_labels(column) if label in times]
    if (np.diff([times[label] for label in labels]) < 0).any():
        warn(
            f"{where} is ordered {listing(labels, 40)}, but its numbers give "
            f"{listing(sorted(labels, key=times.__getitem__), 40)}. The numbers are used. If they "
            "are not the times, as on a clock that starts again, pass times=."
        )


def _given_times(times: Mapping[Any, float] | None) -> dict[str, float]:
    if times is None:
        return {}
    try:
        return {_text(label): float(time) for label, time in times.items()}
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            "times= must map labels to numbers, for example times={'early': 0, 'late': 2}."
        ) from error


def _read_remaining(
    unread: dict[str, Any], column: pd.Series, where: str, *, none_given: bool
) -> tuple[list[float], str]:
    """Return the times of the labels that `times=` did not name, and a note on their reading."""
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in unread.values()):
        # A whole number can be too large for a float, and its text is then infinite.
        return list(map(float, unread)), ""
    ordered = _ordered_labels(column)
    labels = [label for label in ordered or _by_number(unread) if label in unread]
    if ordered and none_given and not re.search(r"\d", "".join(labels)):
        warn(
            f"{where} has an order but no numbers, so {listing(labels)} are taken as evenly "
            "spaced. Pass times= if they are not."
        )
        return [float(labels.index(label)) for label in unread], "evenly spaced"
    try:
        return _parse_labels(list(unread))
    except _UnreadableError as error:
        example = ", ".join(f"{label!r}: {i}" for i, label in enumerate(labels[:12]))
        raise ValueError(
            f"Cannot order the labels of {where}: {listing(labels)} ({error}).\n"
            f"Give their times, for example times={{{example}}}."
        ) from None


class _UnreadableError(ValueError):
    """Labels with no reading, or with more than one. The message gives the reason."""


@dataclass(frozen=True)
class _Label:
    """One parsed label: a point in time or a range."""

    low: float
    high: float
    """Equal to `low` for a point in time, and infinite on the open side of a bin."""
    unit: str | None = None
    scheme: str | None = None
    """A word that is no unit, such as the E of E8.5."""
    prefix: str | None = None
    gap: str | None = None
    """What stands between the prefix and the number."""


def _parse_labels(labels: list[str]) -> tuple[list[float], str]:
    """Return the time of each label, and a note on how they were read."""
    texts = [_tidy(label) for label in labels]
    try:
        if all(map(_ISO_DATE.fullmatch, texts)):
            dates = pd.to_datetime([text.upper() for text in texts], format="ISO8601", utc=True)
            return list((dates - dates.min()) / pd.Timedelta(days=1)), "days since the first date"
        if all(map(_TIMEDELTA.fullmatch, texts)):
            return list(pd.to_timedelta(texts) / pd.Timedelta(days=1)), "in days"
    except (OverflowError, ValueError) as error:
        raise _UnreadableError("not all are valid dates or durations") from error

    try:
        parsed = [_parse(text) for text in texts]
    except _UnreadableError:
        bare = _without_common_words(texts)
        if bare == texts:
            raise
        parsed = [_parse(text) for text in bare]
    if len({label.scheme for label in parsed}) > 1:  # Such as E18.5 and P0.
        raise _UnreadableError("they do not all count in the same way")
    signed = _hyphens_are_signs(parsed)
    if signed:
        parsed = [
            replace(label, low=-label.low, high=-label.high) if label.gap == "-" else label
            for label in parsed
        ]
    spans, unit = _in_common_unit(parsed)
    notes = [f"in {unit}"] if unit else []
    if signed:
        notes.append("a hyphen as a minus sign")
    if any(low != high for low, high in spans):
        notes.append("ranges as their midpoints")
    if not np.isfinite(spans).all():
        notes.append("an open bin as wide as its neighbour")
    return _midpoints(spans), ", ".join(notes)


def _tidy(label: str) -> str:
    """Return a label in lower case, with plain characters and one kind of dash."""
    plain = unicodedata.normalize("NFKC", label).strip().lower()
    plain = re.sub(r"^([^\W\d_]+)\u2212", r"\1 -", plain)  # A true minus separates nothing.
    return re.sub(r"[\u2010-\u2014\u2212]", "-", plain)


def _without_common_words(texts: list[str]) -> list[str]:
    """Reduce labels such as '9th week post-fertilization stage' to their number and its unit."""
    words = [set(re.findall(_WORD, text)) for text in texts]
    one_number = all(len(re.findall(_NUMBER, text)) == 1 for text in texts)
    if not one_number or set().union(*words) & _BACKWARD_WORDS:
        return texts
    common = set.intersection(*words) - _UNIT_OF.keys()
    bare = []
    for text in texts:
        text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
        # A hyphen is a sign only at the start or after a space.
        tokens = re.findall(rf"(?<![^\s])-{_NUMBER}|{_NUMBER}|{_WORD}|[<>≤≥+]", text)
        bare.append(" ".join(token for token in tokens if token not in common))
    return bare


def _number(text: str) -> float:
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise _UnreadableError(f"the comma in {text!r} may mark thousands or decimals")
    return float(text.replace(",", "."))


def _parse(text: str) -> _Label:
    """Parse one tidied label."""
    if re.fullmatch(r"[-+]?\d+(\.\d*)?(e[-+]?\d{1,2})?", text):
        return _Label(float(text), float(text))
    if interval := _INTERVAL.fullmatch(text):
        low, high = map(float, interval.groups())
        if high < low:
            raise _UnreadableError(f"{text!r} is not a rising range")
        return _Label(low, high)
    match = _LABEL.fullmatch(text)
    if match is None:
        raise _UnreadableError(f"{text!r} is not one number or range")
    low = _number(match["low"])
    high = low if match["high"] is None else _number(match["high"])
    if match["high"] is not None and high <= low:
        raise _UnreadableError(f"{text!r} is not a rising range")
    if side := match["open"] or match["inner_open"] or match["plus"]:
        if side[0] in "<≤":
            low = -np.inf
        else:
            high = np.inf
    words = {match[name] for name in ("prefix", "low_unit", "again", "suffix") if match[name]}
    words -= _FILLER_WORDS
    units = {_UNIT_OF[word] for word in words if word in _UNIT_OF}
    schemes = words - _UNIT_OF.keys()
    if len(units) > 1 or len(schemes) > 1:
        raise _UnreadableError(f"{text!r} mixes units")
    unit = next(iter(units), None)
    scheme = next(iter(schemes), None)
    return _Label(low, high, unit, scheme, match["prefix"], match["gap"])


def _hyphens_are_signs(labels: list[_Label]) -> bool:
    """Whether the hyphen in a label such as 'day-2' is a minus sign.

    It is a separator if all labels have one, and a sign beside a label such as 'day1'.
    """
    marked = [label for label in labels if "-" in (label.gap or "")]
    others = [label for label in labels if "-" not in (label.gap or "")]
    if not others or not any(label.low for label in marked):
        return False
    alike = len({label.prefix for label in labels}) == 1 and not any(label.gap for label in others)
    if alike and all(label.gap == "-" and label.low == label.high > 0 for label in marked):
        return True
    raise _UnreadableError("a hyphen may be a separator or a minus sign")


def _in_common_unit(labels: list[_Label]) -> tuple[list[tuple[float, float]], str | None]:
    """Return each label's low and high end in the shortest unit among them, and that unit."""
    units = [unit for unit in _UNITS if any(label.unit == unit for label in labels)]
    # A bare 0 is the same in every unit.
    if len(units) > 1 and any(label.unit is None and label.high for label in labels):
        raise _UnreadableError("they have several units, and some have none")
    spans = []
    for label in labels:
        factor = _SECONDS[label.unit] / _SECONDS[units[0]] if label.unit else 1.0
        spans.append((label.low * factor, label.high * factor))
    return spans, units[0] if units else None


def _midpoints(spans: list[tuple[float, float]]) -> list[float]:
    """Return the middle of each range. An open bin is taken to be as wide as its neighbour."""
    distinct = sorted(set(spans))
    if any(after[0] < before[1] for before, after in pairwise(distinct)):
        raise _UnreadableError("their ranges overlap")
    closed = [span for span in distinct if np.isfinite(span).all()]
    if not closed:
        raise _UnreadableError("all their bins are open")
    # Beside points in time, which have no width, the gap between the nearest two stands in.
    widths = [high - low for low, high in closed]
    gaps = [after[0] - before[0] for before, after in pairwise(closed)] or [0]
    first_width = widths[0] or gaps[0] or 1
    last_width = widths[-1] or gaps[-1] or 1

    def middle(low: float, high: float) -> float:
        if np.isinf(high):
            return low + last_width / 2
        return high - first_width / 2 if np.isinf(low) else (low + high) / 2

    # Rounding makes one time of two spellings that differ only by a conversion of units.
    return [round(middle(low, high), 10) for low, high in spans]
