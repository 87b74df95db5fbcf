"""Reading and writing the slots of an AnnData, whether it is in memory, backed, lazy or a view."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._utils.arrays import Array, chunks
from . import tiles
from .keys import Slot


def require_anndata(adata: Any) -> None:
    """Refuse any other object, and tell the owner of a MuData what to pass."""
    if isinstance(adata, AnnData):
        return
    hint = ""
    if isinstance(modalities := getattr(adata, "mod", None), Mapping):
        name = "rna" if "rna" in modalities else next(iter(modalities), "rna")
        hint = f" Pass one modality, such as mdata[{name!r}].{from_mudata('day')}"
    raise TypeError(f"adata must be an AnnData, not {type(adata).__name__}.{hint}")


def from_mudata(column: str) -> str:
    """Say how a column gets into a modality, which has no link to the MuData that holds it."""
    if "mudata" not in sys.modules:
        return ""
    return (
        "\nA column of a MuData's own obs must first be copied to the modality: "
        f"mdata.push_obs(columns=[{column!r}])."
    )


def in_memory(value: Any) -> Any:
    """Load what `read_lazy` left on disk. Anything else is returned as it is."""
    if isinstance(value, dict):
        return {key: in_memory(item) for key, item in value.items()}
    if hasattr(value, "to_memory"):
        return value.to_memory()
    return value.compute() if tiles.is_dask(value) else value


def obs_column(adata: AnnData, name: str) -> pd.Series:
    """Return a column that `obs` has."""
    values = adata.obs[name]
    if not isinstance(adata.obs, pd.DataFrame):
        # Without its coordinates, a lazy column does not read the names of all cells again.
        loaded = values.drop_vars(list(values.coords)).to_dataframe(name)[name]
        if values.attrs.get("is_nullable_string"):
            loaded = loaded.astype("string")
        return loaded.set_axis(adata.obs_names)
    if isinstance(values, pd.DataFrame):
        raise ValueError(f"adata.obs has several columns {name!r}. Rename all but one.")
    return values


def layer_names(adata: AnnData) -> list[str]:
    """Return the names of the layers. From anndata 0.13, `X` is among them as `layers[None]`."""
    return [name for name in adata.layers if name is not None]


def matrix_of(adata: AnnData, *, use_raw: bool = False) -> Any:
    """Return `X`, that of `raw`, or None, without reading it from disk."""
    if adata.isbacked and not adata.file.is_open:
        adata.file.open()
    if adata.isbacked and not use_raw and "X" not in adata.file:
        return None
    if not (adata.isbacked and adata.is_view):
        return adata.raw.X if use_raw else adata.X
    # For a view of a backed file, `adata.X` would load all of its values at once.
    source = matrix_of(adata._adata_ref, use_raw=use_raw)
    rows, columns = map(np.arange, source.shape)
    return _Subset(source, rows[adata._oidx], columns if use_raw else columns[adata._vidx])


@dataclass(frozen=True)
class _Subset:
    """Some rows and columns of a matrix on disk, which are read when a tile is asked for."""

    source: Any
    rows: Array
    columns: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def format(self) -> str | None:
        return getattr(self.source, "format", None)

    def __getitem__(self, place: slice | tuple[slice, slice]) -> Any:
        rows, band = place if isinstance(place, tuple) else (place, slice(None))
        major = self.rows[rows]
        minor = self.columns[band]
        by_column = self.format == "csc"
        if by_column:
            major, minor = minor, major
        # A file gives whole lines, which are rows or for CSC columns, and only in rising order.
        lines, order = np.unique(major, return_inverse=True)
        line_length = self.source.shape[0 if by_column else 1]
        blocks = []
        for chunk in chunks(len(lines), max(tiles.TILE_ENTRIES // line_length, 1)):
            block = self.source[:, lines[chunk]].T if by_column else self.source[lines[chunk]]
            blocks.append(block[:, minor])
        tile = (sparse.vstack(blocks, "csr") if self.format else np.vstack(blocks))[order]
        return tile.T if by_column else tile


def read(adata: AnnData, slot: Slot) -> Any:
    """Return what a slot holds, in memory, or None."""
    require_anndata(adata)
    attribute, key = slot
    if attribute == "obs":
        return obs_column(adata, key) if key in adata.obs else None
    return in_memory(getattr(adata, attribute).get(key))


def writable(adata: AnnData, *, copy: bool = False) -> AnnData:
    """Return the object to write to, having checked that it can be written to."""
    require_anndata(adata)
    if copy:
        return adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    if adata.is_view and adata.isbacked:
        raise ValueError(
            "A subset of a backed file cannot take results. Load it first: "
            "adata = adata.to_memory()."
        )
    return adata


def write(adata: AnnData, values: dict[Slot, Any], remove: Iterable[Slot] = ()) -> None:
    """Set and remove slots. If that fails or is interrupted, put all of them back."""
    changes = dict.fromkeys(remove) | values
    before = {slot: read(adata, slot) for slot in changes}
    columns = list(adata.obs.columns)
    try:
        _apply(adata, changes)
    except BaseException:
        _apply(adata, before)
        if isinstance(adata.obs, pd.DataFrame):
            adata.obs = adata.obs[columns]  # A column that was put back has moved to the end.
        raise


def _apply(adata: AnnData, values: dict[Slot, Any]) -> None:
    """Set the slots, and remove those whose value is None."""
    if adata.is_view:
        adata.uns = dict(adata.uns)  # Makes the view an object of its own, as any write does.
    for (attribute, key), value in values.items():
        holder = getattr(adata, attribute)
        if value is not None:
            holder[key] = value
        elif key in holder:
            # A lazy table cannot drop a column, and the dataset within it can.
            del (holder if hasattr(holder, "__delitem__") else holder.ds)[key]
