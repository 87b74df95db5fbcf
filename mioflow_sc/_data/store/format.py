"""The stored form of a flow: JSON and plain arrays, so that reading one never runs code."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.flow.clock import Clock
from ..._core.flow.model import Flow, Space
from ..._core.options import Dynamics, Geometry
from ..._core.runtime import array, tensor
from ..inputs.times import Timeline

FORMAT = 4
"""Formats 1 to 3 lack `Dynamics.layer_norm`, which their fields do not have, and the graph of
cells, which is then built when it is needed.

Formats 1 and 2 lack the entry "descent", which is then computed from the cells. Format 1 also
lacks `Dynamics.anchored` and the entry "population", whose defaults read it rightly."""


@dataclass(frozen=True)
class Model:
    """A flow, and what ties it to the user's data."""

    flow: Flow
    timeline: Timeline
    condition_names: list[str]
    fingerprints: Array
    """Sorted: one for each cell that was fitted."""


def dump(model: Model) -> dict[str, Any]:
    """Return what goes into `uns[key]["model"]`."""
    flow, geometry = model.flow, model.flow.space.geometry
    config = json.dumps(
        {
            "n_dims": len(flow.space.scaler.centre),
            "geometry": geometry and asdict(geometry),
            "dynamics": asdict(flow.field.dynamics),
            "growth": flow.growth is not None,
            "times": flow.clock.times.tolist(),
            "ticks": flow.clock.ticks.tolist(),
            "labels": model.timeline.labels,
            "label_times": model.timeline.values.tolist(),
            "conditions": model.condition_names,
        }
    )
    weights = {name: np.atleast_1d(array(value)) for name, value in flow.state_dict().items()}
    return {
        "config": config,
        "weights": weights,
        "fingerprints": model.fingerprints,
        "checksum": checksum(config, weights),
    }


def is_fit(record: Any) -> bool:
    """Tell what this package wrote, even if damaged, from something else of the user's."""
    return isinstance(record, Mapping) and bool({"format", "model"} & set(record))


def check_format(record: Any, where: str) -> None:
    """Refuse what is no fit, and a fit that this version cannot know."""
    if not isinstance(record, Mapping) or "format" not in record:
        raise ValueError(
            f"{where} has no 'format' entry, so mioflow_sc did not write it or it is damaged. "
            "Run mf.tl.fit, with another key_added if this one is taken."
        )
    version = record["format"]
    if not isinstance(version, int | np.integer) or version < 1:
        raise damaged(where, f"its format, {version!r}, is no version number")
    if version > FORMAT:
        raise ValueError(
            f"{where} has format {version}, and this version of mioflow-sc reads up to {FORMAT}. "
            "Upgrade mioflow-sc to open it."
        )


def load(stored: Any, where: str) -> Model:
    """Rebuild a model from what `dump` returned."""
    try:
        weights = {name: np.asarray(values) for name, values in stored["weights"].items()}
        for name, values in weights.items():
            if values.dtype.kind != "f" or not np.isfinite(values).all():
                raise ValueError(f"the weights {name!r} are not all finite numbers")
        if stored["checksum"] != checksum(stored["config"], weights):
            raise ValueError("its weights or configuration do not match their checksum")
        config, rng = json.loads(stored["config"]), np.random.default_rng(0)
        geometry = config["geometry"] and Geometry(**config["geometry"])
        flow = Flow(
            Space(config["n_dims"], geometry, rng),
            Clock(np.array(config["times"]), np.array(config["ticks"])),
            len(config["conditions"]) or 1,
            Dynamics(**{"layer_norm": False} | config["dynamics"]),
            config["growth"],
            rng,
        )
        flow.load_state_dict({name: tensor(values) for name, values in weights.items()})
        timeline = Timeline(config["labels"], np.array(config["label_times"]))
        prints = np.asarray(stored["fingerprints"], dtype=np.uint32)
    except KeyError as error:
        raise damaged(where, f"its model lacks {error}") from error
    except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
        raise damaged(where, f"in its model, {error}") from error
    return Model(flow.requires_grad_(False), timeline, config["conditions"], prints)


def damaged(where: str, cause: str) -> ValueError:
    """Return the error for a stored fit that cannot be used."""
    return ValueError(f"The fit in {where} is damaged: {cause}. Run mf.tl.fit again.")


def checksum(config: str, weights: Mapping[str, Array]) -> str:
    """Return the SHA-256 of a text and of some arrays, as little-endian float32."""
    digest = hashlib.sha256(config.encode())
    for name in sorted(weights):
        digest.update(name.encode() + weights[name].astype("<f4").tobytes())
    return digest.hexdigest()
