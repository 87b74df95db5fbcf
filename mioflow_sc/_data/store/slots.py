"""Writing to an AnnData all at once, or not at all."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from anndata import AnnData

from ..keys import Slot


def read(adata: AnnData, slot: Slot) -> Any:
    """Return what a slot holds, or None."""
    return getattr(adata, slot[0]).get(slot[1])


def writable(adata: AnnData, *, copy: bool = False) -> AnnData:
    """Return the object to write to, having checked that it can be written to."""
    if not isinstance(adata, AnnData):
        raise TypeError(f"adata must be an AnnData, not {type(adata).__name__}.")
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
    try:
        _apply(adata, changes)
    except BaseException:
        _apply(adata, before)
        raise


def _apply(adata: AnnData, values: dict[Slot, Any]) -> None:
    if adata.is_view:
        adata.uns = dict(adata.uns)  # Makes the view an object of its own, as any write does.
    for (attribute, key), value in values.items():
        holder = getattr(adata, attribute)
        if value is not None:
            holder[key] = value
        elif key in holder:
            del holder[key]
