import dataclasses

import numpy as np
import pytest

import mioflow_sc as mf
from helpers import drifting


@pytest.mark.parametrize(
    ("kind", "values", "message"),
    [
        (mf.Geometry, {"kernel": "rbf"}, "'alpha_decay', 'gaussian'"),
        (mf.Geometry, {"alpha": 0.7}, "at most 0.5"),
        (mf.Geometry, {"knn": 2.5}, "whole number of at least 1"),
        (mf.Geometry, {"noise": float("nan")}, "at least 0"),
        (mf.Geometry, {"epsilon": 1}, "kernel='gaussian'"),
        (mf.Geometry, {"space": "pca"}, "'data', 'latent'"),
        (mf.Dynamics, {"hidden": 64}, r"such as \(64, 64\)"),
        (mf.Dynamics, {"solver": "sde"}, "noise above 0"),
        (mf.Dynamics, {"solver": "dopri5", "noise": 0.1}, "fixed steps"),
        (mf.Training, {"learning_rate": 0}, "above 0"),
        (mf.Training, {"warm_start_steps": 0, "local_steps": 0, "global_steps": 0}, "no steps"),
        (mf.Training, {"local_steps": 0, "global_steps": 0, "density_weight": 1}, "local_steps"),
    ],
)
def test_bad_options_are_refused_with_the_allowed_values(kind, values, message):
    with pytest.raises(ValueError, match=message):
        kind(**values)


@pytest.mark.parametrize("kind", [mf.Geometry, mf.Dynamics, mf.Training])
def test_every_option_is_checked_and_documented(kind):
    for field in dataclasses.fields(kind):
        assert f"\n    {field.name}\n" in kind.__doc__.replace(
            "\n" + field.name, "\n    " + field.name
        )
        with pytest.raises(ValueError, match=field.name):
            kind(**{field.name: "nonsense"})


def test_numpy_values_and_lists_become_plain():
    assert mf.Dynamics(hidden=[np.int64(8)], noise=np.float32(0)) == mf.Dynamics(hidden=(8,))


def test_options_in_the_wrong_place_are_refused():
    with pytest.raises(TypeError, match=r"training must be an mf\.Training"):
        mf.tl.fit(drifting(), "day", training=mf.Geometry())


@pytest.mark.parametrize("study", ["petal", "dyngen", "eb", "aml"])
def test_the_papers_settings_train_by_its_loss_alone(study):
    settings = mf.paper_settings(study)
    assert settings["geometry"].space == ("latent" if study == "eb" else "data")
    short = {
        "geometry": dataclasses.replace(settings["geometry"], steps=3),
        "training": dataclasses.replace(settings["training"], local_steps=1, global_steps=1),
    }
    adata = mf.tl.fit(drifting(n=30), "day", copy=True, **(settings | short))
    losses = set(adata.uns["mioflow"]["history"]["loss"])
    assert losses - {"energy"} == {"geodesic", "reconstruction", "transport", "density"}


def test_unknown_study():
    with pytest.raises(ValueError, match="'petal', 'dyngen', 'eb' or 'aml'"):
        mf.paper_settings("swiss")
