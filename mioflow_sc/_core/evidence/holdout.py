"""Hide time points, refit, and score the flow and the baselines on them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial, reduce
from itertools import product

import numpy as np
import torch

from ..arrays import Array, at_most, squared_distances
from ..descent.growth import Growth
from ..descent.rules import Rules
from ..descent.transport import find_transport
from ..flow.forecast import Forecast, predicted
from ..flow.recipe import Recipe
from ..flow.training import train
from ..geometry.exact_plan import exact_plan
from ..networks import History
from ..snapshots import Course
from ..threads import in_threads
from .metrics import METRICS, Observed, Score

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
    courses: list[Course]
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
        courses = [reduce(Course.without, self.hidden, course) for course in self.courses]
        growth = Growth(prior, self.recipe.training.growth_penalty) if self.recipe.growth else None
        seen = find_transport(points, courses, self.conditions, self.rules, growth)
        recipe = self.recipe.sized(seen)
        flow = train(points, seen, recipe, rng=rng, device=device, history=History())
        forecast = Forecast.of(flow, points, courses) if recipe.forecasts else None
        rows: list[dict[str, float | int | str]] = []
        for time, course in product(self.hidden, self.courses):
            if time not in course.times:
                continue
            k = int(np.searchsorted(course.times, time))
            before, truth, *after = (
                points[at_most(cells, self.max_cells, rng)] for cells in course.cells[k - 1 : k + 2]
            )
            start = course.times[k - 1]
            origins = (np.full(len(before), start), np.full(len(before), course.condition))
            moved, masses = predicted(flow, forecast, (before, *origins), time, rng)
            share = (time - start) / np.ptp(course.times[k - 1 : k + 2])
            scores = _scores(Observed(truth, self.scales), moved, masses, [before, *after], share)
            labels = {"time": time, "condition": course.condition, FORECAST: not after}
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
