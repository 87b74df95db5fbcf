"""`tl.validate`."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import joblib
import numpy as np
import pandas as pd
import torch
from anndata import AnnData

from .._anndata import keys, slots
from .._anndata.cells import as_list
from .._anndata.design import Design
from .._anndata.expression import read_expression
from .._anndata.keys import Keys
from .._anndata.priors import Transitions
from .._anndata.representation import representation
from .._anndata.times import Time, earlier_reading
from .._flow.training import FlowOptions
from .._flow.validation import FORECAST, STANDARD_ERROR, Holdout, verdict
from .._options import Dynamics, Geometry, Training
from .._store.fit import Fit, removed_covariates
from .._store.format import Request, is_fit
from .._utils.arrays import Array, Seed
from .._utils.messages import info, listing, progress, say, timed, warn
from .._utils.tensors import CPU, one_thread, pick_device


class _Default:
    """Stands for an option of the stored fit, as None is a value of some."""

    def __repr__(self) -> str:
        return "as fitted"


_FITTED: Any = _Default()


def validate(
    adata: AnnData,
    time_key: str | None = None,
    *,
    hide: Time | Iterable[Time] | None = None,
    extrapolate: bool = False,
    max_refits: int | None = None,
    max_cells: int = 1000,
    mmd_scales: float | Iterable[float] | None = None,
    n_jobs: int | None = None,
    times: Mapping[Any, float] | None = None,
    use_rep: str | None = _FITTED,
    layer: str | None = _FITTED,
    normalize: bool | None = _FITTED,
    condition_key: str | None = _FITTED,
    replicate_key: str | None = _FITTED,
    covariates: str | Iterable[str] | None = _FITTED,
    clone_key: str | None = _FITTED,
    transitions: Transitions | None = _FITTED,
    chance: float = _FITTED,
    growth: bool | str = _FITTED,
    geometry: Geometry | None = _FITTED,
    dynamics: Dynamics = _FITTED,
    training: Training = _FITTED,
    key: str | None = None,
    key_added: str | None = None,
    rng: Seed = _FITTED,
    device: str | torch.device | None = None,
) -> pd.DataFrame:
    """Ask whether the flow predicts time points that it has not seen.

    Each interior time point is hidden in turn. A flow is fitted without it, the autoencoder
    included, and moves the cells of the previous time point there. All methods are scored in one
    space, `use_rep`, which is computed from all cells. It ends by printing a short verdict.

    If `adata` holds a fit, that is the one judged: its times and options are the defaults.

    Parameters
    ----------
    adata
        Cells of three or more time points. No fit is needed, and none is changed.
    time_key
        Column of `obs` that says when each cell was sampled. By default the fit's.
    hide
        The times to hide. By default all interior ones.
    extrapolate
        Also hide the last time point, and say whether a forecast of it beats standing still.
    max_refits
        Save time by hiding several time points in each refit, so that there are about this many.
        Neighbouring times are never hidden together, and the last time gets a refit of its own.
    max_cells
        Larger time points are subsampled for scoring, alike for all methods. W1 falls as this
        rises, and its cost grows faster than the square.
    mmd_scales
        Scales of the Gaussian kernel exp(−d²/scale). By default the median squared distance among
        the hidden cells.
    n_jobs
        Refits to run at once, through joblib. By default one at a time, or all on the workers of
        a `dask.distributed` client if there is one.
    times, use_rep, layer, normalize, condition_key, growth, geometry, dynamics, training, rng
        As in :func:`~mioflow_sc.tl.fit`, whose defaults they have if there is no fit.
    replicate_key, covariates, clone_key, transitions, chance
        Likewise. The rules shape the flow, and the covariates a PCA that is computed. Replicates,
        clones and `chance` change no score here; :func:`~mioflow_sc.get.fate_fit` judges the
        clones.
    key
        Name of the fit to judge. By default `key_added`, or `"mioflow"`.
    key_added
        Name of the fit that the result is stored beside. By default the one that is judged.
    device
        Where torch trains. By default the CPU, which a dask worker without this device also uses.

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
    adata = slots.writable(adata)
    name = key or key_added or keys.DEFAULT
    scales = None if mmd_scales is None else np.array(as_list(mmd_scales), dtype=float)
    if max_cells < 2 or (scales is not None and not (len(scales) and (scales > 0).all())):
        raise ValueError("max_cells must be at least 2, and mmd_scales above 0.")
    if max_refits is not None and max_refits < 2:
        raise ValueError("max_refits must be at least 2, as neighbours cannot be hidden together.")
    fit = Fit(adata, name) if key or time_key is None or is_fit(adata.uns.get(name)) else None
    given = dict(
        use_rep=use_rep,
        layer=layer,
        normalize=normalize,
        condition_key=condition_key,
        replicate_key=replicate_key,
        covariates=covariates,
        clone_key=clone_key,
        transitions=transitions,
        chance=chance,
        growth=growth,
        geometry=geometry,
        dynamics=dynamics,
        training=training,
        rng=rng,
    )
    with timed("validating on hidden time points"):
        request, design = _resolve_options(adata, fit, time_key, times, given)
        options = FlowOptions(
            request.geometry, request.dynamics, request.training, bool(request.growth)
        )
        hidden = _hidden_times(design, hide, extrapolate)
        expression = read_expression(adata, request.layer, request.normalize)
        used = ~np.isnan(design.times)
        removed = removed_covariates(adata, name)
        points, use_rep, _ = representation(
            adata, request.use_rep, expression, used, design.covariates, removed
        )
        seed = int(np.random.default_rng(request.rng).integers(2**63))
        tasks = [
            Holdout(
                fold,
                design.time_series,
                design.conditions,
                design.rules,
                options,
                max_cells,
                scales,
                seed,
            )
            for fold in _folds(design, hidden, max_refits)
        ]
        rows = []
        with progress(len(tasks), "refitting") as advance:
            for result, fault in _run_all(tasks, points, design.prior, device, n_jobs):
                if fault:
                    warn(f"A worker trained on its CPU: {fault}")
                rows += result
                advance()
    scores = pd.DataFrame(rows).sort_values("time", kind="stable", ignore_index=True)
    sentence = verdict(scores)
    del scores[STANDARD_ERROR], scores[FORECAST]
    if design.condition_names:
        scores["condition"] = [design.condition_names[code] for code in scores["condition"]]
    else:
        del scores["condition"]
    record = {
        "scores": scores.rename(index=str),
        "verdict": sentence,
        "options": json.dumps(replace(request, use_rep=use_rep).dump(design)),
    }
    slots.write(adata, {Keys(key_added or name).validation: record})
    say(sentence)
    return scores


def _resolve_options(
    adata: AnnData,
    fit: Fit | None,
    time_key: str | None,
    times: Mapping[Any, float] | None,
    given: dict[str, Any],
) -> tuple[Request, Design]:
    """Take from the fit whatever was not given."""
    request = Request(str(time_key))
    if fit is not None:
        info(f"    options that were not given are those of the fit {fit.keys.key!r}")
        request = replace(Request.load(fit.params), normalize=fit.normalize)
        if time_key in (None, fit.time_key) and times is None:
            times = earlier_reading(adata, fit.time_key, fit.timeline, fit.timed)
    given = {name: value for name, value in given.items() if value is not _FITTED}
    request = replace(request, time_key=time_key or request.time_key, **given)
    return request, request.read_design(adata, times)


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
        if all(len(series.without(time).times) >= 2 for series in design.time_series)
    ]
    if hide is None:
        interior = np.concatenate([series.times[1:-1] for series in design.time_series])
        hidden = [time for time in possible if extrapolate or time in interior]
    else:
        hidden = sorted({timeline.sampled(time) for time in as_list(hide)})
    if not hidden or not set(hidden) <= set(possible):
        raise ValueError(
            "A hidden time must come after the first, and leave every condition two time points. "
            f"These can be hidden: {listing(map(timeline.label, possible))}."
        )
    return hidden


def _folds(design: Design, hidden: list[float], most: int | None) -> list[list[float]]:
    """Deal the hidden times out to the refits. Each keeps its neighbours in every condition."""
    pairs = {pair for series in design.time_series for pair in pairwise(series.times)}
    lasts = {series.times[-1] for series in design.time_series}
    folds: list[list[float]] = [[] for _ in range(most or len(hidden))]
    for time in hidden:
        free = [fold for fold in folds if not any((t, time) in pairs or t in lasts for t in fold)]
        if free and time not in lasts:
            min(free, key=len).append(time)
        else:
            folds.append([time])
    return [fold for fold in folds if fold]


def _run_all(
    tasks: list[Holdout], points: Array, prior: Array | None, device: Any, n_jobs: int | None
) -> Iterator[tuple[list[dict[str, Any]], str]]:
    """Yield what `_run` returns for each task, in order, through joblib or from a dask cluster."""
    if n_jobs is None and (client := _dask_client()) is not None:
        # The device is one of the workers, which the client need not have.
        shared = client.scatter(points, hash=False)
        jobs = [client.submit(_run, task, shared, prior, device, pure=False) for task in tasks]
        yield from (job.result() for job in jobs)
        return
    pick_device(device)
    try:
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # The multiprocessing back end returns lists only.
        parallel = joblib.Parallel(n_jobs=n_jobs)
    # Threads would otherwise restore one another's setting in place of the user's.
    with one_thread():
        yield from parallel(joblib.delayed(_run)(task, points, prior, device) for task in tasks)


def _run(
    task: Holdout, points: Array, prior: Array | None, device: Any
) -> tuple[list[dict[str, Any]], str]:
    """Run a task where it lands. Also return why the device could not be used there, if so."""
    try:
        usable = pick_device(device)
    except ValueError as error:
        return task.run(points, prior, CPU), str(error)
    return task.run(points, prior, usable), ""


def _dask_client() -> Any:
    try:
        return sys.modules["distributed"].get_client()
    except (KeyError, ValueError):
        return None
