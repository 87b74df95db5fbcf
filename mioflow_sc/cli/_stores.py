"""Writing an AnnData as h5ad or zarr.

Libraries are imported where they are used, so that `--help` is quick.
"""

from __future__ import annotations

import io
import warnings
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._utils.files import is_zarr

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData

_INDEX_COLUMN = "_index"
"""anndata keeps this name for a table's index, and writes no column that has it."""


def make_storable(adata: AnnData) -> None:
    """Mend the names that can be read and not written, so that no fit is lost to them."""
    _mend_names(adata.obs)
    _mend_names(adata.var)
    if adata.raw is not None:
        _mend_names(adata.raw.var)


def _mend_names(table: pd.DataFrame) -> None:
    # Converters from Seurat number the rows, and leave their names in this column.
    if _INDEX_COLUMN in table and table.index.astype(str).str.isdecimal().all():
        table.index = table.pop(_INDEX_COLUMN).astype(str).to_numpy()
    # HDF5 and zarr take a slash for a folder, so it gives way to a character that looks like it.
    for name in [name for name in table if name == _INDEX_COLUMN or "/" in name]:
        new = "index" if name == _INDEX_COLUMN else name.replace("/", "∕")
        if new in table:
            raise ValueError(f"The column {name!r} cannot be saved under that name. Rename it.")
        warnings.warn(
            f"A file cannot hold a column {name!r}. It is saved as {new!r}.", stacklevel=1
        )
        table.columns = [new if old == name else old for old in table]


def write_store(adata: AnnData, path: Path, *, like: Path) -> None:
    """Write an h5ad file with the compression of `like`, or a zarr store in its version."""
    import anndata

    # What could be read must be written again, and newer files hold nullable strings.
    with anndata.settings.override(allow_write_nullable_strings=True):
        if path.suffix.lower() != ".zarr":
            _write_h5ad(adata, path, _compression(like))
        elif is_zarr(like):
            with zarr_format(3 if (like / "zarr.json").exists() else 2):
                _write_zarr(adata, path)
        else:
            _write_zarr(adata, path)


class _DeferredErrors(io.FileIO):
    """A file that keeps the first error of writing for later. HDF5 crashes on a failed write."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        written = 0
        while written < len(view) and self.error is None:
            try:
                written += super().write(view[written:])
            except OSError as error:
                self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


def _write_h5ad(adata: AnnData, path: Path, compression: dict[str, Any]) -> None:
    """Write as `AnnData.write_h5ad` does, but so that a full disk is a plain error."""
    import h5py
    from anndata.io import write_elem

    adata.strings_to_categoricals()
    if adata.raw is not None:
        adata.strings_to_categoricals(adata.raw.var)
    with _DeferredErrors(path, "w+") as file:
        try:
            with h5py.File(file, "w") as store:
                write_elem(store, "/", adata, dataset_kwargs=compression)
                # Older readers do not know the mark that anndata leaves for a missing matrix.
                for name in ("X", "raw"):
                    if name in store and getattr(adata, name) is None:
                        del store[name]
        finally:
            if file.error is not None:
                raise file.error


def _write_zarr(adata: AnnData, path: Path) -> None:
    """Write a store. After an error zarr goes on writing, so wait until the draft is quiet."""
    import asyncio

    from zarr.core.sync import sync

    async def pending_writes() -> None:
        others = asyncio.all_tasks() - {asyncio.current_task()}
        await asyncio.gather(*others, return_exceptions=True)

    try:
        adata.write_zarr(path)
    finally:
        sync(pending_writes())


def zarr_format(version: int) -> AbstractContextManager[object]:
    """Make anndata write this version of zarr. Once it had a setting, and now it follows zarr's."""
    import anndata
    import zarr

    if hasattr(anndata.settings, "zarr_write_format"):
        return anndata.settings.override(zarr_write_format=version)
    return zarr.config.set({"default_zarr_format": version})


def _compression(path: Path) -> dict[str, Any]:
    """Return the options that compress as a file's largest array is. A plug-in's becomes gzip."""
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
