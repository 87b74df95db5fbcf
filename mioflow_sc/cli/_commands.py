"""The commands. typer makes their options and their help from the signatures and docstrings.

Each checks its outputs before it reads any data, and analyses through the public functions only.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import mioflow_sc as mf

from .._anndata.keys import DEFAULT, READING, Keys
from .._utils.files import replacing
from ._files import (
    STORES,
    TABLES,
    announce,
    check_output,
    check_results,
    open_fit,
    protect_samples,
    read_store,
    start_log,
    write_figure,
    write_graph,
    write_results,
)
from ._options import (
    Baseline,
    Chance,
    ClusterKey,
    Data,
    Figure,
    FigureBeside,
    FitsTimeKey,
    Fitted,
    Fitting,
    GeneSymbols,
    Key,
    Obsm,
    Quiet,
    Table,
    Terminal,
    option,
    with_fitting,
)
from ._stores import make_storable, write_store

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData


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
    terminal: Terminal = None,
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
    key: Key = DEFAULT,
    quiet: Quiet = False,
) -> None:
    """Write the whole analysis as one HTML page, fitting first if needed.

    A fit in DATA is used, unless an option differs from it or its columns have changed since.
    DATA is not changed.
    """
    if output is None:
        output = Path(f"{data.resolve().stem}.html")
        if output.exists():
            raise ValueError(f"{output} exists already. To replace it, pass --output {output}.")
    check_output(output, (".html", ".htm"), data)
    start_log(quiet)
    adata = fitting.read(data, time_key, cluster_key, backed=False)
    given = fitting.arguments(time_key=time_key, chance=chance)
    stored: dict[str, Any] = {}
    changed = []
    if key in adata.uns:
        facts = mf.get.design(adata, key=key).attrs
        stored = facts["options"]
        changed = facts["changed_columns"]
    elif time_key is None:
        raise ValueError("DATA holds no fit, so --time-key must name its column of times.")
    else:
        given = fitting.sheet_arguments(adata) | given
    # --times adds to the stored times of the labels, unless they belong to another column.
    times = given.get("times", {})
    if time_key in (None, stored.get("time_key")):
        times = (stored.get("times") or {}) | times
    given["times"] = times or None
    options = stored | given
    names: dict[str, Any] = dict(
        cluster_key=cluster_key,
        genes=gene,
        gene_sets=gene_sets,
        reference=reference,
        gene_symbols=gene_symbols,
    )
    if options != stored or changed:
        from .._report.page import check_names

        check_names(adata, options, terminal=terminal, **names)
        mf.tl.fit(adata, key_added=key, device=fitting.device, **options)
    if terminal:
        _ensure_fates(adata, cluster_key, terminal, gene_symbols, key)
    title = title or data.resolve().stem
    mf.report(adata, output, validate=not no_validate, title=title, key=key, **names)
    announce(quiet, output)


def info(
    data: Annotated[Path, typer.Argument(help="Any file that mf.read reads, fitted or not.")],
    key: Key = DEFAULT,
) -> None:
    """Say what a file holds: its columns, and how a fit in it read the experiment."""
    adata = read_store(data, backed=True)
    print(f"{adata.n_obs:,} cells, {adata.n_vars:,} genes\n\nColumns of obs:")
    for name, values in adata.obs.items():
        distinct = values.dropna().unique()
        examples = ", ".join(map(str, distinct[:4])) + (", ..." if len(distinct) > 4 else "")
        print(f"  {name} ({len(distinct):,} distinct): {examples}")
    print(f"Entries of obsm: {', '.join(adata.obsm) or 'none'}")
    layers = filter(None, adata.layers)  # From anndata 0.13, X is the layer None.
    print(f"Layers: {', '.join(layers) or 'none'}\n")
    if READING in adata.uns:
        print("Left out or changed in reading:")
        for sample, note, _ in adata.uns[READING].itertuples(index=False):
            print(f"  {sample}: {note}" if sample else f"  {note}")
        print()
    if key not in adata.uns:
        print(f"There is no fit named {key!r}. Run mioflow-sc fit, or choose another with --key.")
        return

    samples = mf.get.samples(adata, key=key)
    facts = mf.get.design(adata, key=key).attrs
    options = facts["options"]
    warnings = dict.fromkeys([*facts["warnings"], *samples.attrs["warnings"]])
    if not facts["n_genes"]:
        del samples["median_total"]
    shown: dict[str, Any] = {
        name: value for name, value in options.items() if isinstance(value, str | int | float)
    }
    shown |= {
        "covariates": options["covariates"] and ", ".join(options["covariates"]),
        "transitions": options["transitions"],
        "cells without a time": facts["n_untimed"] or None,
        "values": "counts, log-normalised as they are read" if facts["from_counts"] else None,
        "replicates": facts["replicates"],
        "end states": ", ".join(facts["end_states"] or ["not computed"]),
        "validation": facts["verdict"] or "not run",
    }
    lines = [f"  {name}: {value}" for name, value in shown.items() if value is not None]
    lines += [f"  warning: {warning}" for warning in warnings]
    print(f"Fit {key!r}:", *lines, "", samples.to_string(index=False, na_rep="(all)"), sep="\n")


@with_fitting
def fit(
    data: Data,
    *,
    time_key: Annotated[str, option("The column that says when each cell was sampled.")],
    output: Annotated[Path | None, option("The .h5ad or .zarr to write.", "--output", "-o")] = None,
    in_place: Annotated[bool, option("Write the result over DATA.", "--in-place")] = False,
    chance: Chance = None,
    fitting: Fitting,
    key: Key = DEFAULT,
    quiet: Quiet = False,
) -> None:
    """Fit the flow, and write the data together with the fit."""
    if in_place == (output is not None):
        raise ValueError("Pass either --output, to name the result, or --in-place.")
    target = output or data
    check_output(target, STORES, None if in_place else data)
    start_log(quiet)
    adata = fitting.read(data, time_key, backed=False)
    options = fitting.arguments(chance=chance, device=fitting.device)
    protect_samples(target, data, adata)
    make_storable(adata)  # Before the fit, as it may refuse a column.
    mf.tl.fit(adata, time_key, key_added=key, **fitting.sheet_arguments(adata) | options)
    with replacing(target) as draft:
        write_store(adata, draft, like=data)
    announce(quiet, target)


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
    key: Key = DEFAULT,
    quiet: Quiet = False,
) -> None:
    """Hide each interior time point, and say whether the flow predicts it.

    If DATA holds a fit, its options are the defaults.
    """
    check_results(data, output, figure)
    start_log(quiet)
    adata = fitting.read(data, time_key, backed=True)
    options = fitting.arguments(chance=chance, device=fitting.device)
    if key not in adata.uns:
        options = fitting.sheet_arguments(adata) | options
    scores = mf.tl.validate(
        adata, time_key, extrapolate=extrapolate, n_jobs=jobs, key_added=key, **options
    )
    if output is None:
        print(scores.to_string(index=False, float_format="{:.4g}".format))
    axes = figure and mf.pl.validation(adata, key=key, show=False)
    write_results(scores, output, axes, figure)
    announce(quiet, output, figure)


def trends(
    data: Fitted,
    genes: Annotated[list[str], typer.Argument(help="Names of genes, or of numeric columns.")],
    output: Table,
    figure: FigureBeside = None,
    no_figure: Annotated[bool, option("Write only the table.", "--no-figure")] = False,
    groupby: Annotated[str | None, option("A column of cell types or conditions.")] = None,
    groups: Annotated[list[str] | None, option("A group to follow. Repeat for each.")] = None,
    gene_symbols: GeneSymbols = None,
    obsm: Obsm = None,
    key: Key = DEFAULT,
    quiet: Quiet = False,
) -> None:
    """Write the trends of genes as a tidy table and as a figure."""
    figure = None if no_figure else figure or output.with_suffix(".png")
    adata = open_fit(data, output, figure, quiet)
    options: dict[str, Any] = dict(
        groupby=groupby, groups=groups or None, gene_symbols=gene_symbols, obsm=obsm, key=key
    )
    table = mf.get.gene_trends(adata, genes, **options)
    reliable = mf.get.gene_fit(adata, genes, **options)["reliable"]
    table = table.join(reliable, on=reliable.index.names)
    # Scripts may count on the places of the released columns.
    table.insert(table.columns.get_loc("ci_lower"), "reliable", table.pop("reliable"))
    axes = figure and mf.pl.gene_trends(adata, genes, show=False, **options)
    write_results(table, output, axes, figure)
    announce(quiet, output, figure)


def graph(
    data: Fitted,
    output: Table,
    cluster_key: ClusterKey = None,
    condition: Annotated[str | None, option("The condition to follow. By default all.")] = None,
    figure: FigureBeside = None,
    graphml: Annotated[
        Path | None, option("The GraphML file to write. By default one beside the table.")
    ] = None,
    color: Annotated[str | None, option("A gene to colour the types by.")] = None,
    gene_symbols: GeneSymbols = None,
    key: Key = DEFAULT,
    quiet: Quiet = False,
) -> None:
    """Write which type gives rise to which: as a table, as a figure, and as GraphML."""
    figure = figure or output.with_suffix(".png")
    graphml = graphml or output.with_suffix(".graphml")
    check_output(graphml, (".graphml",), data)
    adata = open_fit(data, output, figure, quiet)
    if cluster_key is None:
        _ensure_fates(adata, None, None, gene_symbols, key)
    edges = mf.tl.lineage_graph(adata, cluster_key, condition=condition, key=key)
    axes = mf.pl.lineage_graph(adata, color=color, gene_symbols=gene_symbols, key=key, show=False)
    with replacing(graphml) as draft:
        write_graph(adata.uns[Keys(key).lineage_graph[1]]["types"], edges, draft)
        write_results(edges, output, axes, figure)
    announce(quiet, output, figure, graphml)


def fates(
    data: Fitted,
    output: Annotated[
        Path, option("A table of cells by fates, or an .h5ad or .zarr.", "--output", "-o")
    ],
    cluster_key: ClusterKey = None,
    terminal: Terminal = None,
    figure: Figure = None,
    gene_symbols: GeneSymbols = None,
    key: Key = DEFAULT,
    quiet: Quiet = False,
) -> None:
    """Write each cell's probability of ending in each end state."""
    check_output(output, TABLES + STORES, data)
    is_store = output.suffix.lower() in STORES
    adata = open_fit(data, None, figure, quiet, backed=not is_store)
    _ensure_fates(adata, cluster_key, terminal, gene_symbols, key)
    axes = figure and mf.pl.fates(adata, key=key, show=False)
    if is_store:
        make_storable(adata)
        with replacing(output) as draft:
            write_store(adata, draft, like=data)
            write_results(None, None, axes, figure)
    else:
        states = mf.get.design(adata, key=key).attrs["end_states"]
        slots = Keys(key)
        table = adata.obsm[slots.fates[1]].set_axis(states, axis=1)
        # An end state may have the name of one of these columns.
        table.insert(0, "cell", adata.obs_names, allow_duplicates=True)
        for name, (_, column) in {"fate": slots.fate, "entropy": slots.entropy}.items():
            table.insert(table.shape[1], name, adata.obs[column].array, allow_duplicates=True)
        write_results(table, output, axes, figure)
    announce(quiet, output, figure)


def drivers(
    data: Fitted,
    output: Table,
    fate: Annotated[list[str] | None, option("A fate. Repeat for each. By default all.")] = None,
    time: Annotated[
        str | None, option("The sampled time to look at. By default each fate's most telling.")
    ] = None,
    cluster_key: ClusterKey = None,
    terminal: Terminal = None,
    figure: Figure = None,
    gene_symbols: GeneSymbols = None,
    obsm: Obsm = None,
    key: Key = DEFAULT,
    quiet: Quiet = False,
) -> None:
    """Rank genes by how well they foretell each fate."""
    adata = open_fit(data, output, figure, quiet)
    _ensure_fates(adata, cluster_key, terminal, gene_symbols, key)
    ranked = mf.tl.drivers(
        adata, fate or None, time=time, gene_symbols=gene_symbols, obsm=obsm, key=key
    )
    table = ranked.reset_index()
    times = ranked.attrs["time"]
    # For a single fate, tl.drivers gives one time and no level of fates.
    if "fate" not in table:
        table.insert(1, "fate", (fate or [""])[0])
    table.insert(2, "time", table["fate"].map(times) if isinstance(times, dict) else times)
    write_results(table, output, figure and mf.pl.ranked_genes(ranked, show=False), figure)
    announce(quiet, output, figure)


def compare(
    data: Fitted,
    group: Annotated[
        list[str], option("A condition or a cell type. Repeat it for one test of several.")
    ],
    reference: Annotated[str, option("The one that it is compared with.")],
    output: Table,
    groupby: Annotated[
        str | None, option("A column of cell types. By default the fit's column of conditions.")
    ] = None,
    within: Annotated[
        str | None, option("Compare conditions inside this lineage.", metavar="COLUMN=TYPE")
    ] = None,
    baseline: Baseline = None,
    figure: Figure = None,
    gene_symbols: GeneSymbols = None,
    obsm: Obsm = None,
    key: Key = DEFAULT,
    quiet: Quiet = False,
) -> None:
    """Test which genes differ between two conditions, or between two lineages."""
    column, separator, lineage = (within or "").partition("=")
    if within is not None and not separator:
        raise ValueError("--within takes COLUMN=TYPE, for example --within cell_type=A.")
    adata = open_fit(data, output, figure, quiet)
    groupby = groupby or _condition_key(adata, key)
    if groupby is None:
        raise ValueError("This fit has no conditions. Name a column of cell types with --groupby.")
    tested = mf.tl.compare(
        adata,
        groupby,
        group,
        reference,
        within=(column, lineage) if within else None,
        baseline=baseline,
        gene_symbols=gene_symbols,
        obsm=obsm,
        key=key,
    )
    # A design that cannot be tested has no p-values to draw.
    plot = mf.pl.volcano if tested["pvalue"].notna().any() else mf.pl.ranked_genes
    write_results(_flattened(tested), output, figure and plot(tested, show=False), figure)
    announce(quiet, output, figure)


def abundance(
    data: Fitted,
    cluster_key: Annotated[str, option("A column of cell types.")],
    output: Table,
    groupby: Annotated[
        str | None, option("A column whose groups are counted apart. By default the conditions.")
    ] = None,
    group: Annotated[
        list[str] | None, option("A condition to test, in place of the shares. May be repeated.")
    ] = None,
    reference: Annotated[str | None, option("The one that it is compared with.")] = None,
    baseline: Baseline = None,
    figure: Figure = None,
    key: Key = DEFAULT,
    quiet: Quiet = False,
) -> None:
    """Write the share of each cell type over time, or test which types a condition changes."""
    if (group is None) != (reference is None) or (group is not None and groupby):
        raise ValueError("A test needs both --group and --reference, and no --groupby.")
    if baseline is not None and group is None:
        raise ValueError("--baseline belongs to a test. Give --group and --reference too.")
    adata = open_fit(data, output, figure, quiet)
    if group is not None and reference is not None:
        tested = mf.tl.compare_abundance(
            adata, cluster_key, group, reference, baseline=baseline, key=key
        )
        table = _flattened(tested)
        axes: Any = figure and mf.pl.compare_abundance(tested, show=False)
    else:
        groupby = groupby or _condition_key(adata, key)
        table = mf.get.abundance(adata, cluster_key, groupby=groupby, key=key)
        table = table.assign(replication=table.attrs["replication"])
        axes = figure and mf.pl.abundance(adata, cluster_key, groupby=groupby, key=key, show=False)
    write_results(table, output, axes, figure)
    announce(quiet, output, figure)


def pace(
    data: Fitted,
    group: Annotated[str, option("A condition.")],
    reference: Annotated[str, option("The one that it is compared with.")],
    output: Table,
    figure: Figure = None,
    key: Key = DEFAULT,
    quiet: Quiet = False,
) -> None:
    """Estimate whether a condition is delayed or ahead, and by how much."""
    adata = open_fit(data, output, figure, quiet)
    tested = mf.tl.compare_pace(adata, group, reference, key=key)
    axes = figure and mf.pl.compare_pace(tested, show=False)
    write_results(_flattened(tested), output, axes, figure)
    announce(quiet, output, figure)


def demo(
    output: Annotated[Path, option("The folder to write to.", "--output", "-o")] = Path(
        "mioflow-demo"
    ),
    quiet: Quiet = False,
) -> None:
    """Fit simulated data, and write its report and three figures."""
    start_log(quiet)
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
            write_figure(axes, draft, title="Simulated data")
    page = output / "report.html"
    mf.report(adata, page, cluster_key="cell_type", genes=genes, title="Simulated data")
    print(f"Open {page.resolve()}. The figures are beside it.")


def _ensure_fates(
    adata: AnnData, column: str | None, terminal: list[str] | None, symbols: str | None, key: str
) -> None:
    """Compute fates, unless some are stored and no option asks for others."""
    stored = mf.get.design(adata, key=key).attrs["cluster_key"]
    if column or terminal or stored is None:
        mf.tl.fates(
            adata, column or stored, terminal=terminal or None, gene_symbols=symbols, key=key
        )


def _condition_key(adata: AnnData, key: str) -> str | None:
    return mf.get.design(adata, key=key).attrs["options"]["condition_key"]


def _flattened(tested: pd.DataFrame) -> pd.DataFrame:
    """Put a test's index and its unit of replication into columns, as a CSV has no attributes."""
    return tested.reset_index().assign(replication=tested.attrs["replication"])
