"""What each phase, loss and option of the training does."""

import numpy as np
import pytest

import mioflow_sc as mf
from helpers import at, cells, drifting, moved, quick_fit

PLAIN = {"warm_start_steps": 0, "local_steps": 40, "global_steps": 0, "learning_rate": 0.03}


def trained(adata=None, **options):
    training = mf.Training(**PLAIN | {"batch_size": 40} | options)
    dynamics = mf.Dynamics(hidden=(16,), solver="euler", layer_norm=False)
    return quick_fit(adata or drifting(), geometry=None, dynamics=dynamics, training=training)


def miss(adata):
    return np.linalg.norm(moved(adata, 0, 3).mean(axis=0) - at(adata, 3).mean(axis=0))


def history(adata):
    return adata.uns["mioflow"]["history"]


@pytest.mark.parametrize(
    ("phase", "steps"),
    [
        ("warm start", {"warm_start_steps": 150, "local_steps": 0}),
        ("local", {"local_steps": 60}),
        ("global", {"global_steps": 60, "local_steps": 0}),
    ],
)
def test_each_phase_alone_learns_the_flow(phase, steps):
    adata = trained(**steps)
    assert set(history(adata)["phase"]) == {phase}
    assert history(adata)["step"].nunique() == max(steps.values())
    assert miss(adata) < 0.5


def test_phases_run_in_turn(drift):
    assert list(history(drift)["phase"].unique()) == [
        "autoencoder",
        "warm start",
        "local",
        "global",
    ]


def test_global_steps_start_from_the_first_time_and_local_ones_from_each():
    def first_loss(**steps):
        table = history(trained(drifting(days=range(6)), **steps))
        return table.query("loss == 'transport'")["value"].iloc[0]

    assert first_loss(local_steps=0, global_steps=1) > 2 * first_loss(local_steps=1)


def test_rates_set_the_progress():
    assert miss(trained(learning_rate=1e-6)) > 2
    assert miss(trained(warm_start_steps=150, local_steps=0, warm_start_rate=1e-6)) > 2


def test_larger_batches_give_a_steadier_loss():
    def scatter(size):
        table = history(trained(batch_size=size, learning_rate=1e-9, local_steps=15))
        return table.query("loss == 'transport'")["value"].std()

    assert scatter(64) < scatter(4) / 3


def test_energy_weight_slows_the_paths():
    def travelled(adata):
        return np.linalg.norm(moved(adata, 0, 3) - at(adata, 0), axis=1).mean()

    assert travelled(trained(energy_weight=3)) < travelled(trained()) / 2


def test_spread_weight_keeps_the_cloud_wide_and_density_weight_narrows_it():
    points, days = np.random.default_rng(0).normal(size=(400, 10)), np.repeat([0, 1], 200)

    def width(**options):
        return moved(trained(cells(points, days), **options), 0, 1).std(axis=0).mean()

    plain = width(spread_weight=0)
    assert width(spread_weight=0, density_weight=10) < 0.7 * plain
    assert width(spread_weight=20) > 1.2 * plain


def test_density_options_reach_the_loss():
    def density(**options):
        table = history(trained(local_steps=1, density_weight=1, **options))
        return table.query("loss == 'density'")["value"].item()

    assert 0 == density(density_margin=100) < density(density_knn=1) < density(density_knn=30)


def test_a_lower_growth_penalty_explains_more_by_growth():
    def rates(penalty):
        training = mf.Training(
            warm_start_steps=20, local_steps=0, global_steps=0, growth_penalty=penalty
        )
        adata = quick_fit(drifting(days=(0, 1)), growth=True, training=training)
        return adata.obs["mioflow_growth"][:80].std()

    assert rates(0.02) > 2 * rates(2)


def test_the_log_says_when_training_follows_the_paper(log):
    assert mf.paper_settings("petal")["training"].as_in_paper
    quick_fit(drifting())
    assert "as in the paper" not in log()
    quick_fit(drifting(), training=mf.Training(warm_start_steps=0))
    assert "as in the paper" in log()
