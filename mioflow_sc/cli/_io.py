"""The files that commands read and write, and what they say of it."""

from __future__ import annotations

import os
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._files import replacing, table_text

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData

STORES = (".h5ad", ".zarr")
TABLES = (".csv", ".tsv")
FIGURES = (".png", ".pdf", ".svg")
PAGES = (".html", ".htm")


def check_output(path: Path, suffixes: tuple[str, ...], data: Path | None) -> None:
    """Refuse, before any work is done, an output that would fail or would destroy something."""
    if data is not None and data.exists():
        places = (place for place in (path, *path.resolve().parents) if place.exists())
        if any(map(data.samefile, places)):
            raise ValueError(
                f"{path} would overwrite the input. Choose another name; only fit takes --in-place."
            )
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"The output {path} must end in {' or '.join(suffixes)}.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path}: {path.parent} is no folder that can be written to.")
    if path.is_dir() and not (path.suffix.lower() == ".zarr" and _is_zarr(path)):
        raise ValueError(f"{path} is a folder that holds no zarr store. Choose another name.")


def check_results(data: Path, table: Path | None, figure: Path | None) -> None:
    """Check the names of a table and a figure, where they are given."""
    for path, suffixes in ((table, TABLES), (figure, FIGURES)):
        if path is not None:
            check_output(path, suffixes, data)


def read(
    path: Path,
    time_key: str | None,
    metadata: list[str],
    encoding: str | None,
    decimal: str | None,
    *,
    backed: bool = False,
) -> AnnData:
    """Read a store, or else a table."""
    import h5py

    if not path.exists() or path.is_dir() or path.suffix.lower() in STORES or h5py.is_hdf5(path):
        return read_store(path, backed=backed)
    if time_key is None:
        raise ValueError(
            "A table needs --time-key, the column that says when each cell was sampled."
        )
    from ._tables import read_table

    return read_table(path, time_key, metadata, encoding, decimal)


def read_store(path: Path, *, backed: bool) -> AnnData:
    """Read an h5ad file or a zarr store. `backed` leaves the matrix of an h5ad on disk."""
    import anndata

    if not path.exists():
        raise ValueError(f"There is no file {path}.")
    if path.is_dir() and not _is_zarr(path):
        raise ValueError(f"{path} is a folder, and no zarr store.")
    try:
        if path.is_dir():
            return anndata.read_zarr(path)
        return anndata.read_h5ad(path, backed="r" if backed else None)
    except Exception as error:  # The readers raise whatever a damaged file leads them to.
        reason = str(error).partition("\n")[0]
        raise ValueError(
            f"{path} is cut off, or is no h5ad file or zarr store of an AnnData ({reason})."
        ) from error


def write_results(table: Any, output: Path | None, axes: Any, figure: Path | None) -> None:
    """Draft both files before either takes its place."""
    with ExitStack() as drafts:
        if output is not None:
            _write_table(table, drafts.enter_context(replacing(output)))
        if figure is not None:
            write_figure(axes, drafts.enter_context(replacing(figure)))


def _write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV, or a TSV if the name asks for one."""
    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    path.write_text(table_text(table, sep=separator), encoding="utf-8")


def write_graph(types: pd.DataFrame, edges: pd.DataFrame, path: Path) -> None:
    """Write GraphML, which Cytoscape and igraph read. All columns become attributes."""
    import networkx as nx

    graph = nx.DiGraph()
    graph.add_nodes_from((row.pop("type"), row) for row in types.to_dict("records"))
    graph.add_edges_from((r.pop("source"), r.pop("target"), r) for r in edges.to_dict("records"))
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


def _is_zarr(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("zarr.json", ".zgroup"))
