"""Distances between a weighted prediction and the cells that were observed.

Hide time points, refit, and score the flow and the baselines on them.

The scores of hidden time points, in words.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import product

import numpy as np
import pandas as pd
import torch

from .._mioflow.networks import History
from .._transport.design import Rules, TimeSeries
from .._transport.transport import Growth, find_transport
from .._utils.arrays import Array, at_most, exact_plan, squared_distances
from .._utils.threads import in_threads
from .forecast import Forecast, predicted
from .recipe import Recipe
from .training import train

METRICS = ("w1", "energy", "mmd_gaussian", "mmd_mean", "nn_mean", "nn_quartile")


@dataclass(frozen=True)
class Score:
    """All `METRICS`, and how much each cell adds to the energy distance."""

    metrics: dict[str, float]
    of_predicted: Array
    of_observed: Array


@dataclass(frozen=True)
class Observed:
    """The hidden cells, with all that the scores of several predictions share."""

    points: Array
    scales: Array | None
    """Of the Gaussian kernel exp(−d²/scale), whose MMDs are averaged. By default there is one: the
    median squared distance among the cells."""

    @cached_property
    def _among(self) -> Array:
        return _distances(self.points, self.points)

    @cached_property
    def _scales(self) -> Array:
        if self.scales is not None:
            return self.scales
        return np.array([np.median(self._among) ** 2 or 1.0])

    @cached_property
    def _alike(self) -> float:
        return float(self._gaussian(self._among).mean())

    def _gaussian(self, distances: Array) -> Array:
        squares = np.square(distances)
        return np.asarray(sum(np.exp(squares / -s) for s in self._scales) / len(self._scales))

    def score(self, points: Array, weights: Array) -> Score:
        """Compare a prediction with these cells."""
        weights, n = weights / weights.sum(dtype=float), len(self.points)
        across, within = _distances(points, self.points), _distances(points, points)
        rows, columns, masses = exact_plan(across, weights)
        nearest = across.min(axis=1)
        order = np.argsort(-nearest)
        worst = np.diff(np.minimum(np.cumsum(weights[order]), 0.25), prepend=0)
        reach, apart = across.mean(axis=1), within @ weights / max(1 - weights @ weights, 1e-12)
        among = self._among.sum(axis=1) / max(n - 1, 1)
        values = (
            across[rows, columns] @ masses,
            weights @ (2 * reach - apart) - among.mean(),
            weights @ self._gaussian(within) @ weights
            + self._alike
            - 2 * weights @ self._gaussian(across).mean(axis=1),
            np.square(weights @ points - self.points.mean(axis=0, dtype=float)).sum(),
            weights @ nearest,
            worst @ nearest[order] / 0.25,
        )
        own, theirs = 2 * (reach - apart), 2 * (weights @ across - among)
        return Score(
            dict(zip(METRICS, map(float, values), strict=True)),
            weights * (own - weights @ own),
            (theirs - theirs.mean()) / n,
        )

    def null_variance(self, n_predicted: int) -> float:
        """Return the variance of the energy distance between two samples of like cells."""
        means = self._among.mean(axis=0)
        centred = self._among - means - means[:, None] + means.mean()
        np.fill_diagonal(centred, 0)
        return float(2 * np.square(centred).mean() * (1 / len(means) + 1 / n_predicted) ** 2)


def _distances(a: Array, b: Array) -> Array:
    squares = squared_distances(a.astype(float), b.astype(float))
    if a is b:
        np.fill_diagonal(squares, 0)
    return np.asarray(np.sqrt(squares, out=squares))


FLOW = "mioflow"
FORECAST = "forecast"
"""The column that marks a hidden time after all others of its course."""
MARGIN = "margin"
"""The column with the standard error of a method's energy distance less the flow's."""


@dataclass(frozen=True)
class Holdout:
    """One refit. It holds only arrays and options, so that any worker can run it."""

    hidden: list[float]
    """Times that are no neighbours in any course."""
    time_series: list[TimeSeries]
    conditions: Array
    rules: Rules
    recipe: Recipe
    max_cells: int
    scales: Array | None
    seed: int

    def run(
        self, points: Array, prior: Array | None, device: torch.device
    ) -> list[dict[str, float | int | str]]:
        """Return a row of metrics for each method, and each course that has a hidden time."""
        rng = np.random.default_rng(self.seed)
        time_series = [
            reduce(TimeSeries.without, self.hidden, series) for series in self.time_series
        ]
        growth = Growth(prior, self.recipe.training.growth_penalty) if self.recipe.growth else None
        seen = find_transport(points, time_series, self.conditions, self.rules, growth)
        recipe = self.recipe.sized(seen)
        flow = train(points, seen, recipe, rng=rng, device=device, history=History())
        forecast = Forecast.from_flow(flow, points, time_series) if recipe.forecasts else None
        rows: list[dict[str, float | int | str]] = []
        for time, series in product(self.hidden, self.time_series):
            if time not in series.times:
                continue
            k = int(np.searchsorted(series.times, time))
            before, truth, *after = (
                points[at_most(cells, self.max_cells, rng)] for cells in series.cells[k - 1 : k + 2]
            )
            start = series.times[k - 1]
            origins = (np.full(len(before), start), np.full(len(before), series.condition))
            moved, masses = predicted(flow, forecast, (before, *origins), time, rng)
            share = (time - start) / np.ptp(series.times[k - 1 : k + 2])
            scores = _scores(Observed(truth, self.scales), moved, masses, [before, *after], share)
            labels = {"time": time, "condition": series.condition, FORECAST: not after}
            rows += [{**labels, "method": method, **score} for method, score in scores.items()]
        return rows


def _scores(
    truth: Observed, moved: Array, masses: Array, neighbours: list[Array], share: float
) -> dict[str, dict[str, float]]:
    """Score the flow and the baselines. The hidden time lies this `share` between its neighbours.

    All start from the same cells and are judged on the same, so much of their noise cancels. The
    margin follows from what each of those cells adds to the difference.
    """
    sizes = [len(cells) for cells in (truth.points, *neighbours)]

    def traced(score: Score, *sources: tuple[Array, float]) -> tuple[Array, Array]:
        """Return the metrics, and the part of each hidden cell and then each neighbour's."""
        parts = [np.zeros(size) for size in sizes[1:]]
        for part, (cells, weight) in zip(parts, sources, strict=False):
            if weight:
                np.add.at(part, cells, weight * score.of_predicted)
        return np.array(list(score.metrics.values())), np.concatenate([score.of_observed, *parts])

    def plain(points: Array, weights: Array, side: int) -> tuple[Array, Array]:
        cells = np.arange(len(points))
        return traced(truth.score(points, weights), (cells, 1 - side), (cells, side))

    def straight() -> tuple[Array, Array]:
        i, j, plan = exact_plan(squared_distances(*neighbours))
        between = (1 - share) * neighbours[0][i] + share * neighbours[1][j]
        return traced(truth.score(between, plan), (i, 1 - share), (j, share))

    jobs = {"ot": straight} if len(neighbours) > 1 else {}
    jobs[FLOW] = partial(plain, moved, masses, 0)
    for side, (name, cells) in enumerate(zip(("previous", "next"), neighbours, strict=False)):
        jobs[name] = partial(plain, cells, np.ones(len(cells)), side)
    found = dict(zip(jobs, in_threads(lambda job: job(), jobs.values()), strict=True))
    both = zip(found["previous"], found.pop("next", found["previous"]), strict=True)
    metrics, parts = ((a + b) / 2 for a, b in both)
    found["paper_baseline"] = metrics, parts
    floor = truth.null_variance(len(moved))
    return {
        method: dict(zip(METRICS, found[method][0].tolist(), strict=True))
        | {MARGIN: float(np.sqrt(np.square(found[method][1] - found[FLOW][1]).sum() + floor))}
        for method in (FLOW, "previous", "paper_baseline", "ot")
        if method in found
    }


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
