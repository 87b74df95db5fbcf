"""Columns of `obs` as numbers or groups, however their missing values were written."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.arrays import Array
from .._utils.messages import NotFoundError, info, listing, suggest, warn
from .keys import storable
from .slots import from_mudata, obs_column, require_anndata

R_NA = np.iinfo(np.int32).min
"""How R writes a missing integer."""
MISSING = {
    *("", "nan", "NaN", "<NA>", "NaT", "None"),
    *("NA", "N/A", "n/a", "#N/A", "NULL", "NA_character_", "NA_integer_", "NA_real_"),
    *(f"{R_NA}", f"{R_NA}.0"),
}
"""What pandas, R and spreadsheets make of a missing value. 'none', 'null' and 'Na' are names."""
_MAY_BE_NAMES = ("NA", "None", "NULL")
"""Spellings of a missing value that a real group may have too, so they earn a warning."""


def find_column(adata: AnnData, name: str) -> str | None:
    """Return the name under which `obs` holds a column: in a file, "/" may have become "∕"."""
    require_anndata(adata)
    names = list(adata.obs.columns)
    return next((known for known in (name, storable(str(name))) if known in names), None)


def column(adata: AnnData, name: str) -> pd.Series:
    """Return a column of `obs` as it is."""
    stored_name = find_column(adata, name)
    if stored_name is None:
        raise NotFoundError(
            f"adata.obs has no column {name!r}. {suggest(name, adata.obs.columns)}"
            f"{from_mudata(name)}"
        )
    return obs_column(adata, stored_name)


def as_text(value: Any) -> str:
    """Return a label as text. Some converters leave bytes."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def shortest(value: float) -> float:
    """Return 1.1 for the 1.100000023841858 that single precision makes of it."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    was_single = float(single) == float(value)
    # Whole numbers are exact already, and a large one would lose digits.
    return float(str(single)) if was_single and value % 1 else float(value)


def canonical_name(name: Any) -> str:
    """Return the form in which two spellings of one name agree, such as 10 and '10.0'."""
    text = as_text(name)
    if re.fullmatch(r"-?(0|[1-9]\d*)\.\d+", text):
        return str(shortest(float(text))).removesuffix(".0")
    return storable(text)


def text_index(values: Iterable[Any]) -> pd.Index:
    """Return names that are all text. In pandas 3, `astype(str)` leaves missing values missing."""
    names = np.asarray(values, dtype=object)
    is_text = pd.api.types.infer_dtype(names, skipna=False) == "string"
    return pd.Index(list(names if is_text else map(as_text, names)))


def numbers(values: pd.Series) -> Array:
    """Return floats, with NaN for what is missing. Raises a ValueError for any other text."""
    if not pd.api.types.is_numeric_dtype(values):
        values = values.astype(object)
        values = pd.to_numeric(values.mask(values.map(as_text).str.strip().isin(MISSING)))
    floats = values.to_numpy(dtype=float, na_value=np.nan)
    return np.where(floats == R_NA, np.nan, floats)


def categories(adata: AnnData, name: str) -> tuple[Array, list[str]]:
    """Return each cell's code, −1 for NaN, and all labels in the order of scanpy's colours."""
    values = column(adata, name)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        from natsort import natsorted

        if values.dtype == object:  # It may mix 1, '1' and b'1'.
            values = values.map(as_text, na_action="ignore")
        values = values.astype(pd.CategoricalDtype(natsorted(values.dropna().unique())))
    return values.cat.codes.to_numpy(int), list(map(as_text, values.cat.categories))


def checksum(adata: AnnData, name: str, states: Array) -> int:
    """Sum up which values of a column go with which `states` of the cells.

    The order of the cells does not matter, nor whether numbers are stored as text or categories.
    """
    codes, values = pd.factorize(column(adata, name))
    values = pd.Series(np.asarray(values))
    try:
        plain = numbers(values)
        # Fractions count in single precision, to which a file may have rounded them.
        plain = np.where(plain % 1, plain.astype(np.float32), plain)
    except (TypeError, ValueError):
        plain = text_index(values).to_numpy(dtype=object)
    # Hashes are made odd, so that only missing values, whose code is −1, have 0.
    one = np.uint64(1)
    hashes = np.append(pd.util.hash_array(plain) | one, np.uint64(0))
    return int(hashes[codes] @ (pd.util.hash_array(states.astype(np.int64)) | one))  # It wraps.


def as_categorical(codes: Array, names: list[str]) -> pd.Categorical:
    """Return the groups of `groups_of` as a column."""
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))


def joint_name(names: Iterable[str]) -> str:
    """Return the name of the cells that are in one group of each of several columns."""
    return ", ".join(names)


def groups_of(adata: AnnData, name: str, keep: Iterable[Any] = ()) -> tuple[Array, list[str]]:
    """Return each cell's group as a code, −1 for none, and the names in scanpy's order.

    A label that spells a missing value is no group, unless it is among those to `keep`.
    """
    codes, labels = categories(adata, name)
    missing = MISSING - set(map(str, keep))
    named = np.array([label.strip() not in missing for label in labels], dtype=bool)
    for code in np.intersect1d(np.flatnonzero(~named), codes):
        message = (
            f"{(codes == code).sum()} cells have {listing([labels[code]])} in "
            f"adata.obs[{name!r}], and count as unlabelled"
        )
        if labels[code] in _MAY_BE_NAMES:
            warn(f"{message}. If that is the name of a group, rename it.")
        else:
            info(f"    {message}")
    # The appended entry is the one that the code −1 picks.
    new_codes = np.append(np.where(named, named.cumsum() - 1, -1), -1)
    return new_codes[codes], list(compress(labels, named))
