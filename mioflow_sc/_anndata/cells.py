"""Resolving the arguments that choose cells or name groups."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.arrays import Array
from .._utils.messages import NotFoundError, listing, suggest
from .columns import canonical_name, column
from .times import Timeline

Cells = Mapping[str, Any] | Iterable[Any] | None
"""A boolean mask, names of cells, or `{column: value or values}`. None means all."""


def as_list(values: Any) -> list[Any]:
    """Return a list, wrapping a single value in one."""
    return list(values) if pd.api.types.is_list_like(values) else [values]


def find_names(wanted: Any, known: list[str], what: str) -> list[int]:
    """Return the positions of one or more names in `known`, without repeats.

    `what` is the noun for errors, such as "group".
    """
    exact = {name: position for position, name in enumerate(known)}
    canonical = {canonical_name(name): position for name, position in exact.items()}
    positions = []
    for name in map(str, as_list(wanted)):
        position = exact.get(name, canonical.get(canonical_name(name)))
        if position is None:
            raise NotFoundError(f"There is no {what} {name!r}. {suggest(name, known)}")
        positions.append(position)
    if not positions:
        raise ValueError(f"Name at least one {what}: {listing(known)}.")
    return list(dict.fromkeys(positions))


def select(adata: AnnData, cells: Cells, time_key: str, times: Array, timeline: Timeline) -> Array:
    """Return the positions of the chosen cells, in the order of `adata`."""
    hint = ""
    mask = np.ones(adata.n_obs, dtype=bool)
    if isinstance(cells, Mapping):
        for name, wanted in cells.items():
            if name == time_key:
                # A time may be given as a number or as a label, whichever the column holds.
                mask &= np.isin(times, [timeline.resolve(time) for time in as_list(wanted)])
                hint += f" The times are {listing(timeline.labels)}."
            else:
                mask &= _matches(adata, name, as_list(wanted), cells)
    elif cells is not None:
        mask = _as_mask(adata, cells)
    if not mask.any():
        shown = repr(dict(cells)) if isinstance(cells, Mapping) else "(an empty mask or list)"
        raise ValueError(f"cells={shown} selects no cell.{hint}")
    return np.flatnonzero(mask)


def _matches(adata: AnnData, name: str, wanted: list[Any], cells: Mapping[str, Any]) -> Array:
    """Return the mask of the cells with a wanted value in a column. `cells` is for the error."""
    values = column(adata, name)
    present = {str(value): value for value in values.dropna().unique()}
    canonical = {canonical_name(text): value for text, value in present.items()}
    chosen = []
    for value in wanted:
        if str(value) not in present:
            value = canonical.get(canonical_name(value), value)
        if str(value) not in present and value not in present.values():
            raise NotFoundError(
                f"cells={dict(cells)!r} selects no cell with {name} = {value!r}. "
                + suggest(value, present)
            )
        chosen.append(present.get(str(value), value))
    return np.asarray(values.isin(chosen))


def _as_mask(adata: AnnData, cells: Iterable[Any]) -> Array:
    """Return a checked mask, from a mask or from names of cells."""
    values = cells if isinstance(cells, pd.Series) else pd.Series(as_list(cells))
    if pd.api.types.is_bool_dtype(values):
        if len(values) != adata.n_obs:
            raise ValueError(
                f"cells= is a mask of length {len(values)}, and adata has {adata.n_obs} cells."
            )
        # A Series that is indexed by the cells' names may be in another order than `adata`.
        names = adata.obs_names
        if names.is_unique and values.index.is_unique and names.isin(values.index).all():
            values = values.reindex(names)
        return np.asarray(values.to_numpy(dtype=bool, na_value=False))
    unknown = values[~values.isin(adata.obs_names)]
    if len(unknown):
        raise NotFoundError(
            f"cells= names cells that adata does not hold: {listing(unknown, 5)}. Give names from "
            "adata.obs_names, a boolean mask, or {column: value}."
        )
    mask = np.asarray(adata.obs_names.isin(values))
    if mask.sum() > values.nunique():
        raise ValueError(
            "cells= has names that several cells share. Call adata.obs_names_make_unique() first."
        )
    return mask
