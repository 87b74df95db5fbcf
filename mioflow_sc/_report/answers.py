"""The tables that the page needs of all genes, from one pass over the matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import pandas as pd

from .._anndata.sums import Pending
from .._utils.messages import progress
from ..get._trends import ask_cell_time_heatmap, ask_lineage_means
from ..tl._compare import ask_comparison, ask_dynamic_genes
from ..tl._genes import ask_drivers
from .study import HEATMAP_ROWS, Study

_Question = Callable[..., Pending[pd.DataFrame]]
"""Takes all genes, and asks for a table."""


class Answers:
    """The table of each of the `_questions`, by its name.

    One that these data do not allow keeps its refusal, for the section that would have shown it.
    """

    def __init__(self, study: Study) -> None:
        self._outcomes: dict[str, pd.DataFrame | ValueError] = {}
        questions = _questions(study)
        pending = {}
        with progress(2 * len(questions), "testing the genes") as advance:
            # All are asked before any is answered, or they would not share the pass.
            for name, ask in questions.items():
                with self._keeping_refusal(name):
                    pending[name] = ask(study.all_genes)
                advance()
            for name in list(pending):
                with self._keeping_refusal(name):
                    self._outcomes[name] = pending.pop(name)()  # Its sums are then freed.
                advance()

    @contextmanager
    def _keeping_refusal(self, name: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            self._outcomes[name] = error

    def __getitem__(self, name: str) -> pd.DataFrame:
        outcome = self._outcomes[name]
        if isinstance(outcome, ValueError):
            raise outcome
        return outcome


def _questions(study: Study) -> dict[str, _Question]:
    """Return what the sections need to know of all genes."""
    if not study.facts["n_genes"]:
        return {}
    lineages: dict[str, Any] = {"groupby": study.cluster_key, "groups": study.lineages}
    condition_key = study.options["condition_key"]
    questions: dict[str, _Question] = {
        "changes": partial(ask_dynamic_genes, **lineages),
        "means by lineage": partial(ask_lineage_means, **lineages),
    }
    if len(study.lineages) > 1:
        questions["drivers"] = partial(ask_drivers, fate=study.lineages, time=None)
    if study.conditions:
        questions["means by condition"] = partial(
            ask_lineage_means, groupby=condition_key, groups=study.conditions
        )
    for condition in study.other_conditions:
        questions[f"differences of {condition}"] = partial(
            ask_comparison, groupby=condition_key, group=condition, reference=str(study.reference)
        )
    with suppress(ValueError):  # If the cells cannot be ordered, their section will say so.
        if study.is_out_of_step:
            questions["along cell time"] = partial(
                ask_cell_time_heatmap,
                groupby=study.cluster_key,
                groups=study.drawn_lineages,
                n_genes=HEATMAP_ROWS,
            )
    return questions
