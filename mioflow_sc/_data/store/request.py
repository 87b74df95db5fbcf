"""What a fit was asked for, and its stored form in `params`."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
from anndata import AnnData

from ..._core.arrays import Seed
from ..._core.options import Dynamics, Geometry, Training
from ..inputs.covariates import covariate_names
from ..inputs.design import Design, read_design
from ..inputs.times import read_times
from ..inputs.transitions import Transitions

_OPTIONS = {"geometry": Geometry, "dynamics": Dynamics, "training": Training}


@dataclass(frozen=True)
class Request:
    """The options of a fit, with their defaults."""

    time_key: str
    use_rep: str | None = None
    layer: str | None = None
    normalize: bool | None = None
    condition_key: str | None = None
    growth: bool | str = False
    geometry: Geometry | None = Geometry()
    dynamics: Dynamics = Dynamics()
    training: Training = Training()
    rng: Seed = 0
    clone_key: str | None = None
    transitions: Transitions | None = None
    chance: float = 1.0
    replicate_key: str | None = None
    covariates: str | Iterable[str] | None = None

    def __post_init__(self) -> None:
        check_chance(self.chance)
        object.__setattr__(self, "covariates", covariate_names(self.covariates) or None)

    def design(self, adata: AnnData, times: Mapping[Any, float] | None) -> Design:
        """Read what this asks for from `obs`."""
        cell_times, timeline = read_times(adata, self.time_key, times)
        columns = (self.condition_key, self.growth, self.clone_key, self.transitions)
        more = (self.replicate_key, covariate_names(self.covariates))
        return read_design(adata, self.time_key, cell_times, timeline, *columns, *more)

    def params(self, design: Design) -> dict[str, Any]:
        """Return types that h5ad and zarr can hold. None and a generator are left out."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values |= {name: values[name] and _plain(asdict(values[name])) for name in _OPTIONS}
        timeline, types = design.timeline, design.types
        values["transitions"] = types and json.dumps([types.column, types.table])
        is_seed = isinstance(self.rng, int | np.integer) and self.rng < 2**63
        labels = {"time_labels": timeline.labels, "time_values": timeline.values}
        return _plain(values | labels | {"rng": self.rng if is_seed else None})

    @classmethod
    def of(cls, params: Mapping[str, Any]) -> Request:
        """Read `params` back."""
        values = _plain({field.name: params.get(field.name) for field in fields(cls)})
        options = {n: kind(**_plain(values[n])) for n, kind in _OPTIONS.items() if n in values}
        values.setdefault("geometry", None)
        if "transitions" in values:
            values["transitions"] = tuple(json.loads(values["transitions"]))
        return cls(**values | options)


def check_chance(chance: Any) -> None:
    """Refuse a level of chance that is no number from 0 up."""
    if isinstance(chance, bool) or not isinstance(chance, Real) or not 0 <= float(chance) < np.inf:
        raise ValueError(
            f"chance must be a number from 0 up, not {chance!r}. It scales how far cells diffuse, "
            "and 1 is the default."
        )


def _plain(values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: np.asarray(value).tolist()
        if isinstance(value, tuple | np.ndarray | np.generic)
        else value
        for name, value in values.items()
        if value is not None
    }
