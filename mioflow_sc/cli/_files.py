"""The files that commands read and write.

Libraries are imported where they are used, so that `--help` is quick.
"""

from __future__ import annotations

import os
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._anndata.keys import SAMPLE_SHEET
from .._utils.files import is_zarr, printable, replacing, table_text

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData

STORES = (".h5ad", ".zarr")
"""Suffixes under which an AnnData can be written."""
TABLES = (".csv", ".tsv")
"""The same for a table."""
FIGURES = (".png", ".pdf", ".svg")
"""The same for a figure."""


def check_output(path: Path, suffixes: tuple[str, ...], data: Path | None) -> None:
    """Refuse, before any work is done, an output that would fail or would destroy something."""
    if data is not None and data.exists():
        # The input may be a folder, which must not be written into either.
        targets = (path, *path.resolve().parents)
        if any(target.exists() and data.samefile(target) for target in targets):
            raise ValueError(
                f"{path} would overwrite the input. Choose another name; only fit takes --in-place."
            )
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"The output {path} must end in {' or '.join(suffixes)}.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path}: {path.parent} is no folder that can be written to.")
    if path.is_dir() and not (path.suffix.lower() == ".zarr" and is_zarr(path)):
        raise ValueError(f"{path} is a folder that holds no zarr store. Choose another name.")


def protect_samples(path: Path, data: Path, adata: AnnData) -> None:
    """Refuse an output that would overwrite one of the samples that a sheet lists."""
    from .._io.sheet import resolved

    if SAMPLE_SHEET in adata.uns and data.suffix.lower() not in STORES:
        for written in adata.uns[SAMPLE_SHEET]["samples"]["path"]:
            check_output(path, STORES, resolved(data, written))


def check_results(data: Path, table: Path | None, figure: Path | None) -> None:
    """Check the names of a table and a figure, where they are given."""
    for path, suffixes in ((table, TABLES), (figure, FIGURES)):
        if path is not None:
            check_output(path, suffixes, data)


def read_store(path: Path, *, backed: bool) -> AnnData:
    """Read a file that needs no options, as a fitted one does."""
    from .._io import formats

    return (formats.format_of(path, backed=backed) or formats.H5AD).read(path)


def open_fit(
    data: Path, table: Path | None, figure: Path | None, quiet: bool, *, backed: bool = True
) -> AnnData:
    """Check where the results will go, and then read a fitted file."""
    check_results(data, table, figure)
    start_log(quiet)
    return read_store(data, backed=backed)


def write_results(table: Any, output: Path | None, axes: Any, figure: Path | None) -> None:
    """Write a table and a figure. Both are drafted before either takes its place."""
    with ExitStack() as drafts:
        if output is not None:
            separator = "\t" if output.suffix.lower() == ".tsv" else ","
            draft = drafts.enter_context(replacing(output))
            draft.write_text(table_text(table, sep=separator), encoding="utf-8")
        if figure is not None:
            write_figure(axes, drafts.enter_context(replacing(figure)))


def write_graph(types: pd.DataFrame, edges: pd.DataFrame, path: Path) -> None:
    """Write GraphML, which Cytoscape and igraph read. All columns become attributes."""
    import networkx as nx

    def rows(table: pd.DataFrame) -> list[dict[Any, Any]]:
        text = table.map(lambda value: printable(value) if isinstance(value, str) else value)
        return list(text.to_dict("records"))

    graph = nx.DiGraph()
    graph.add_nodes_from((row.pop("type"), row) for row in rows(types))
    graph.add_edges_from((row.pop("source"), row.pop("target"), row) for row in rows(edges))
    nx.write_graphml(graph, path)


def write_figure(axes: Any, path: Path, title: str | None = None) -> None:
    """Save the figure of one or more axes, and close it."""
    import matplotlib.pyplot as plt

    figure = (axes[0] if isinstance(axes, list) else axes).figure
    if title:
        figure.suptitle(title)
    figure.savefig(path, dpi=150)
    plt.close(figure)


def start_log(quiet: bool) -> None:
    """Show the steps, unless told not to."""
    if not quiet:
        import scanpy

        scanpy.settings.verbosity = scanpy.Verbosity.info


def announce(quiet: bool, *paths: Path | None) -> None:
    """Name the files that were written."""
    for path in paths:
        if path is not None and not quiet:
            print(f"Wrote {path}")
