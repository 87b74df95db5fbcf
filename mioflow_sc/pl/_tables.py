"""What the plots of tables share: their colours, their check, and the note on the units."""

from __future__ import annotations

from typing import Any

import pandas as pd

UP, DOWN, NEITHER = "#c23b35", "#2f6ea8", "0.65"
LEVEL = 0.05
_NOTES = {
    "replicate": "replicates are the units",
    "cell": "cells are the units: these samples only",
    "none": "this design cannot be tested",
}
PREDICTION = "predicted from correlation"


def require(table: Any, columns: list[str], verbs: str) -> None:
    """Refuse a table that none of the `verbs` returned."""
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table):
        raise TypeError(f"This plot draws the table that is returned by mf.tl.{verbs}. Pass that.")
    if table.empty:
        raise ValueError("The table has no rows, so there is nothing to draw.")


def note(table: pd.DataFrame) -> str | None:
    """Say what the units of a table's tests were."""
    return _NOTES.get(table.attrs.get("replication"))
