"""The commands and their options."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

import mioflow_sc as mf

from .._files import replacing
from . import _io, _stores

app = typer.Typer(
    help="Continuous trajectories and gene trends from a single-cell time course.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _option(text: str, *flags: str, **settings: Any) -> Any:
    return typer.Option(*flags, help=text, **settings)


Data = Annotated[
    Path, typer.Argument(help="An h5ad file, a zarr store, or a CSV or TSV of cells by features.")
]
TimeKey = Annotated[str, _option("The column that says when each cell was sampled.")]
Times = Annotated[
    list[str] | None, _option("The time of a label. Repeat for each.", metavar="LABEL=NUMBER")
]
UseRep = Annotated[str | None, _option("The entry of obsm in which cells move, or X.")]
Layer = Annotated[str | None, _option("The layer that holds the expression.")]
Normalize = Annotated[
    bool | None,
    _option(
        "Treat the values as counts, or take them as they are. By default a guess.",
        "--normalize/--no-normalize",
        show_default=False,
    ),
]
ConditionKey = Annotated[str | None, _option("A column of conditions, each with its own motion.")]
Growth = Annotated[bool, _option("Learn relative growth and death.", "--growth")]
GrowthPrior = Annotated[str | None, _option("A column of growth rates to start from.")]
Key = Annotated[str, _option("The name of the fit.")]
Seed = Annotated[int, _option("The seed.", min=0)]
Device = Annotated[str | None, _option("Where torch trains, such as cuda. By default the CPU.")]
Metadata = Annotated[
    list[str] | None, _option("A numeric column of a table that is no feature. Repeat for each.")
]
Encoding = Annotated[str | None, _option("The encoding of a table, such as cp1250.")]
Decimal = Annotated[str | None, _option("The decimal mark of a table: '.' or ','.")]
Quiet = Annotated[bool, _option("Show only warnings and errors.", "--quiet", "-q")]


@app.command()
def fit(
    data: Data,
    time_key: TimeKey,
    output: Annotated[
        Path | None, _option("The .h5ad or .zarr to write.", "--output", "-o")
    ] = None,
    in_place: Annotated[bool, _option("Write the result over DATA.", "--in-place")] = False,
    times: Times = None,
    use_rep: UseRep = None,
    layer: Layer = None,
    normalize: Normalize = None,
    condition_key: ConditionKey = None,
    growth: Growth = False,
    growth_prior: GrowthPrior = None,
    key: Key = "mioflow",
    seed: Seed = 0,
    device: Device = None,
    metadata: Metadata = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    quiet: Quiet = False,
) -> None:
    """Fit the flow, and write the data together with the fit."""
    if in_place == (output is not None):
        raise ValueError("Pass either --output, to name the result, or --in-place.")
    target = output or data
    _io.check_output(target, _io.STORES, None if in_place else data)
    options = _fit_options(
        times,
        growth_prior or growth,
        use_rep=use_rep,
        layer=layer,
        normalize=normalize,
        condition_key=condition_key,
        rng=seed,
        device=device,
    )
    _start_log(quiet)
    columns = [*(metadata or []), *filter(None, [condition_key, growth_prior])]
    adata = _io.read(data, time_key, columns, encoding, decimal)
    _stores.make_storable(adata)
    mf.tl.fit(adata, time_key, key_added=key, **options)
    with replacing(target) as draft:
        _stores.write(adata, draft, like=data)
    _report(quiet, target)


@app.command()
def validate(
    data: Data,
    time_key: Annotated[
        str | None,
        _option("The column that says when each cell was sampled. By default the fit's."),
    ] = None,
    output: Annotated[Path | None, _option("A table of the scores.", "--output", "-o")] = None,
    figure: Annotated[Path | None, _option("A figure of the scores.")] = None,
    jobs: Annotated[int, _option("Refits to run at once.", min=1)] = 1,
    times: Times = None,
    use_rep: UseRep = None,
    layer: Layer = None,
    normalize: Normalize = None,
    condition_key: ConditionKey = None,
    growth: Growth = False,
    growth_prior: GrowthPrior = None,
    key: Key = "mioflow",
    seed: Annotated[int | None, _option("The seed. By default the fit's, or 0.", min=0)] = None,
    device: Device = None,
    metadata: Metadata = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    quiet: Quiet = False,
) -> None:
    """Hide each interior time point, and say whether the flow predicts it.

    If DATA holds a fit, its options are the defaults.
    """
    _check_results(data, output, figure)
    options = _fit_options(
        times,
        growth_prior or growth,
        use_rep=use_rep,
        layer=layer,
        normalize=normalize,
        condition_key=condition_key,
        rng=seed,
        device=device,
    )
    _start_log(quiet)
    columns = [*(metadata or []), *filter(None, [condition_key, growth_prior])]
    adata = _io.read(data, time_key, columns, encoding, decimal, backed=True)
    scores = mf.tl.validate(adata, time_key, n_jobs=jobs, key_added=key, **options)
    if output is None:
        print(scores.to_string(index=False, float_format="{:.4g}".format))
    _write_results(scores, output, figure and mf.pl.validation(adata, key=key, show=False), figure)
    _report(quiet, output, figure)


@app.command()
def trends(
    data: Annotated[Path, typer.Argument(help="What the fit command wrote.")],
    genes: Annotated[list[str], typer.Argument(help="Names of genes.")],
    output: Annotated[Path, _option("The table to write.", "--output", "-o")],
    figure: Annotated[
        Path | None, _option("The figure to write. By default a PNG beside the table.")
    ] = None,
    no_figure: Annotated[bool, _option("Write only the table.", "--no-figure")] = False,
    groupby: Annotated[str | None, _option("A column of cell types or conditions.")] = None,
    groups: Annotated[list[str] | None, _option("A group to follow. Repeat for each.")] = None,
    gene_symbols: Annotated[str | None, _option("The column of var that names GENES.")] = None,
    key: Key = "mioflow",
    quiet: Quiet = False,
) -> None:
    """Write the trends of genes as a tidy table and as a figure."""
    figure = None if no_figure else figure or output.with_suffix(".png")
    _check_results(data, output, figure)
    _start_log(quiet)
    adata = _io.read_store(data, backed=True)
    options: dict[str, Any] = dict(gene_symbols=gene_symbols, key=key)
    lineages: dict[str, Any] = dict(groupby=groupby, groups=groups or None)
    table = mf.get.gene_trends(adata, genes, **lineages, **options)
    reliable = mf.get.gene_fit(adata, genes, **lineages, **options)["reliable"]
    table = table.join(reliable, on=reliable.index.names)
    # Scripts may count on the places of the released columns.
    table.insert(table.columns.get_loc("ci_lower"), "reliable", table.pop("reliable"))
    axes = figure and mf.pl.gene_trends(adata, genes, show=False, **lineages, **options)
    _write_results(table, output, axes, figure)
    _report(quiet, output, figure)


@app.command()
def demo(
    output: Annotated[Path, _option("The folder for the figures.", "--output", "-o")] = Path(
        "mioflow-demo"
    ),
    quiet: Quiet = False,
) -> None:
    """Fit simulated data, and draw its trajectories and gene trends."""
    _start_log(quiet)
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
    print(f"The figures are in {output.resolve()}")


def _fit_options(times: list[str] | None, growth: bool | str, **others: Any) -> dict[str, Any]:
    """Return the options that were given, so that the others keep their defaults."""
    try:
        given = {label: float(time) for label, time in (t.rsplit("=", 1) for t in times or [])}
    except ValueError:
        raise ValueError("--times takes LABEL=NUMBER, for example --times early=0.") from None
    options = others | {"times": given or None, "growth": growth or None}
    return {name: value for name, value in options.items() if value is not None}


def _check_results(data: Path, table: Path | None, figure: Path | None) -> None:
    for path, suffixes in ((table, _io.TABLES), (figure, _io.FIGURES)):
        if path is not None:
            _io.check_output(path, suffixes, data)


def _write_results(table: Any, output: Path | None, axes: Any, figure: Path | None) -> None:
    """Draft both files before either takes its place."""
    with ExitStack() as drafts:
        if output is not None:
            _io.write_table(table, drafts.enter_context(replacing(output)))
        if figure is not None:
            _io.write_figure(axes, drafts.enter_context(replacing(figure)))


def _start_log(quiet: bool) -> None:
    if not quiet:
        import scanpy

        scanpy.settings.verbosity = scanpy.Verbosity.info


def _report(quiet: bool, *paths: Path | None) -> None:
    for path in paths:
        if path is not None and not quiet:
            print(f"Wrote {path}")
