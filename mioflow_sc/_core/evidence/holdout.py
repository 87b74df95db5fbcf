"""Hide a time point, refit, and score the flow and the baselines on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch

from ..arrays import Array, at_most, squared_distances
from ..flow.recipe import Recipe
from ..flow.rules import Rules
from ..flow.survey import survey
from ..flow.training import train
from ..flow.transport import exact_plan
from ..networks import History
from ..snapshots import Course
from .metrics import METRICS, compare, sampling_error

FLOW = "mioflow"
MARGIN = "margin"
"""The column with the energy distance that sampling alone accounts for."""


@dataclass(frozen=True)
class Holdout:
    """One refit. It holds only arrays and options, so that any worker can run it."""

    hidden: float
    courses: list[Course]
    rules: Rules
    recipe: Recipe
    max_cells: int
    scales: Array | None
    seed: int

    def run(
        self, points: Array, prior: Array | None, device: torch.device
    ) -> list[dict[str, float | int | str]]:
        """Return a row of metrics for each method, and each course that has the hidden time."""
        rng = np.random.default_rng(self.seed)
        seen = [survey(points, course.without(self.hidden), self.rules) for course in self.courses]
        recipe = self.recipe.sized(seen)
        flow = train(points, seen, recipe, prior=prior, rng=rng, device=device, history=History())
        rows: list[dict[str, float | int | str]] = []
        for course in (course for course in self.courses if self.hidden in course.times):
            k = int(np.searchsorted(course.times, self.hidden))
            before, truth, *after = (
                points[at_most(cells, self.max_cells, rng)] for cells in course.cells[k - 1 : k + 2]
            )
            start = course.times[k - 1]
            moved, masses = flow.move(before, course.condition, start, self.hidden, rng)
            neighbours = [compare(x, np.ones(len(x)), truth, self.scales) for x in (before, *after)]
            scores = {
                FLOW: compare(moved, masses, truth, self.scales),
                "previous": neighbours[0],
                "paper_baseline": {m: float(np.mean([n[m] for n in neighbours])) for m in METRICS},
            }
            if after:
                share = (self.hidden - start) / np.ptp(course.times[k - 1 : k + 2])
                i, j, plan = exact_plan(squared_distances(before, after[0]))
                between = (1 - share) * before[i] + share * after[0][j]
                scores["ot"] = compare(between, plan, truth, self.scales)
            labels = {
                "time": self.hidden,
                "condition": course.condition,
                MARGIN: sampling_error(truth, len(before)),
            }
            rows += [{**labels, "method": method, **score} for method, score in scores.items()]
        return rows
