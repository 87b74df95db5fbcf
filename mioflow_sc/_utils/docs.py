"""The text of the parameters that many public functions share."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_PARAMETERS = {
    "adata": ("adata", "A fitted AnnData."),
    "adata_with_fates": ("adata", "An AnnData with :func:`~mioflow_sc.tl.fates`."),
    "key": ("key", "Name of the fit."),
    "rng": ("rng", "Seed or generator."),
    "unused_rng": ("rng", "Has no effect: a fit has one model of descent."),
    "copy": ("copy", "Return a copy, and leave `adata` as it is."),
    "cells": (
        "cells",
        "A boolean mask, names of cells, or `{column: value or values}`. By default all.",
    ),
    "gene_symbols": ("gene_symbols", "Column of `var` with the names used in `genes`."),
    "use_raw": (
        "use_raw",
        "Take genes from `raw`. By default if it is there and no layer was fitted.",
    ),
    "cluster_key": (
        "cluster_key",
        'Column of `obs` with the cell types. Cells without a label count as `"unlabelled"`.',
    ),
    "n_comps": ("n_comps", "Principal components; fewer if the data have fewer genes or cells."),
    "show": (
        "show",
        (
            "Show the figure. By default it is shown unless `ax` is given or scanpy's "
            "`autoshow` is off."
        ),
    ),
}


def doc_params(function: Function) -> Function:
    """Replace each line such as `%(key)s` in a docstring by that parameter's name and text."""

    def entry(match: re.Match[str]) -> str:
        indent = match[1]
        name, text = _PARAMETERS[match[2]]
        return f"{indent}{name}\n{indent}    {text}"

    if function.__doc__:  # `python -OO` drops docstrings.
        function.__doc__ = re.sub(r"^( *)%\((\w+)\)s$", entry, function.__doc__, flags=re.MULTILINE)
    return function
