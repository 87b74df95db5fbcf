"""Continuous cell trajectories, fates and gene trends from single-cell time courses."""

from __future__ import annotations

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from ._mioflow.experiments import paper_settings
from ._options import Dynamics, Geometry, Training

if TYPE_CHECKING:
    from . import datasets, get, pl, pp, tl
    from ._io.formats import read
    from ._report.page import report

__all__ = [
    "Dynamics",
    "Geometry",
    "Training",
    "datasets",
    "get",
    "paper_settings",
    "pl",
    "pp",
    "read",
    "report",
    "tl",
]


def __getattr__(name: str) -> Any:
    # The verbs bring torch and matplotlib with them, so they load on first use.
    if name == "report":
        return import_module("._report.page", __name__).report
    if name == "read":
        return import_module("._io.formats", __name__).read
    if name in __all__:
        return import_module(f".{name}", __name__)
    if name == "__version__":
        return version("mioflow-sc")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
