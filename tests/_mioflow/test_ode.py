"""What each option of the vector field and its solver does."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import mioflow_sc as mf
from helpers import at, cells, drifting, moved, quick_fit
from mioflow_sc._mioflow.ode import Field, Intervals, solve


def field(**options):
    return Field(2, np.arange(3.0), 1, mf.Dynamics(**options), np.random.default_rng(0))


def advance(drift, state, end, steps, **options):
    """Solve a known drift from time 0."""
    known = field(**options)
    known.drift.forward = lambda x, time, condition: drift(x)
    start = torch.zeros(len(state), 1)
    rng = np.random.default_rng(0)
    return solve(
        known, state, Intervals(start, start + end, start[:, 0].long()), steps=steps, rng=rng
    )[-1]


@pytest.mark.parametrize(("solver", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_fixed_solvers_have_their_order(solver, order):
    coarse, fine = (
        abs(advance(lambda x: x, torch.ones(1, 2), 1, steps, solver=solver)[0, 0].item() - np.e)
        for steps in (3, 6)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.35)


def test_dopri5_is_accurate_with_one_step():
    end = advance(lambda x: 3 * x, torch.ones(1, 2), 1, 1, solver="dopri5")
    assert end[0, 0].item() == pytest.approx(np.exp(3), rel=1e-3)


@pytest.mark.parametrize("solver", ["rk4", "sde"])
def test_noise_diffuses_forwards_only(solver):
    def spread(end):
        state = torch.zeros(2000, 2)
        return advance(torch.zeros_like, state, end, 4, solver=solver, noise=0.3).std().item()

    assert spread(2) == pytest.approx(0.3 * 2**0.5, rel=0.05)
    assert spread(-2) == 0


@pytest.mark.parametrize("solver", ["rk4", "sde"])
def test_noise_is_learned_for_each_interval_unless_it_is_the_sdes(solver):
    rng = np.random.default_rng(0)
    adata = cells(
        rng.normal(size=(300, 2)) * np.repeat([1e-4, 1e-4, 1], 100)[:, None],
        np.repeat([0, 1, 2], 100),
    )
    training = mf.Training(
        warm_start_steps=0, local_steps=30, global_steps=0, learning_rate=0.02, batch_size=50
    )
    quick_fit(
        adata,
        geometry=None,
        dynamics=mf.Dynamics(hidden=(8,), solver=solver, noise=0.3, solver_steps=1),
        training=training,
    )
    still, spreading = np.abs(adata.uns["mioflow"]["model"]["weights"]["field.noise"])
    if solver == "sde":
        assert still == spreading == np.float32(0.3)
    else:
        assert still < 0.15 < 0.5 < spreading
    assert np.array_equal(moved(adata, 1, 2, rng=1), moved(adata, 1, 2, rng=1))
    assert not np.allclose(moved(adata, 1, 2, rng=1), moved(adata, 1, 2, rng=2))


def test_solver_steps_set_the_evaluations_in_training(monkeypatch):
    from mioflow_sc._mioflow import training

    lengths = []

    def counting(*arguments, **options):
        path = solve(*arguments, **options)
        lengths.append(len(path) - 1)
        return path

    monkeypatch.setattr(training, "solve", counting)
    quick_fit(drifting(), dynamics=mf.Dynamics(solver_steps=5))
    assert lengths == [5]


def test_hidden_sets_the_layers():
    shapes = [tuple(weight.shape) for weight in field(hidden=(7, 5)).drift.rest.parameters()]
    assert shapes[::2] == [(5, 7), (2, 5)]


def test_tanh_bounds_the_speed_and_relu_does_not():
    def speed(activation):
        far = torch.full((1, 2), 1e5)
        drift = field(activation=activation, layer_norm=False).drift
        return drift(far, torch.zeros(1, 1), None).abs().max()

    assert speed("tanh") < 10 < speed("relu")


@given(st.floats(1, 30), st.floats(-1e4, 1e4))
def test_the_speed_is_bounded_for_any_hidden_weights_and_any_state(gain, place):
    drift = field().drift.requires_grad_(False)
    *hidden, last, bias = [*drift.first.parameters(), *drift.rest.parameters()]
    for weights in hidden:
        weights *= gain
    speed = drift(torch.full((1, 2), place), torch.zeros(1, 1), None).norm()
    assert speed <= torch.linalg.matrix_norm(last, 2) * last.shape[1] ** 0.5 + bias.norm()


def test_a_deep_field_that_was_trained_fast_keeps_all_paths_near_the_cells():
    adata = mf.datasets.tree(n_cells=1000, n_types=16, n_times=5)
    adata.obsm["X_pca"] = adata.X
    training = mf.Training(warm_start_rate=0.05)
    quick_fit(adata, dynamics=mf.Dynamics(hidden=(128,) * 6), training=training)
    gaps = cdist(moved(adata, 0, 4), at(adata, 4)).min(axis=1)
    assert gaps.max() < 10  # A third of the way that a cell travels.


@pytest.mark.parametrize("augmented", [0, 2])
def test_augmented_dimensions_make_a_path_depend_on_its_start(augmented):
    model, rng = field(augmented=augmented, hidden=(8,)), np.random.default_rng(0)

    def go(points, start, end):
        times = (torch.full((5, 1), float(time)) for time in (start, end))
        return solve(model, model.augment(points), Intervals(*times, None), steps=16, rng=rng)[
            -1, :, :2
        ]

    points = torch.tensor(rng.normal(size=(5, 2))).float()
    restarted = (go(go(points, 0, 1), 1, 2) - go(points, 0, 2)).abs().max()
    assert (restarted > 1e-3) == bool(augmented)


def test_time_features_let_a_narrow_field_turn_at_each_time():
    rng, days = np.random.default_rng(0), np.repeat(np.arange(6), 40)
    adata = cells(rng.normal(size=(6, 10))[days] + rng.normal(0, 0.1, (len(days), 10)), days)

    def miss(time_features):
        quick_fit(
            adata,
            dynamics=mf.Dynamics(hidden=(4,), time_features=time_features),
            training=mf.Training(local_steps=0, global_steps=0),
        )
        return np.linalg.norm(moved(adata, 2, 3).mean(axis=0) - at(adata, 3).mean(axis=0))

    assert miss(True) < miss(False) / 3
