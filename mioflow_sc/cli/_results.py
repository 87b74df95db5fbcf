"""The commands that ask a stored fit.

The commands on the abundance of cell types, and on pace.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import mioflow_sc as mf

from .._utils.files import replacing
from . import _files as _io
from . import _files as _stores
from ._options import (
    Baseline,
    ClusterKey,
    Figure,
    Fitted,
    GeneSymbols,
    Key,
    Obsm,
    Quiet,
    Table,
    option,
)

if TYPE_CHECKING:
    from anndata import AnnData

Terminal = Annotated[
    list[str] | None, option("An end state among the cell types. Repeat for each.")
]


def trends(
    data: Fitted,
    genes: Annotated[list[str], typer.Argument(help="Names of genes, or of numeric columns.")],
    output: Table,
    figure: Annotated[
        Path | None, option("The figure to write. By default a PNG beside the table.")
    ] = None,
    no_figure: Annotated[bool, option("Write only the table.", "--no-figure")] = False,
    groupby: Annotated[str | None, option("A column of cell types or conditions.")] = None,
    groups: Annotated[list[str] | None, option("A group to follow. Repeat for each.")] = None,
    gene_symbols: GeneSymbols = None,
    obsm: Obsm = None,
    key: Key = "mioflow",
    quiet: Quiet = False,
) -> None:
    """Write the trends of genes as a tidy table and as a figure."""
    figure = None if no_figure else figure or output.with_suffix(".png")
    adata = _io.open_fit(data, output, figure, quiet)
    options: dict[str, Any] = dict(gene_symbols=gene_symbols, obsm=obsm, key=key)
    lineages: dict[str, Any] = dict(groupby=groupby, groups=groups or None)
    table = mf.get.gene_trends(adata, genes, **lineages, **options)
    reliable = mf.get.gene_fit(adata, genes, **lineages, **options)["reliable"]
    table = table.join(reliable, on=reliable.index.names)
    # Scripts may count on the places of the released columns.
    table.insert(table.columns.get_loc("ci_lower"), "reliable", table.pop("reliable"))
    axes = figure and mf.pl.gene_trends(adata, genes, show=False, **lineages, **options)
    _io.write_results(table, output, axes, figure)
    _io.announce(quiet, output, figure)


def graph(
    data: Fitted,
    output: Table,
    cluster_key: ClusterKey = None,
    condition: Annotated[str | None, option("The condition to follow. By default all.")] = None,
    figure: Annotated[
        Path | None, option("The figure to write. By default a PNG beside the table.")
    ] = None,
    graphml: Annotated[
        Path | None, option("The GraphML file to write. By default one beside the table.")
    ] = None,
    color: Annotated[str | None, option("A gene to colour the types by.")] = None,
    gene_symbols: GeneSymbols = None,
    key: Key = "mioflow",
    quiet: Quiet = False,
) -> None:
    """Write which type gives rise to which: as a table, as a figure, and as GraphML."""
    figure, graphml = (
        figure or output.with_suffix(".png"),
        graphml or output.with_suffix(".graphml"),
    )
    _io.check_output(graphml, (".graphml",), data)
    adata = _io.open_fit(data, output, figure, quiet)
    if cluster_key is None:
        _settle_fates(adata, None, None, gene_symbols, key)
    edges = mf.tl.lineage_graph(adata, cluster_key, condition=condition, key=key)
    axes = mf.pl.lineage_graph(adata, color=color, gene_symbols=gene_symbols, key=key, show=False)
    with replacing(graphml) as draft:
        _io.write_graph(adata.uns[f"{key}_lineage_graph"]["types"], edges, draft)
        _io.write_results(edges, output, axes, figure)
    _io.announce(quiet, output, figure, graphml)


def fates(
    data: Fitted,
    output: Annotated[
        Path, option("A table of cells by fates, or an .h5ad or .zarr.", "--output", "-o")
    ],
    cluster_key: ClusterKey = None,
    terminal: Terminal = None,
    figure: Figure = None,
    gene_symbols: GeneSymbols = None,
    key: Key = "mioflow",
    quiet: Quiet = False,
) -> None:
    """Write each cell's probability of ending in each end state."""
    _io.check_output(output, _io.TABLES + _io.STORES, data)
    whole = output.suffix.lower() in _io.STORES
    adata = _io.open_fit(data, None, figure, quiet, backed=not whole)
    _settle_fates(adata, cluster_key, terminal, gene_symbols, key)
    axes = figure and mf.pl.fates(adata, key=key, show=False)
    if whole:
        _stores.make_storable(adata)
        with replacing(output) as draft:
            _stores.write(adata, draft, like=data)
            _io.write_results(None, None, axes, figure)
    else:
        states = mf.get.design(adata, key=key).attrs["end_states"]
        table = adata.obsm[f"{key}_fates"].set_axis(states, axis=1)
        table.insert(0, "cell", adata.obs_names, allow_duplicates=True)
        for name in ("fate", "entropy"):
            table.insert(table.shape[1], name, adata.obs[f"{key}_{name}"].array, True)
        _io.write_results(table, output, axes, figure)
    _io.announce(quiet, output, figure)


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
    key: Key = "mioflow",
    quiet: Quiet = False,
) -> None:
    """Rank genes by how well they foretell each fate."""
    adata = _io.open_fit(data, output, figure, quiet)
    _settle_fates(adata, cluster_key, terminal, gene_symbols, key)
    ranked = mf.tl.drivers(
        adata, fate or None, time=time, gene_symbols=gene_symbols, obsm=obsm, key=key
    )
    table, times = ranked.reset_index(), ranked.attrs["time"]
    if "fate" not in table:
        table.insert(1, "fate", (fate or [""])[0])
    table.insert(2, "time", table["fate"].map(times) if isinstance(times, dict) else times)
    _io.write_results(table, output, figure and mf.pl.ranked_genes(ranked, show=False), figure)
    _io.announce(quiet, output, figure)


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
    key: Key = "mioflow",
    quiet: Quiet = False,
) -> None:
    """Test which genes differ between two conditions, or between two lineages."""
    column, separator, lineage = (within or "").partition("=")
    if within is not None and not separator:
        raise ValueError("--within takes COLUMN=TYPE, for example --within cell_type=A.")
    adata = _io.open_fit(data, output, figure, quiet)
    groupby = groupby or mf.get.design(adata, key=key).attrs["options"]["condition_key"]
    if groupby is None:
        raise ValueError("This fit has no conditions. Name a column of cell types with --groupby.")
    options: dict[str, Any] = dict(gene_symbols=gene_symbols, obsm=obsm, key=key)
    inside = (column, lineage) if within else None
    tested = mf.tl.compare(
        adata, groupby, group, reference, within=inside, baseline=baseline, **options
    )
    plot = mf.pl.volcano if tested["pvalue"].notna().any() else mf.pl.ranked_genes
    table = tested.reset_index().assign(replication=tested.attrs["replication"])
    _io.write_results(table, output, figure and plot(tested, show=False), figure)
    _io.announce(quiet, output, figure)


def info(
    data: Annotated[Path, typer.Argument(help="Any file that mf.read reads, fitted or not.")],
    key: Key = "mioflow",
) -> None:
    """Say what a file holds: its columns, and how a fit in it read the experiment."""
    adata = _io.read_store(data, backed=True)
    print(f"{adata.n_obs:,} cells, {adata.n_vars:,} genes\n\nColumns of obs:")
    for name, values in adata.obs.items():
        distinct = values.dropna().unique()
        examples = ", ".join(map(str, distinct[:4])) + ", ..." * (len(distinct) > 4)
        print(f"  {name} ({len(distinct):,} distinct): {examples}")
    print(f"Entries of obsm: {', '.join(adata.obsm) or 'none'}")
    layers = filter(None, adata.layers)  # From anndata 0.13, X is the layer None.
    print(f"Layers: {', '.join(layers) or 'none'}\n")
    if key not in adata.uns:
        print(f"There is no fit named {key!r}. Run mioflow-sc fit, or choose another with --key.")
        return
    samples, facts = mf.get.samples(adata, key=key), mf.get.design(adata, key=key).attrs
    options, doubts = facts["options"], [*facts["warnings"], *samples.attrs["warnings"]]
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
    lines += [f"  warning: {warning}" for warning in dict.fromkeys(doubts)]
    print(f"Fit {key!r}:", *lines, "", samples.to_string(index=False, na_rep="(all)"), sep="\n")


def _settle_fates(
    adata: AnnData, column: str | None, terminal: list[str] | None, symbols: str | None, key: str
) -> None:
    """Compute fates, unless some are stored and no option asks for others."""
    stored = mf.get.design(adata, key=key).attrs["cluster_key"]
    if column or terminal or stored is None:
        mf.tl.fates(
            adata, column or stored, terminal=terminal or None, gene_symbols=symbols, key=key
        )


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
    key: Key = "mioflow",
    quiet: Quiet = False,
) -> None:
    """Write the share of each cell type over time, or test which types a condition changes."""
    if (group is None) != (reference is None) or (group is not None and groupby):
        raise ValueError("A test needs both --group and --reference, and no --groupby.")
    if baseline is not None and group is None:
        raise ValueError("--baseline belongs to a test. Give --group and --reference too.")
    adata = _io.open_fit(data, output, figure, quiet)
    if group is not None and reference is not None:
        tested = mf.tl.compare_abundance(
            adata, cluster_key, group, reference, baseline=baseline, key=key
        )
        table = tested.reset_index().assign(replication=tested.attrs["replication"])
        axes: Any = figure and mf.pl.compare_abundance(tested, show=False)
    else:
        groupby = groupby or mf.get.design(adata, key=key).attrs["options"]["condition_key"]
        table = mf.get.abundance(adata, cluster_key, groupby=groupby, key=key)
        table = table.assign(replication=table.attrs["replication"])
        axes = figure and mf.pl.abundance(adata, cluster_key, groupby=groupby, key=key, show=False)
    _io.write_results(table, output, axes, figure)
    _io.announce(quiet, output, figure)


def pace(
    data: Fitted,
    group: Annotated[str, option("A condition.")],
    reference: Annotated[str, option("The one that it is compared with.")],
    output: Table,
    figure: Figure = None,
    key: Key = "mioflow",
    quiet: Quiet = False,
) -> None:
    """Estimate whether a condition is delayed or ahead, and by how much."""
    adata = _io.open_fit(data, output, figure, quiet)
    found = mf.tl.compare_pace(adata, group, reference, key=key)
    table = found.reset_index().assign(replication=found.attrs["replication"])
    _io.write_results(table, output, figure and mf.pl.compare_pace(found, show=False), figure)
    _io.announce(quiet, output, figure)
