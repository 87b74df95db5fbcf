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
from ..._core.flow.survey import Survey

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
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()


def remembered(
    checksum: str, flow: Flow, known: Known, surveys: Callable[[], list[Survey]]
) -> Descent:
    """Return the descent of the flow with this checksum, building it if needed."""
    key = checksum + known.digest()
    _recent[key] = descent = _recent.pop(key, None) or build_descent(
        flow, surveys(), known.conditions, known.clones, known.chance
    )
    for old in list(_recent)[:-_KEPT]:
        _recent.pop(old, None)
    return descent
