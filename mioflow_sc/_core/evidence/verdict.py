"""The scores of hidden time points, in words."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .holdout import FLOW, FORECAST, MARGIN

_BASELINES = {
    "previous": "the previous time point",
    "paper_baseline": "the mean of the neighbouring time points",
    "ot": "straight-line transport",
}
_TIE = 0.05
"""Scores this close tie, and so do those within two standard errors of their difference."""


def verdict(scores: pd.DataFrame) -> str:
    """Say how the flow did between the samples, and how its forecast did after them."""
    ahead = scores.get(FORECAST, pd.Series(False, scores.index))
    parts = [(_between, scores[~ahead]), (_of_forecast, scores[ahead])]
    return " ".join(judge(rows) for judge, rows in parts if len(rows))


def _margin(theirs: float, errors: pd.Series) -> float:
    return max(_TIE * abs(theirs), 2 * float(np.linalg.norm(errors)) / len(errors))


def _of_forecast(scores: pd.DataFrame) -> str:
    flow, still = (scores[scores["method"] == method] for method in (FLOW, "previous"))
    ours, theirs = flow["energy"].mean(), still["energy"].mean()
    outcome = "beats" if ours < theirs else "is worse than"
    if abs(ours - theirs) <= _margin(theirs, still[MARGIN]):
        outcome = "ties with"
    return (
        f"By energy distance, the forecast of the last time point {outcome} standing still at the "
        f"previous time point ({ours:.3g} against {theirs:.3g})."
    )


def _between(scores: pd.DataFrame) -> str:
    """Judge by the energy distance, which unlike W1 gains nothing from a shrunken cloud.

    A second sentence names the baselines that W1 ranks the other way round.
    """
    columns = ["energy", "w1", MARGIN]
    table = scores.pivot(index=["time", "condition"], columns="method", values=columns)
    beaten: list[str] = []
    tied: list[str] = []
    ahead: list[str] = []
    contrary: list[str] = []
    for method in (method for method in _BASELINES if method in table["energy"]):
        rows = table.dropna(subset=[("energy", method)])
        ours, theirs = rows["energy"][[FLOW, method]].mean()
        margin = _margin(theirs, rows[MARGIN][method])
        kind = tied if abs(ours - theirs) <= margin else beaten if ours < theirs else ahead
        kind.append(f"{_BASELINES[method]} ({ours:.3g} against {theirs:.3g})")
        mine, other = rows["w1"][[FLOW, method]].mean()
        clear = kind is not tied or abs(mine - other) > _TIE * other
        if clear and (mine - other) * (ours - theirs) < 0:
            side = "ahead of" if mine < other else "behind"
            contrary.append(f"is {side} {_BASELINES[method]} ({mine:.3g} against {other:.3g})")
    clauses = [
        f"{verb} {_joined(entries, word)}"
        for verb, entries, word in (
            ("beats" if tied or ahead else "beats all baselines:", beaten, "and"),
            ("ties with", tied, "and"),
            ("does not beat" if beaten or tied else "does not beat any baseline:", ahead, "or"),
        )
        if entries
    ]
    outcome = "; it ".join(clauses)
    words = f"On the hidden time points of this data, by energy distance, the flow {outcome}."
    if contrary:
        words += f" The two distances disagree: by W1 it {_joined(contrary, 'and')}."
    return words


def _joined(parts: list[str], word: str) -> str:
    return f" {word} ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
