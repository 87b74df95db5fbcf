"""`tl.validate`."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from anndata import AnnData

from .._core.arrays import Array, Seed
from .._core.evidence.holdout import FLOW, Holdout
from .._core.flow.recipe import Recipe
from .._core.options import Dynamics, Geometry, Training
from .._core.runtime import pick_device
from .._data import keys
from .._data.inputs.cells import as_list
from .._data.inputs.design import Design, read_design
from .._data.inputs.representation import representation
from .._data.inputs.times import Time
from .._data.keys import Keys
from .._data.messages import listing, progress, say, timed
from .._data.store import slots
from ._fit import describe

_BASELINES = {
    "previous": "the previous time point",
    "paper_baseline": "the mean of the neighbouring time points",
    "ot": "straight-line transport",
}


def validate(
    adata: AnnData,
    time_key: str,
    *,
    hide: Time | Iterable[Time] | None = None,
    extrapolate: bool = False,
    max_cells: int = 2500,
    mmd_scales: float | Iterable[float] | None = None,
    n_jobs: int | None = None,
    times: Mapping[Any, float] | None = None,
    use_rep: str | None = None,
    layer: str | None = None,
    condition_key: str | None = None,
    growth: bool | str = False,
    geometry: Geometry | None = Geometry(),
    dynamics: Dynamics = Dynamics(),
    training: Training = Training(),
    key_added: str = keys.DEFAULT,
    rng: Seed = 0,
    device: str | torch.device | None = None,
) -> pd.DataFrame:
    """Ask whether the flow predicts time points that it has not seen.

    Each interior time point is hidden in turn. A flow is fitted without it, the autoencoder
    included, and moves the cells of the previous time point there. All methods are scored in one
    space, `use_rep`, which is computed from all cells. It ends by printing a one-sentence verdict.

    Parameters
    ----------
    adata
        Cells of three or more time points. No fit is needed, and none is changed.
    time_key
        Column of `obs` that says when each cell was sampled.
    hide
        The times to hide. By default all interior ones.
    extrapolate
        Also hide the last time point.
    max_cells
        Larger time points are subsampled for scoring, alike for all methods.
    mmd_scales
        Scales of the Gaussian kernel exp(−d²/scale). By default the median squared distance among
        the hidden cells.
    n_jobs
        Refits to run at once, through joblib. By default one at a time, or all on the workers of
        a `dask.distributed` client if there is one.
    times, use_rep, layer, condition_key, growth, geometry, dynamics, training, rng, device
        As in :func:`~mioflow_sc.tl.fit`.
    key_added
        Name of the fit that the result is stored beside.

    Returns
    -------
    A row for each `time`, `method` and, if there are any, `condition`. The methods are
    `"mioflow"`; `"previous"`, where cells stay put; `"ot"`, straight lines along the transport
    plan; and `"paper_baseline"`, the mean score of the two neighbouring time points. The metrics,
    all better when lower, are `w1`, `energy`, `mmd_gaussian`, `mmd_mean` (the squared distance of
    the means), and the distance to the nearest hidden cell as `nn_mean` and, over the worst
    quarter, `nn_quartile`.

    Sets `uns["mioflow_validation"]`, with the `scores` and the `verdict`.
    """
    adata, recipe = slots.writable(adata), Recipe(geometry, dynamics, training, bool(growth))
    scales = None if mmd_scales is None else np.array(as_list(mmd_scales), dtype=float)
    if max_cells < 2 or (scales is not None and not (len(scales) and (scales > 0).all())):
        raise ValueError("max_cells must be at least 2, and mmd_scales above 0.")
    with timed("validating on hidden time points"):
        design = read_design(adata, time_key, times, condition_key, growth)
        hidden = _hidden_times(design, hide, extrapolate)
        points, use_rep, _ = representation(adata, use_rep, layer, ~np.isnan(design.times))
        seed = int(np.random.default_rng(rng).integers(2**63))
        settings = (design.courses, recipe, pick_device(device), max_cells, scales, seed)
        rows = []
        with progress(len(hidden), "refitting") as advance:
            tasks = [Holdout(time, *settings) for time in hidden]
            for result in _run(tasks, points, design.prior, n_jobs):
                rows += result
                advance()
    scores = pd.DataFrame(rows)
    if design.condition_names:
        scores["condition"] = [design.condition_names[code] for code in scores["condition"]]
    else:
        del scores["condition"]
    params = describe(time_key, design, use_rep, layer, condition_key, growth, recipe, rng)
    record = {
        "scores": scores.rename(index=str),
        "verdict": _verdict(scores),
        "options": json.dumps(params),
    }
    slots.write(adata, {Keys(key_added).validation: record})
    say(record["verdict"])
    return scores


def _hidden_times(design: Design, hide: Any, extrapolate: bool) -> list[float]:
    timeline = design.timeline
    if len(timeline.times) < 3:
        raise ValueError(
            "validate needs at least three time points, to hide one and fit on the others, and "
            f"there are two: {listing(timeline.labels)}. mf.tl.fit works with two."
        )
    possible = [
        float(time)
        for time in timeline.times[1:]
        if all(len(course.without(time).times) >= 2 for course in design.courses)
    ]
    if hide is None:
        interior = np.concatenate([course.times[1:-1] for course in design.courses])
        hidden = [time for time in possible if extrapolate or time in interior]
    else:
        hidden = sorted({timeline.sampled(time) for time in as_list(hide)})
    if not hidden or not set(hidden) <= set(possible):
        raise ValueError(
            "A hidden time must come after the first, and leave every condition two time points. "
            f"These can be hidden: {listing(map(timeline.label, possible))}."
        )
    return hidden


def _run(
    tasks: list[Holdout], points: Array, prior: Array | None, n_jobs: int | None
) -> Iterator[Any]:
    import joblib

    if n_jobs is None and (client := _dask_client()) is not None:
        shared = client.scatter(points, hash=False)
        futures = [client.submit(task.run, shared, prior, pure=False) for task in tasks]
        yield from (future.result() for future in futures)
    else:
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
        yield from parallel(joblib.delayed(task.run)(points, prior) for task in tasks)


def _dask_client() -> Any:
    try:
        return sys.modules["distributed"].get_client()
    except (KeyError, ValueError):
        return None


def _verdict(scores: pd.DataFrame) -> str:
    """Judge by the energy distance, which unlike W1 gains nothing from a shrunken cloud."""
    index = [name for name in ("time", "condition") if name in scores]
    energy = scores.pivot(index=index, columns="method", values="energy")
    beaten: list[str] = []
    others: list[str] = []
    for method in (method for method in _BASELINES if method in energy):
        ours, theirs = energy[[FLOW, method]].dropna().mean()
        entry = f"{_BASELINES[method]} ({ours:.3g} against {theirs:.3g})"
        (beaten if ours < theirs else others).append(entry)
    if not others:
        outcome = f"beats all baselines: {_joined(beaten, 'and')}"
    elif not beaten:
        outcome = f"does not beat any baseline: {_joined(others, 'or')}"
    else:
        outcome = f"beats {_joined(beaten, 'and')}, but not {_joined(others, 'or')}"
    return f"On the hidden time points of this data, by energy distance, the flow {outcome}."


def _joined(parts: list[str], word: str) -> str:
    return f" {word} ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
