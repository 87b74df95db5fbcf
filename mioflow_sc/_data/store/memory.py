"""The last few models of descent, so that verbs on one fit do not each build it again.

A model of descent follows from the flow and the cells alone, so it is not stored with the fit.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable

from ..._core.arrays import Array
from ..._core.descent.chain import Descent

_KEPT = 2
_recent: dict[str, Descent] = {}


def remembered(checksum: str, cells: list[Array], build: Callable[[], Descent]) -> Descent:
    """Return the descent of a flow and of all that is known of its cells, building it if needed."""
    key = checksum + hashlib.sha256(b"".join(part.tobytes() for part in cells)).hexdigest()
    _recent[key] = descent = _recent.pop(key, None) or build()
    for old in list(_recent)[:-_KEPT]:
        _recent.pop(old, None)
    return descent
