"""`tl.fit`."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from anndata import AnnData

from .._anndata import keys, slots
from .._anndata.design import Design
from .._anndata.expression import Expression, read_matrices
from .._anndata.keys import Keys, Slot
from .._anndata.priors import Transitions, warn_of_renumbering
from .._anndata.representation import fingerprints, representation
from .._anndata.samples import SampleTable, check_samples
from .._flow.forecast import Forecast
from .._flow.model import Flow
from .._flow.training import FlowOptions, train
from .._lineage import paths
from .._mioflow.networks import History
from .._options import Dynamics, Geometry, Training
from .._store.chain import dump_descent, load_descent
from .._store.fit import (
    column_checksums,
    couple_times,
    is_anchored,
    link_times,
    owned_slots,
    removed_covariates,
)
from .._store.format import FORMAT, Model, Request, dump_library, is_fit
from .._transport.transport import Growth, Transport
from .._utils.arrays import Array, Seed
from .._utils.docs import doc_params
from .._utils.messages import info, noting_warnings, progress, timed, warn
from .._utils.tensors import pick_device


@doc_params
def fit(
    adata: AnnData,
    time_key: str,
    *,
    times: Mapping[Any, float] | None = None,
    use_rep: str | None = None,
    layer: str | None = None,
    normalize: bool | None = None,
    condition_key: str | None = None,
    replicate_key: str | None = None,
    covariates: str | Iterable[str] | None = None,
    clone_key: str | None = None,
    transitions: Transitions | None = None,
    chance: float = 1.0,
    growth: bool | str = False,
    geometry: Geometry | None = Geometry(),
    dynamics: Dynamics = Dynamics(),
    training: Training = Training(),
    key_added: str = keys.DEFAULT,
    rng: Seed = 0,
    device: str | torch.device | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Learn which cells come from which, and how they move between the time points.

    Run this first, as all other functions read its result. It matches the cells of each time point
    to those of the next by optimal transport, and then trains a small neural network, the flow, to
    fill in the way between them. The defaults adapt to the size of the data and need no tuning.

    It warns if the samples seem to have been treated differently, as
    :func:`~mioflow_sc.get.samples` shows. If it fails or is interrupted, `adata` stays as it was.
    Fitting again under the same key removes all results that came from the earlier fit.

    Parameters
    ----------
    adata
        Cells of two or more time points. Raw counts are normalised as they are read.
    time_key
        Column of `obs` that says when each cell was sampled, as read by
        :func:`~mioflow_sc.pp.parse_time`. Cells without a time are left out.
    times
        Numbers for labels that cannot be read.
    use_rep
        Entry of `obsm` in which cells move, or `"X"`. By default `"X_pca"` or scanpy 2's `"pca"`;
        if both are missing, `"X_pca"` is computed.
    layer
        Layer that holds the expression, in place of `X`.
    normalize
        `True` treats the values as counts: they are divided by each cell's relative total, and
        logged. `False` takes them as they are, as intensities and small panels need. By default
        this is guessed, and logged. It holds for `raw` too, and for all later functions.
    condition_key
        Column of `obs` with conditions, such as treated and control, that each get their own
        motion. They may share the cells of the first time point.
    replicate_key
        Column of `obs` with the biological replicate, such as a donor, an embryo or an experiment.
        Replicates are the units of intervals and tests, and change nothing else. A label that
        recurs at other times or in other conditions pairs those samples.
    covariates
        Columns of `obs` whose effects are unwanted, such as batch, sex or cell-cycle scores. They
        are taken out of trends and tests, and out of the PCA if this computes it. Their effects
        are learned among the cells of each time and condition, so one that cannot be told from
        those is refused. A numeric column is taken as a quantity, and any other as categories.
    clone_key
        Column of `obs` with each cell's clone, or a missing value. Clones with cells at
        neighbouring times guide the descent of their own cells, and of cells like them.
    transitions
        A column of `obs`, and what its types may become from one sample to the next:
        `("cell_type", {"progenitor": ["A", "B"], "A": [], "B": []})`. Staying is always allowed.
        Types that are no key, and cells without a label, are free. It warns where the data cannot
        be explained so.
    chance
        How much of a cell's future is random, relative to the default. Higher values give less
        certain fates; see :func:`~mioflow_sc.get.fate_range`.
    growth
        Learn relative growth and death. The name of a column of `obs` starts from those rates,
        per unit of time; negative ones mean death.
    geometry
        Options of the geodesic autoencoder, or `None` to fit without it.
    dynamics
        Options of the network that gives each cell's velocity.
    training
        Options of the training. :func:`~mioflow_sc.paper_settings` has those of the paper.
    key_added
        Name of the fit, so that several can stand side by side.
    %(rng)s
    device
        Where torch trains, such as `"cuda"`. By default the CPU, which suits networks this small.
    %(copy)s

    Returns
    -------
    `None`, or the copy. With the default `key_added` it sets:

    `obs["mioflow_time"]`
        Each cell's time.
    `obs["mioflow_state"]`
        Each cell's state in the stored Markov chain.
    `obs["mioflow_growth"]`
        With `growth`: the relative growth rate per unit of time.
    `obs["mioflow_replicate"]`, `obs["mioflow_clone"]`, `obs["mioflow_type"]`
        With `replicate_key`, `clone_key` and `transitions`: the labels as they were fitted.
    `obs["mioflow_size_factor"]`
        For raw counts: what each cell's counts are divided by.
    `obsm["X_gae"]`
        The geodesic embedding; `obsm["X_gae_<key_added>"]` for another key.
    `obsm["X_pca"]`
        If it had to be computed. A refit with other `covariates` computes it again.
    `uns["mioflow"]`
        `times` and `trajectories` (paths × times × dimensions of `use_rep`), `params`, `history`,
        `model`, `descent` and `format`.
    """
    adata = slots.writable(adata, copy=copy)
    names = Keys(key_added)
    options = FlowOptions(geometry, dynamics, training, bool(growth))
    request = Request(
        time_key=time_key,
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
    _check_key(adata, names, use_rep)
    device = pick_device(device)
    generator = np.random.default_rng(rng)
    with timed("fitting the flow"), noting_warnings() as warnings:
        # 1. Read and check the design, the samples and the representation.
        design = request.read_design(adata, times)
        time_series = design.time_series
        conditions = design.conditions
        rules = design.rules
        used = ~np.isnan(design.times)
        expression, matrices = read_matrices(adata, layer, normalize)
        unmeasured = _check_samples(matrices, design.samples)
        removed = removed_covariates(adata, names.key)
        points, use_rep, computed = representation(
            adata, use_rep, expression, used, design.covariates, removed
        )
        clones = None
        if design.clones is not None:
            clones = design.clones.codes
            replicates = None if design.replicates is None else design.replicates.codes
            warn_of_renumbering(design.clones, str(clone_key), points, time_series, replicates)

        # 2. Couple the cells of each time to those of the next.
        growing = Growth(design.prior, training.growth_penalty) if growth else None
        transports = couple_times(points, time_series, conditions, rules, growing, design.timeline)

        # 3. Train the flow.
        options = _scale_options(options, transports)
        with progress(options.n_steps, "fitting") as advance:
            history = History(advance)
            flow = train(points, transports, options, rng=generator, device=device, history=history)
        results = _cell_results(flow, points, design, expression, names)
        prints = np.sort(fingerprints(points)[used])
        model = Model(flow, design.timeline, design.condition_names, prints)

        # 4. Turn the couplings into a Markov chain on the cells.
        stored, states = dump_descent(
            link_times(transports, conditions, rules, clones, chance), adata.n_obs
        )
        results[names.states] = states

        # 5. Draw trajectories. They come from the chain as it is stored, as all later ones do.
        descent = None
        if is_anchored(dynamics, training):
            descent = load_descent(stored, states, time_series, conditions, rules, key_added)
        last_times = np.array([series.times[-1] for series in time_series])
        sampler = paths.PathSampler(
            flow, descent, points, design.times, last_times, adata.obs_names, design.condition_names
        )
        cells, codes = paths.cells_of_all_times(time_series, paths.N_PATHS, generator)
        trajectories = sampler.draw(cells, codes, paths.time_grid(design.timeline.times), generator)

        # 6. Write everything at once.
        params = replace(request, use_rep=use_rep).dump(design)
        results[names.fit] = {
            "format": FORMAT,
            "params": params,
            "history": _history_table(history),
            "model": model.dump(),
            "descent": stored,
            "last_times": last_times,
            "forecast": asdict(Forecast.from_flow(flow, points, time_series)),
            "had_log1p": keys.LOG in adata.uns,
            "n_obs": adata.n_obs,
            "checksums": json.dumps(column_checksums(adata, params, states)),
            "unmeasured": json.dumps(unmeasured),
            "library": dump_library(expression),
            "warnings": json.dumps(list(dict.fromkeys(warnings))),
            "slots": json.dumps(list(results)),
            **trajectories.dump(population=descent is not None),
        }
        if computed or (use_rep == keys.PCA and removed is not None):
            removed = design.covariates.names if design.covariates else []
            results[names.fit]["components_lack"] = json.dumps(removed)
        if computed:
            results["obsm", use_rep] = points
        slots.write(adata, results, remove=_stale_slots(adata, names, params))
    return adata if copy else None


def _check_samples(matrices: list[Expression], samples: SampleTable) -> list[str]:
    """Warn of the samples' faults, and return the genes that some did not measure."""
    unmeasured = []
    for findings in [check_samples(matrix, samples) for matrix in matrices]:
        unmeasured += findings.unmeasured
        for fault in findings.faults:
            warn(fault.message)
    return list(dict.fromkeys(unmeasured))


def _scale_options(options: FlowOptions, transports: list[Transport]) -> FlowOptions:
    """Adapt the options to the data, and log how the flow will be trained."""
    if options.training.as_in_paper:
        info("    without a warm start, training as in the paper: see mf.Training.as_in_paper")
    scaled = options.scaled(transports)
    if scaled != options:
        info(
            f"    for data of this size: layers of {scaled.dynamics.hidden}, "
            f"{scaled.training.warm_start_steps:,} warm-start steps, and {scaled.n_plans} plans of "
            f"{scaled.plan_size:,} cells per interval"
        )
    return scaled


def _check_key(adata: AnnData, names: Keys, use_rep: str | None) -> None:
    if not isinstance(names.key, str) or not names.key or "/" in names.key:
        raise ValueError(f"key_added must be a name without '/', not {names.key!r}.")
    old = slots.read(adata, names.fit)
    if old is not None and not is_fit(old):
        raise ValueError(
            f"adata.uns[{names.key!r}] holds something that is no fit. Choose another key_added, "
            "or delete it."
        )
    if ("obsm", use_rep) in (names.embedding, *owned_slots(old)):
        raise ValueError(
            f"This fit would replace use_rep={use_rep!r}. Choose another key_added, or run the "
            "flow in the embedding with geometry=mf.Geometry(space='latent')."
        )


def _cell_results(
    flow: Flow, points: Array, design: Design, expression: Expression | None, names: Keys
) -> dict[Slot, Any]:
    """Return the columns of `obs`, and the embedding."""
    results: dict[Slot, Any] = {names.time: design.times}
    if design.clones is not None:
        results[names.clones] = design.clones
    if design.replicates is not None:
        results[names.replicates] = design.replicates
    if design.types is not None:
        results[names.types] = design.types.labels
    if flow.space.autoencoder is not None:
        results[names.embedding] = flow.space.autoencoder.embed(points)
        results[names.embedding][np.isnan(design.times)] = np.nan
    if flow.growth is not None:
        results[names.growth] = flow.rates(points, design.times, design.conditions)[1]
    if expression is not None and expression.size_factors is not None:
        results[names.size_factor] = expression.size_factors
    return results


def _history_table(history: History) -> pd.DataFrame:
    rows = [
        (step, phase, name, value)
        for step, (phase, losses) in enumerate(history.steps)
        for name, value in losses.items()
    ]
    table = pd.DataFrame(rows, columns=["step", "phase", "loss", "value"])
    return table.astype({"phase": "category", "loss": "category"}).rename(index=str)


def _stale_slots(adata: AnnData, names: Keys, params: dict[str, Any]) -> list[Slot]:
    """Return an earlier fit's results, and its validation unless that was of the same flow."""
    old = slots.read(adata, names.fit)
    validation = slots.read(adata, names.validation)
    stale = owned_slots(old)
    if old is not None and validation is not None:
        ignored = dict.fromkeys(["replicate_key", "clone_key", "chance"])  # They change no flow.
        if json.loads(validation.get("options", "{}")) | ignored != params | ignored:
            stale.append(names.validation)
    return stale
