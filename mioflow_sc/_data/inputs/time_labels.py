"""The grammar of time labels: from 'Day 00-03' or '24hpf' to a number."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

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
