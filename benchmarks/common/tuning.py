"""Choosing a peer's setting among those that were tried."""

from __future__ import annotations

import pandas as pd

Grid = dict[str, list]
"""The values that are tried for each option. The first is the peer's default."""
Setting = dict[str, float]


def default_setting(tried: Grid) -> Setting:
    return {option: values[0] for option, values in tried.items()}


def best_setting(runs: pd.DataFrame, tried: Grid, score: str) -> Setting:
    """Return the setting with the highest mean score in some runs."""
    means = runs.groupby(list(tried), as_index=False)[score].mean()
    return dict(means.loc[means[score].idxmax(), list(tried)])


def with_setting(runs: pd.DataFrame, setting: Setting) -> pd.DataFrame:
    """Return the runs that had a setting."""
    return runs[(runs[list(setting)] == pd.Series(setting)).all(axis=1)]
