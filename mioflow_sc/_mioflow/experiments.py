"""The settings of the paper's experiments, from its appendix "Experiment details"."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from .._options import Dynamics, Geometry, Training

_BATCHES_PER_EPOCH = 20
"""The paper counts its training in epochs of this many steps."""
_geometry = partial(Geometry, knn=5, max_scale=5, weight=1, steps=1000, learning_rate=1e-3)
_dynamics = partial(
    Dynamics,
    hidden=(16, 32, 16),
    augmented=2,
    time_features=False,
    layer_norm=False,
    anchored=False,
)


def _training(local_epochs: int, global_epochs: int, batch: int, density: float) -> Training:
    return Training(
        warm_start_steps=0,
        local_steps=local_epochs * _BATCHES_PER_EPOCH,
        global_steps=global_epochs * _BATCHES_PER_EPOCH,
        batch_size=batch,
        learning_rate=1e-3,
        spread_weight=0,
        density_weight=density,
    )


def paper_settings(study: str, *, holdout: bool = False) -> dict[str, Any]:
    """Return the settings that Huguet et al. (2022) give for one of their studies.

    Where the paper names no value, such as the batch size for AML, it is that of Petal.

    Parameters
    ----------
    study
        `"petal"`, `"dyngen"`, `"eb"` or `"aml"`.
    holdout
        Return the settings of the hold-out tables, which differ for Petal and EB.

    Returns
    -------
    `geometry`, `dynamics` and `training`, to pass to :func:`~mioflow_sc.tl.fit` or
    :func:`~mioflow_sc.tl.validate` with `**`.
    """
    match study, holdout:
        case "petal", _:
            geometry = _geometry(kernel="gaussian", epsilon=0.1, hidden=(8,), n_latent=32)
            dynamics = _dynamics(activation="leaky_relu", noise=0.1)
            training = (
                _training(30, 15, 60, 1)
                if holdout
                else replace(_training(40, 0, 60, 35), energy_weight=0.001)
            )
        case "dyngen", _:
            geometry = _geometry(kernel="gaussian", epsilon=0.5, hidden=(8,), n_latent=32)
            dynamics = _dynamics(activation="celu", noise=0.2)
            training = _training(0, 50, 60, 5)
        case "eb", False:
            geometry = _geometry(
                space="latent", max_scale=6, hidden=(100,), n_latent=100, batch_size=500
            )
            dynamics = _dynamics(hidden=(64, 64, 64), activation="celu")
            training = _training(20, 10, 400, 20)
        case "eb", True:
            geometry = _geometry(
                space="latent", knn=30, max_scale=6, hidden=(100, 100), n_latent=50
            )
            dynamics = _dynamics(activation="celu", noise=0.2)
            training = _training(80, 0, 60, 20)
        case "aml", _:
            geometry = _geometry(kernel="gaussian", epsilon=0.5, hidden=(8,), n_latent=8)
            dynamics = _dynamics(activation="leaky_relu")
            training = _training(50, 0, 60, 20)
        case _:
            raise ValueError(f"study must be 'petal', 'dyngen', 'eb' or 'aml', not {study!r}.")
    return {"geometry": geometry, "dynamics": dynamics, "training": training}
