"""The files that commands read and write."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData

STORES = (".h5ad", ".zarr")
TABLES = (".csv", ".tsv")
FIGURES = (".png", ".pdf", ".svg")

_FORMULA = ("=", "+", "-", "@", "\t", "\r")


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


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table in which a spreadsheet takes no name for a formula."""

    def literal(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA) else value

    separator = "\t" if path.suffix.lower() == ".tsv" else ","
    table.map(literal).to_csv(path, sep=separator, index=False)


def write_figure(axes: Any, path: Path, title: str | None = None) -> None:
    """Save the figure of one or more axes, and close it."""
    import matplotlib.pyplot as plt

    figure = (axes[0] if isinstance(axes, list) else axes).figure
    if title:
        figure.suptitle(title)
    figure.savefig(path, dpi=150)
    plt.close(figure)


def _is_zarr(folder: Path) -> bool:
    return any((folder / name).exists() for name in ("zarr.json", ".zgroup"))
