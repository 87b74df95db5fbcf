"""Writing an AnnData back the way it was stored."""

from __future__ import annotations

import warnings
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._files import is_zarr

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData

_RESERVED = "_index"


def make_storable(adata: AnnData) -> None:
    """Mend the names that can be read and not written, so that no fit is lost to them."""
    for table in (adata.obs, adata.var, *([] if adata.raw is None else [adata.raw.var])):
        _mend(table)


def _mend(table: pd.DataFrame) -> None:
    # Converters from Seurat number the rows, and leave their names in this column.
    if _RESERVED in table and table.index.astype(str).str.isdecimal().all():
        table.index = table.pop(_RESERVED).astype(str).to_numpy()
    for name in [name for name in table if name == _RESERVED or "/" in name]:
        new = "index" if name == _RESERVED else name.replace("/", "∕")
        if new in table:
            raise ValueError(f"The column {name!r} cannot be saved under that name. Rename it.")
        warnings.warn(
            f"A file cannot hold a column {name!r}. It is saved as {new!r}.", stacklevel=1
        )
        table.columns = [new if old == name else old for old in table]


def write(adata: AnnData, path: Path, *, like: Path) -> None:
    """Write an h5ad file with the compression of `like`, or a zarr store in its version."""
    import anndata

    # What could be read must be written again, and newer files hold nullable strings.
    with anndata.settings.override(allow_write_nullable_strings=True):
        if path.suffix.lower() != ".zarr":
            adata.write_h5ad(path, **_compression(like))
        elif is_zarr(like):
            with zarr_format(3 if (like / "zarr.json").exists() else 2):
                adata.write_zarr(path)
        else:
            adata.write_zarr(path)


def zarr_format(version: int) -> AbstractContextManager[object]:
    """Make anndata write this version of zarr. Once it had a setting, and now it follows zarr's."""
    import anndata
    import zarr

    if hasattr(anndata.settings, "zarr_write_format"):
        return anndata.settings.override(zarr_write_format=version)
    return zarr.config.set({"default_zarr_format": version})


def _compression(path: Path) -> dict[str, Any]:
    """Return that of the largest array. One from a plug-in becomes gzip."""
    import h5py

    if path.is_dir() or not h5py.is_hdf5(path):
        return {}
    arrays: list[h5py.Dataset] = []
    with h5py.File(path, "r") as file:
        file.visititems(
            lambda _, item: arrays.append(item) if isinstance(item, h5py.Dataset) else None
        )
        largest = max(arrays, key=lambda array: array.size or 0)
        if largest.compression in (None, "gzip", "lzf"):
            return {
                "compression": largest.compression,
                "compression_opts": largest.compression_opts,
            }
    return {"compression": "gzip"}
