"""The last few models of descent, so that verbs on one fit do not each build it again.

A model of descent follows from the flow and the cells alone, so it is not stored with the fit.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array
from ..._core.descent.chain import Descent, build_descent
from ..._core.flow.model import Flow
from ..._core.flow.rules import Rules
from ..._core.flow.survey import Survey, survey
from ..._core.snapshots import Course
from ..messages import progress

_KEPT = 2
_recent: dict[str, Descent] = {}


@dataclass(frozen=True)
class Known:
    """All that a model of descent follows from, besides the flow."""

    fingerprints: Array
    times: Array
    conditions: Array
    rules: Rules
    clones: Array | None
    chance: float

    def digest(self) -> str:
        parts = [self.fingerprints, self.times, self.conditions, self.rules.kinds, self.rules.steps]
        parts += [np.array(self.chance, float), *([] if self.clones is None else [self.clones])]
        digest = hashlib.sha256()
        for part in parts:
            digest.update(np.ascontiguousarray(part).data)
        return digest.hexdigest()


def surveyed(points: Array, courses: list[Course], rules: Rules) -> list[Survey]:
    """Survey all courses, with a progress bar."""
    with progress(sum(len(course.times) for course in courses), "gathering cells") as advance:
        return [survey(points, course, rules, advance) for course in courses]


def linked(
    flow: Flow, surveys: list[Survey], conditions: Array, clones: Array | None, chance: float
) -> Descent:
    """Build a model of descent, with a progress bar."""
    with progress(sum(len(each.gates) for each in surveys), "linking times") as advance:
        return build_descent(flow, surveys, conditions, clones, chance, advance)


def remembered(
    checksum: str, flow: Flow, known: Known, surveys: Callable[[], list[Survey]]
) -> Descent:
    """Return the descent of the flow with this checksum, building it if needed."""
    key = checksum + known.digest()
    _recent[key] = descent = _recent.pop(key, None) or linked(
        flow, surveys(), known.conditions, known.clones, known.chance
    )
    for old in list(_recent)[:-_KEPT]:
        _recent.pop(old, None)
    return descent
