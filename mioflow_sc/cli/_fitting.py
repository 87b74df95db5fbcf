"""The commands that fit."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import mioflow_sc as mf

from .._utils.files import replacing
from . import _files as _io
from . import _files as _stores
from ._options import (
    Chance,
    ClusterKey,
    Data,
    Figure,
    FitsTimeKey,
    Fitting,
    GeneSymbols,
    Key,
    Quiet,
    option,
    with_fitting,
)


@with_fitting
def fit(
    data: Data,
    *,
    time_key: Annotated[str, option("The column that says when each cell was sampled.")],
    output: Annotated[Path | None, option("The .h5ad or .zarr to write.", "--output", "-o")] = None,
    in_place: Annotated[bool, option("Write the result over DATA.", "--in-place")] = False,
    chance: Chance = None,
    fitting: Fitting,
    key: Key = "mioflow",
    quiet: Quiet = False,
) -> None:
    """Fit the flow, and write the data together with the fit."""
    if in_place == (output is not None):
        raise ValueError("Pass either --output, to name the result, or --in-place.")
    target = output or data
    _io.check_output(target, _io.STORES, None if in_place else data)
    options = fitting.arguments(chance=chance, device=fitting.device)
    _io.start_log(quiet)
    adata = fitting.read(data, time_key, backed=False)
    _io.protect_samples(target, data, adata)
    _stores.make_storable(adata)
    mf.tl.fit(adata, time_key, key_added=key, **fitting.from_sheet(adata) | options)
    with replacing(target) as draft:
        _stores.write(adata, draft, like=data)
    _io.announce(quiet, target)


@with_fitting
def validate(
    data: Data,
    *,
    time_key: FitsTimeKey = None,
    output: Annotated[Path | None, option("A table of the scores.", "--output", "-o")] = None,
    figure: Figure = None,
    extrapolate: Annotated[
        bool, option("Also hide the last time point, to judge a forecast.", "--extrapolate")
    ] = False,
    jobs: Annotated[int, option("Refits to run at once.", min=1)] = 1,
    chance: Chance = None,
    fitting: Fitting,
    key: Key = "mioflow",
    quiet: Quiet = False,
) -> None:
    """Hide each interior time point, and say whether the flow predicts it.

    If DATA holds a fit, its options are the defaults.
    """
    _io.check_results(data, output, figure)
    options = fitting.arguments(chance=chance, device=fitting.device)
    _io.start_log(quiet)
    adata = fitting.read(data, time_key, backed=True)
    if key not in adata.uns:
        options = fitting.from_sheet(adata) | options
    scores = mf.tl.validate(
        adata, time_key, extrapolate=extrapolate, n_jobs=jobs, key_added=key, **options
    )
    if output is None:
        print(scores.to_string(index=False, float_format="{:.4g}".format))
    axes = figure and mf.pl.validation(adata, key=key, show=False)
    _io.write_results(scores, output, axes, figure)
    _io.announce(quiet, output, figure)


@with_fitting
def report(
    data: Data,
    *,
    output: Annotated[
        Path | None,
        option("The .html page to write. By default DATA's name, here.", "--output", "-o"),
    ] = None,
    time_key: FitsTimeKey = None,
    cluster_key: ClusterKey = None,
    gene: Annotated[list[str] | None, option("A gene to add to the page. Repeat for each.")] = None,
    gene_sets: Annotated[Path | None, option("A GMT file. Adds a section on pathways.")] = None,
    reference: Annotated[str | None, option("The condition that others are compared with.")] = None,
    no_validate: Annotated[
        bool, option("Hide no time points; saves fits.", "--no-validate")
    ] = False,
    title: Annotated[str | None, option("The heading. By default the name of DATA.")] = None,
    gene_symbols: GeneSymbols = None,
    chance: Chance = None,
    fitting: Fitting,
    key: Key = "mioflow",
    quiet: Quiet = False,
) -> None:
    """Write the whole analysis as one HTML page, fitting first if needed.

    A fit in DATA is used, unless an option differs from it. DATA is not changed.
    """
    if output is None:
        output = Path(f"{data.resolve().stem}.html")
        if output.exists():
            raise ValueError(f"{output} exists already. To replace it, pass --output {output}.")
    _io.check_output(output, _io.PAGES, data)
    given = fitting.arguments(time_key=time_key, chance=chance)
    _io.start_log(quiet)
    adata = fitting.read(data, time_key, cluster_key, backed=False)
    stored: dict[str, Any] = {}
    if key in adata.uns:
        stored = mf.get.design(adata, key=key).attrs["options"]
    elif time_key is None:
        raise ValueError("DATA holds no fit, so --time-key must name its column of times.")
    else:
        given = fitting.from_sheet(adata) | given
    known = stored.get("times") if time_key in (None, stored.get("time_key")) else None
    given["times"] = (known or {}) | given.get("times", {}) or None
    if (options := stored | given) != stored:
        mf.tl.fit(adata, key_added=key, device=fitting.device, **options)
    mf.report(
        adata,
        output,
        cluster_key=cluster_key,
        genes=gene,
        gene_sets=gene_sets,
        reference=reference,
        validate=not no_validate,
        title=title or data.resolve().stem,
        gene_symbols=gene_symbols,
        key=key,
    )
    _io.announce(quiet, output)


def demo(
    output: Annotated[Path, option("The folder to write to.", "--output", "-o")] = Path(
        "mioflow-demo"
    ),
    quiet: Quiet = False,
) -> None:
    """Fit simulated data, and write its report and three figures."""
    _io.start_log(quiet)
    output.mkdir(parents=True, exist_ok=True)
    adata = mf.datasets.simulated()
    mf.tl.fit(adata, time_key="day")
    genes = ["sim_stem_01", "sim_pulse_01", "sim_A_decider", "sim_lateB_01"]
    figures = {
        "gene_trends": mf.pl.gene_trends(adata, genes, groupby="cell_type", show=False),
        "trajectories": mf.pl.trajectories(adata, color="cell_type", show=False),
        "heatmap": mf.pl.heatmap(adata, groupby="cell_type", show=False),
    }
    for name, axes in figures.items():
        with replacing(output / f"{name}.png") as draft:
            _io.write_figure(axes, draft, title="Simulated data")
    page = output / "report.html"
    mf.report(adata, page, cluster_key="cell_type", genes=genes, title="Simulated data")
    print(f"Open {page.resolve()}. The figures are beside it.")
