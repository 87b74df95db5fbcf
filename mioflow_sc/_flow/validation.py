"""Hide time points, refit, score the flow and the baselines on them, and word the outcome."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._mioflow.networks import History
from .._transport.design import Rules, TimeSeries
from .._transport.transport import Growth, find_transport
from .._utils.arrays import Array, at_most, exact_plan, squared_distances
from .._utils.threads import in_threads
from .forecast import Forecast, move_points
from .training import FlowOptions, train

METRICS = ("w1", "energy", "mmd_gaussian", "mmd_mean", "nn_mean", "nn_quartile")
FLOW = "mioflow"
FORECAST = "forecast"
"""The column that marks a hidden time after all others of its condition."""
STANDARD_ERROR = "standard_error"
"""The column with the standard error of a method's energy distance less the flow's."""
_BASELINES = {
    "previous": "the previous time point",
    "paper_baseline": "the mean of the neighbouring time points",
    "ot": "straight-line transport",
}
_TIE = 0.05
"""Scores within this share of each other tie, as do those within two standard errors. A rule of
thumb."""


@dataclass(frozen=True)
class Score:
    """All `METRICS`, and each cell's influence on the energy distance."""

    metrics: dict[str, float]
    predicted_influence: Array
    observed_influence: Array


class Observed:
    """The hidden cells, with all that the scores of several predictions share.

    `scales` are those of the Gaussian kernel exp(−d² / scale), whose MMDs are averaged. By default
    there is one: the median squared distance among the cells.
    """

    def __init__(self, points: Array, scales: Array | None) -> None:
        self.points = points
        self._distances = _distances(points, points)
        self._scales = [np.median(self._distances) ** 2 or 1.0] if scales is None else scales
        self._mean_kernel = self._kernel(self._distances).mean()

    def _kernel(self, distances: Array) -> Array:
        squares = np.square(distances)
        total = sum(np.exp(squares / -scale) for scale in self._scales)
        return np.asarray(total) / len(self._scales)

    def score(self, points: Array, weights: Array) -> Score:
        """Compare weighted predicted points x with these cells y.

        The energy distance is 2 E‖x − y‖ − E‖x − x′‖ − E‖y − y′‖, where no point is paired with
        itself. The MMD is E k(x, x′) + E k(y, y′) − 2 E k(x, y).
        """
        weights = weights / weights.sum(dtype=float)
        across = _distances(points, self.points)
        within = _distances(points, points)
        rows, columns, masses = exact_plan(across, weights)
        to_observed = across.mean(axis=1)
        to_predicted = within @ weights / max(1 - weights @ weights, 1e-12)
        among_observed = self._distances.sum(axis=1) / max(len(self.points) - 1, 1)
        gaps = across.min(axis=1)
        order = np.argsort(-gaps)
        worst_quarter = np.diff(np.minimum(np.cumsum(weights[order]), 0.25), prepend=0)
        values = (
            across[rows, columns] @ masses,
            weights @ (2 * to_observed - to_predicted) - among_observed.mean(),
            weights @ self._kernel(within) @ weights
            + self._mean_kernel
            - 2 * weights @ self._kernel(across).mean(axis=1),
            np.square(weights @ points - self.points.mean(axis=0, dtype=float)).sum(),
            weights @ gaps,
            worst_quarter @ gaps[order] / 0.25,
        )
        # The derivatives of the energy distance by each cell's weight.
        by_predicted = 2 * (to_observed - to_predicted)
        by_observed = 2 * (weights @ across - among_observed)
        return Score(
            dict(zip(METRICS, map(float, values), strict=True)),
            weights * (by_predicted - weights @ by_predicted),
            (by_observed - by_observed.mean()) / len(self.points),
        )

    def null_variance(self, n_predicted: int) -> float:
        """Return the variance of the energy distance between two samples of like cells."""
        means = self._distances.mean(axis=0)
        centred = self._distances - means - means[:, None] + means.mean()
        np.fill_diagonal(centred, 0)
        return float(2 * np.square(centred).mean() * (1 / len(means) + 1 / n_predicted) ** 2)


def _distances(a: Array, b: Array) -> Array:
    squares = squared_distances(a.astype(float), b.astype(float))
    if a is b:
        np.fill_diagonal(squares, 0)  # The root would magnify rounding errors.
    return np.sqrt(squares, out=squares)


@dataclass(frozen=True)
class Holdout:
    """One refit. It holds only arrays and options, so that any worker can run it."""

    hidden: list[float]
    """Times that are no neighbours in any condition."""
    time_series: list[TimeSeries]
    conditions: Array
    rules: Rules
    options: FlowOptions
    max_cells: int
    mmd_scales: Array | None
    seed: int

    def run(self, points: Array, prior: Array | None, device: torch.device) -> list[dict[str, Any]]:
        """Return a row of metrics for each method, and each condition that has a hidden time."""
        rng = np.random.default_rng(self.seed)
        training = self.options.training
        seen = [series.without(self.hidden) for series in self.time_series]
        growth = Growth(prior, training.growth_penalty) if self.options.growth else None
        transports = find_transport(points, seen, self.conditions, self.rules, growth)
        options = self.options.scaled(transports)
        flow = train(points, transports, options, rng=rng, device=device, history=History())
        forecast = None if training.as_in_paper else Forecast.from_flow(flow, points, seen)

        rows = []
        for time, series in product(self.hidden, self.time_series):
            if time not in series.times:
                continue
            k = int(np.searchsorted(series.times, time))
            before, truth, *after = (
                points[at_most(cells, self.max_cells, rng)] for cells in series.cells[k - 1 : k + 2]
            )
            starts = np.full(len(before), series.times[k - 1])
            conditions = np.full(len(before), series.condition)
            moved, masses = move_points(flow, forecast, before, starts, conditions, time, rng)
            fraction = (time - starts[0]) / np.ptp(series.times[k - 1 : k + 2])
            observed = Observed(truth, self.mmd_scales)
            scores = _scores(observed, moved, masses, [before, *after], fraction)
            labels = {"time": time, "condition": series.condition, FORECAST: not after}
            rows += [{**labels, "method": method, **score} for method, score in scores.items()]
        return rows


def _scores(
    observed: Observed, moved: Array, masses: Array, sides: list[Array], fraction: float
) -> dict[str, dict[str, float]]:
    """Score the flow and the baselines, a `fraction` of the way between the samples in `sides`.

    All start from the same cells and are judged on the same, so much of their noise cancels. The
    standard error follows from each of those cells' influence on the difference.
    """

    def score(points: Array, weights: Array, *sources: tuple[Array, float]) -> tuple[Array, Array]:
        """Return the metrics, and the influence of each hidden cell and then of each side's.

        `sources` holds, for each side, the cells that the points were made of and their part.
        """
        result = observed.score(points, weights)
        influences = [np.zeros(len(side)) for side in sides]
        for influence, (cells, part) in zip(influences, sources, strict=False):
            if part:
                np.add.at(influence, cells, part * result.predicted_influence)
        metrics = np.array(list(result.metrics.values()))
        return metrics, np.concatenate([result.observed_influence, *influences])

    def from_side(points: Array, weights: Array, side: int) -> tuple[Array, Array]:
        cells = np.arange(len(points))
        return score(points, weights, (cells, 1 - side), (cells, side))

    def straight_lines() -> tuple[Array, Array]:
        i, j, plan = exact_plan(squared_distances(*sides))
        between = (1 - fraction) * sides[0][i] + fraction * sides[1][j]
        return score(between, plan, (i, 1 - fraction), (j, fraction))

    jobs = {"ot": straight_lines} if len(sides) > 1 else {}
    jobs[FLOW] = partial(from_side, moved, masses, 0)
    for side, (name, cells) in enumerate(zip(("previous", "next"), sides, strict=False)):
        jobs[name] = partial(from_side, cells, np.ones(len(cells)), side)
    results = dict(zip(jobs, in_threads(lambda job: job(), jobs.values()), strict=True))
    previous = results["previous"]
    following = results.get("next", previous)
    results["paper_baseline"] = (previous[0] + following[0]) / 2, (previous[1] + following[1]) / 2

    # Influences are a linear approximation, which vanishes when the prediction is right.
    least_variance = observed.null_variance(len(moved))
    scores = {}
    for method in (name for name in (FLOW, *_BASELINES) if name in results):
        metrics, influences = results[method]
        variance = np.square(influences - results[FLOW][1]).sum() + least_variance
        scores[method] = dict(zip(METRICS, metrics.tolist(), strict=True))
        scores[method][STANDARD_ERROR] = float(np.sqrt(variance))
    return scores


def verdict(scores: pd.DataFrame) -> str:
    """Say how the flow did between the samples, and how its forecast did after them."""
    ahead = scores.get(FORECAST, pd.Series(False, scores.index))
    parts = [(_judge_interpolation, scores[~ahead]), (_judge_forecast, scores[ahead])]
    return " ".join(judge(rows) for judge, rows in parts if len(rows))


def _is_tie(ours: float, theirs: float, errors: pd.Series) -> bool:
    """Whether two means over the hidden times, whose differences have these errors, are alike."""
    return abs(ours - theirs) <= max(_TIE * abs(theirs), 2 * np.linalg.norm(errors) / len(errors))


def _judge_forecast(scores: pd.DataFrame) -> str:
    flow, still = (scores[scores["method"] == method] for method in (FLOW, "previous"))
    ours = flow["energy"].mean()
    theirs = still["energy"].mean()
    outcome = "beats" if ours < theirs else "is worse than"
    if _is_tie(ours, theirs, still[STANDARD_ERROR]):
        outcome = "ties with"
    return (
        f"By energy distance, the forecast of the last time point {outcome} standing still at the "
        f"previous time point ({ours:.3g} against {theirs:.3g})."
    )


def _judge_interpolation(scores: pd.DataFrame) -> str:
    """Judge by the energy distance, which unlike W1 gains nothing from a shrunken cloud.

    A second sentence names the baselines that W1 ranks the other way round.
    """
    columns = ["energy", "w1", STANDARD_ERROR]
    table = scores.pivot(index=["time", "condition"], columns="method", values=columns)
    wins: list[str] = []
    ties: list[str] = []
    losses: list[str] = []
    contrary = []
    for method, name in _BASELINES.items():
        if method not in table["energy"]:
            continue
        rows = table.dropna(subset=[("energy", method)])
        ours, theirs = rows["energy"][[FLOW, method]].mean()
        tie = _is_tie(ours, theirs, rows[STANDARD_ERROR][method])
        outcomes = ties if tie else wins if ours < theirs else losses
        outcomes.append(f"{name} ({ours:.3g} against {theirs:.3g})")
        our_w1, their_w1 = rows["w1"][[FLOW, method]].mean()
        clear = not tie or abs(our_w1 - their_w1) > _TIE * their_w1
        if clear and (our_w1 - their_w1) * (ours - theirs) < 0:
            side = "ahead of" if our_w1 < their_w1 else "behind"
            contrary.append(f"is {side} {name} ({our_w1:.3g} against {their_w1:.3g})")
    clauses = [
        f"{verb} {_join(entries, conjunction)}"
        for verb, entries, conjunction in (
            ("beats" if ties or losses else "beats all baselines:", wins, "and"),
            ("ties with", ties, "and"),
            ("does not beat" if wins or ties else "does not beat any baseline:", losses, "or"),
        )
        if entries
    ]
    outcome = "; it ".join(clauses)
    words = f"On the hidden time points of this data, by energy distance, the flow {outcome}."
    if contrary:
        words += f" The two distances disagree: by W1 it {_join(contrary, 'and')}."
    return words


def _join(parts: list[str], conjunction: str) -> str:
    return f" {conjunction} ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
