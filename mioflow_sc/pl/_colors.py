"""The colours of groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle, product
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.colors import is_color_like, to_rgb, to_rgba_array

from .._data import keys
from .._data.inputs.cells import as_list
from .._data.inputs.columns import categories, joint_name
from .._data.inputs.storage import in_memory
from .._data.messages import listing
from .._data.store.fates import cell_types, stored_query
from .._data.store.fit import Fit
from .._data.store.groups import Groupby, lineage_column

TIME_COLORS = "viridis"
Palette = str | Sequence[Any] | Mapping[Any, Any] | None

_LUMA = np.array([0.3, 0.59, 0.11])
_LIGHTEST = 0.55
"""The share of white in a lineage's colour, in the last of several conditions."""
_QUALITATIVE = 32
"""A colour map with at most so many colours is a list of them, and no gradient."""


def group_colors(adata: AnnData, column: str | None, palette: Palette = None) -> dict[str, Any]:
    """Return each group's colour: the user's, the stored one, or else one of ours.

    Without a column there is one group, "all". Nothing is written to `adata`.
    """
    if column is None:
        return _overridden({"all": "C0"}, palette)
    names = categories(adata, column)[1]
    stored = list(in_memory(adata.uns.get(keys.colors(column), [])))
    if len(stored) < len(names) or not all(map(is_color_like, stored)):
        stored = distinct(len(names))
    return _overridden(dict(zip(names, stored, strict=False)), palette)


def lineage_colors(
    adata: AnnData, groupby: Groupby, key: str, palette: Palette = None
) -> dict[str, Any]:
    """Return the colours of the groups of trends.

    An end state of several types has the colour of its first. Within conditions, a lineage has its
    colour in the first, and ever lighter ones in the others.
    """
    fit = Fit(adata, key)
    columns = [None] if groupby is None else as_list(groupby)
    if (column := lineage_column(fit, groupby)) is None:
        return group_colors(adata, columns[0], palette)
    colors = group_colors(adata, column)
    if (query := stored_query(fit)) and query.cluster_key == column:
        colors |= {state: colors.get(names[0], "0.5") for state, names in query.merged.items()}
    colors = _overridden(colors, palette)
    if len(columns) == 1:
        return colors
    conditions, crossed = fit.model.condition_names, {}
    for name, color in colors.items():
        for place, condition in enumerate(conditions):
            white = _LIGHTEST * place / max(len(conditions) - 1, 1)
            joint = joint_name(name if own == column else condition for own in columns)
            crossed[joint] = tuple(white + (1 - white) * np.array(to_rgb(color)))
    return crossed


def type_colors(fit: Fit, column: str | None, palette: Palette) -> dict[str, Any]:
    """Return the colours of the groups of `get.group_flows`, in their order."""
    column, _, names = cell_types(fit, column)
    known = group_colors(fit.adata, column, palette)
    return {name: known.get(name, "0.6") for name in names} | {keys.UNLABELLED: "lightgrey"}


def distinct(n: int) -> list[Any]:
    """Return matplotlib's ten colours, and then each time the least like those before.

    That is the method of Glasbey et al. (2007), with the plain weights of red, green and blue.
    """
    chosen = list(to_rgba_array(_from_map("tab10", 10))[:, :3])
    choices = np.array(list(product(np.linspace(0.1, 0.9, 9), repeat=3)))
    # None is black, lost on white, or glaring.
    choices = choices[(np.abs(choices @ _LUMA - 0.48) < 0.28) & (np.ptp(choices, axis=1) < 0.65)]
    gaps = np.square(choices[:, None] - chosen).dot(_LUMA**0.5).min(axis=1)
    while len(chosen) < min(n, len(choices)):
        chosen.append(choices[gaps.argmax()])
        gaps = np.minimum(gaps, np.square(choices - chosen[-1]) @ _LUMA**0.5)
    return [tuple(chosen[place % len(chosen)].tolist()) for place in range(n)]


def _from_map(name: str, n: int) -> list[Any]:
    found = colormaps[name]
    return list(map(found, range(found.N) if found.N <= _QUALITATIVE else np.linspace(0, 1, n)))


def _overridden(colors: dict[str, Any], palette: Palette) -> dict[str, Any]:
    if palette is None:
        return colors
    if isinstance(palette, Mapping):
        given = {str(name): color for name, color in palette.items() if str(name) in colors}
    elif isinstance(palette, str):
        listed = _from_map(palette, len(colors)) if palette in colormaps else [palette]
        given = dict(zip(colors, cycle(listed)))
    else:
        given = dict(zip(colors, cycle(palette)))
    if not given:
        raise ValueError(f"palette= gives a colour to none of the groups: {listing(colors)}.")
    if wrong := {str(color) for color in given.values() if not is_color_like(color)}:
        raise ValueError(
            "palette= takes the name of a colour map, a list of colours, or a colour for each "
            f"group. matplotlib does not know {listing(sorted(wrong))}."
        )
    return colors | given
