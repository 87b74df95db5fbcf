"""The stored form of a flow: JSON and plain arrays, so that reading one never runs code.

Whether the counts behind a fit's size factors are still those in the matrix.

What a fit was asked for, and its stored form in `params`.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
from anndata import AnnData

from .._anndata.covariates import covariate_names
from .._anndata.design import Design, read_design
from .._anndata.expression import Expression
from .._anndata.priors import Transitions
from .._anndata.times import Timeline, read_times
from .._flow.model import Flow, Space, TimeWarp
from .._options import Dynamics, Geometry, Training
from .._utils.arrays import Array, Seed
from .._utils.tensors import array, tensor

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
            "times": flow.warp.times.tolist(),
            "ticks": flow.warp.ticks.tolist(),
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
            TimeWarp(np.array(config["times"]), np.array(config["ticks"])),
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


def dump_library(expression: Expression | None) -> str:
    """Describe the counts that were fitted, as JSON."""
    if expression is None or expression.size_factors is None:
        return "{}"
    sample, factors = expression.sample, expression.size_factors
    return json.dumps(
        {"n_genes": sample.n_columns, "whole": sample.whole, "median": _median(expression, factors)}
    )


def has_changed(expression: Expression, factors: Array, library: str) -> bool:
    """Judge by the first tile. A subset of the cells or of the genes is no change."""
    sample, then = expression.sample, json.loads(library)
    if then.get("whole") and not sample.whole:
        return True
    if sample.n_read < sample.n_columns:
        return False
    own, filled = factors[sample.rows], sample.totals > 0
    if then.get("n_genes") == sample.n_columns and then["median"]:
        return not np.allclose(sample.totals[filled], then["median"] * own[filled], rtol=1e-3)
    return bool(sample.one_total and np.ptp(own[filled]) > 1e-3)


def _median(expression: Expression, factors: Array) -> float | None:
    """Return the total that has a size factor of 1, if the first tile holds whole cells."""
    sample = expression.sample
    if sample.n_read < sample.n_columns or not sample.totals.any():
        return None
    return float((sample.totals / factors[sample.rows]).max())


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
    def from_params(cls, params: Mapping[str, Any]) -> Request:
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
