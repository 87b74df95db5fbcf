"""What a fit was asked for, and its stored form in `params`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from ..._core.arrays import Seed
from ..._core.options import Dynamics, Geometry, Training
from ..inputs.times import Timeline

_OPTIONS = {"geometry": Geometry, "dynamics": Dynamics, "training": Training}


@dataclass(frozen=True)
class Request:
    """The arguments that `tl.fit` and `tl.validate` share, with their defaults."""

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

    def params(self, timeline: Timeline) -> dict[str, Any]:
        """Return types that h5ad and zarr can hold. None and a generator are left out."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values |= {name: values[name] and _plain(asdict(values[name])) for name in _OPTIONS}
        is_seed = isinstance(self.rng, int | np.integer) and self.rng < 2**63
        labels = {"time_labels": timeline.labels, "time_values": timeline.values}
        return _plain(values | labels | {"rng": self.rng if is_seed else None})

    @classmethod
    def of(cls, params: Mapping[str, Any]) -> Request:
        """Read `params` back."""
        values = _plain({field.name: params.get(field.name) for field in fields(cls)})
        options = {n: kind(**_plain(values[n])) for n, kind in _OPTIONS.items() if n in values}
        values.setdefault("geometry", None)
        return cls(**values | options)


def _plain(values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: np.asarray(value).tolist()
        if isinstance(value, tuple | np.ndarray | np.generic)
        else value
        for name, value in values.items()
        if value is not None
    }
