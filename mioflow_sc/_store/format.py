"""The stored form of a fit: JSON and plain arrays, so that reading one never runs code."""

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
from .._flow.model import Flow, TimeWarp
from .._mioflow.autoencoder import Space
from .._options import Dynamics, Geometry, Training
from .._utils.arrays import Array, Seed
from .._utils.tensors import array, tensor

FORMAT = 4
"""Formats 1 to 3 lack `Dynamics.layer_norm`, which their fields do not have, and the graph of
cells, which is then built when it is needed.

Formats 1 and 2 lack the entry "descent", which is then computed from the cells. Format 1 also
lacks `Dynamics.anchored` and the entry "population", whose defaults read it rightly."""

_OPTIONS = {"geometry": Geometry, "dynamics": Dynamics, "training": Training}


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


def damaged(where: str, cause: str) -> ValueError:
    """Return the error for a stored fit that cannot be used."""
    return ValueError(f"The fit in {where} is damaged: {cause}. Run mf.tl.fit again.")


def checksum(text: str, arrays: Mapping[str, Array]) -> str:
    """Return the SHA-256 of a text and of some arrays, as little-endian float32."""
    digest = hashlib.sha256(text.encode())
    for name in sorted(arrays):
        digest.update(name.encode() + arrays[name].astype("<f4").tobytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class Model:
    """The entry "model": a flow, and what ties it to the user's data."""

    flow: Flow
    timeline: Timeline
    condition_names: list[str]
    fingerprints: Array
    """Sorted: one for each cell that was fitted."""

    def dump(self) -> dict[str, Any]:
        flow = self.flow
        config = json.dumps(
            {
                "n_dims": flow.space.n_dims,
                "geometry": flow.space.geometry and asdict(flow.space.geometry),
                "dynamics": asdict(flow.field.dynamics),
                "growth": flow.growth is not None,
                "times": flow.warp.times.tolist(),
                "ticks": flow.warp.warped.tolist(),
                "labels": self.timeline.labels,
                "label_times": self.timeline.values.tolist(),
                "conditions": self.condition_names,
            }
        )
        weights = {name: np.atleast_1d(array(value)) for name, value in flow.state_dict().items()}
        return {
            "config": config,
            "weights": weights,
            "fingerprints": self.fingerprints,
            "checksum": checksum(config, weights),
        }

    @classmethod
    def load(cls, stored: Any, where: str) -> Model:
        try:
            weights = {name: np.asarray(values) for name, values in stored["weights"].items()}
            for name, values in weights.items():
                if values.dtype.kind != "f" or not np.isfinite(values).all():
                    raise ValueError(f"the weights {name!r} are not all finite numbers")
            if stored["checksum"] != checksum(stored["config"], weights):
                raise ValueError("its weights or configuration do not match their checksum")
            config = json.loads(stored["config"])
            rng = np.random.default_rng(0)  # For first weights, which the stored ones replace.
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
        return cls(flow.requires_grad_(False), timeline, config["conditions"], prints)


@dataclass(frozen=True)
class Request:
    """The entry "params": the arguments of `tl.fit`, with their defaults."""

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

    def read_design(self, adata: AnnData, times: Mapping[Any, float] | None) -> Design:
        """Read what this asks for from `obs`."""
        return read_design(
            adata,
            self.time_key,
            *read_times(adata, self.time_key, times),
            self.condition_key,
            self.growth,
            self.clone_key,
            self.transitions,
            self.replicate_key,
            covariate_names(self.covariates),
        )

    def dump(self, design: Design) -> dict[str, Any]:
        """Return types that h5ad and zarr can hold. None and a generator are left out."""
        values = dict(vars(self))
        values |= {name: values[name] and _plain(asdict(values[name])) for name in _OPTIONS}
        types = design.types
        values["transitions"] = types and json.dumps([types.column, types.table])
        values["time_labels"] = design.timeline.labels
        values["time_values"] = design.timeline.values
        if not (isinstance(self.rng, int | np.integer) and self.rng < 2**63):
            values["rng"] = None
        return _plain(values)

    @classmethod
    def load(cls, params: Mapping[str, Any]) -> Request:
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
    """Drop None, and turn tuples and NumPy's values into lists and Python's."""
    converted = tuple | np.ndarray | np.generic
    return {
        name: np.asarray(value).tolist() if isinstance(value, converted) else value
        for name, value in values.items()
        if value is not None
    }


def dump_library(expression: Expression | None) -> str:
    """Return the entry "library": JSON that describes the counts behind the size factors."""
    if expression is None or expression.size_factors is None:
        return "{}"
    tile = expression.first_tile
    # The total that has a size factor of 1 is known only if the tile holds whole cells.
    median = None
    if tile.n_read >= tile.n_columns and tile.totals.any():
        median = float((tile.totals / expression.size_factors[tile.rows]).max())
    return json.dumps({"n_genes": tile.n_columns, "whole": tile.whole, "median": median})


def counts_changed(expression: Expression, size_factors: Array, library: str) -> bool:
    """Judge by the first tile whether the matrix still holds the counts that were fitted.

    A subset of the cells or of the genes is no change.
    """
    tile = expression.first_tile
    fitted = json.loads(library)
    if fitted.get("whole") and not tile.whole:
        return True
    if tile.n_read < tile.n_columns:
        return False
    filled = tile.totals > 0
    factors = size_factors[tile.rows][filled]
    if fitted.get("n_genes") == tile.n_columns and fitted["median"]:
        return not np.allclose(tile.totals[filled], fitted["median"] * factors, rtol=1e-3)
    # Cells of different depths that now have one total were normalised since.
    return bool(tile.one_total and np.ptp(factors) > 1e-3)
