"""The colours of groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.colors import hsv_to_rgb, is_color_like

from .._data import keys
from .._data.inputs.columns import categories
from .._data.inputs.storage import in_memory
from .._data.messages import listing

TIME_COLORS = "viridis"
Palette = str | Sequence[Any] | Mapping[Any, Any] | None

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
        stored = _distinct(len(names))
    return _overridden(dict(zip(names, stored, strict=False)), palette)


def _distinct(n: int) -> list[Any]:
    if n <= 20:
        return _from_map("tab10" if n <= 10 else "tab20", n)
    # Hues step by the golden angle, so that any run of groups differs, and so do their shades.
    places = np.arange(n)
    shades = np.array([(0.85, 0.85), (0.9, 0.55), (0.5, 0.9)])[places % 3]
    return list(map(tuple, hsv_to_rgb(np.c_[(0.58 + 0.381966 * places) % 1, shades])))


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
