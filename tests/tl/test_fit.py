import random

import numpy as np
import pytest
import torch

import mioflow_sc as mf
from helpers import QUICK, at, cells, contents, counts, drifting, moved, quick_fit
from mioflow_sc._anndata import slots
from mioflow_sc._mioflow import networks


def test_a_translated_gaussian_gives_the_straight_flow_in_real_time(drift):
    for time in (0.5, 2, 3):
        shifts = moved(drift, 0, time) - at(drift, 0)
        np.testing.assert_allclose(shifts.mean(axis=0), [time, 0, 0], atol=0.08)
        assert shifts.std(axis=0).max() < 0.1


def test_the_slots_of_a_fit(drift):
    record = drift.uns["mioflow"]
    assert {"times", "trajectories", "params", "history", "model", "format"} <= set(record)
    assert record["trajectories"].shape[1:] == (len(record["times"]), 3)
    assert {0, 1, 3} <= set(record["times"])
    assert record["params"]["use_rep"] == "X_pca"
    assert drift.obs["mioflow_time"].equals(drift.obs["day"])
    assert drift.obsm["X_gae"].shape == (drift.n_obs, 8)


def test_the_seed_decides_and_global_state_is_left_alone():
    def state():
        legacy = np.random.get_state()  # noqa: NPY002
        return (
            random.getstate(),
            legacy[1].tolist(),
            legacy[2],
            torch.get_rng_state().tolist(),
            torch.get_num_threads(),
        )

    before = state()
    first, again, other = (contents(quick_fit(counts(), rng=seed)) for seed in (1, 1, 2))
    assert first == again
    assert first["obsm"]["X_gae"] != other["obsm"]["X_gae"]
    assert state() == before


def test_fits_stand_side_by_side_and_the_users_slots_stay():
    adata = quick_fit(drifting())
    before = contents(adata)
    quick_fit(adata, key_added="second", rng=1)
    assert not np.array_equal(moved(adata, 0, 3, key="second"), moved(adata, 0, 3))
    del adata.uns["second"], adata.obsm["X_gae_second"], adata.obs["second_time"]
    del adata.obs["second_state"]
    assert contents(adata) == before


def test_copy_leaves_the_original():
    adata = drifting()
    assert "mioflow" in mf.tl.fit(adata, "day", copy=True, **QUICK).uns
    assert contents(adata) == contents(drifting())


def test_a_refit_removes_what_was_derived(everything):
    assert contents(quick_fit(everything)) == contents(quick_fit(drifting()))


def with_nan(adata):
    adata.obsm["X_pca"][:2, 0] = np.nan, np.inf


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"time_key": "time"}, "Likely columns: 'day'"),
        (lambda a: a.obs.insert(0, "one", 1), {"time_key": "one"}, "at least two time points"),
        (with_nan, {}, "2 cells have NaN or infinite"),
        (None, {"use_rep": "pca"}, "Did you mean 'X_pca'"),
        (None, {"layer": "counts"}, "no layer 'counts'. Choose from: none"),
        (lambda a: a.layers.update(raw=a.X), {"layer": "counts"}, r"Choose from: 'raw'\."),
        (None, {"condition_key": "sides"}, "Did you mean 'side'"),
        (None, {"device": "abacus"}, "device='cpu'"),
        (lambda a: a.uns.update(mioflow="notes"), {}, "another key_added"),
        (None, {"training": mf.Training(warm_start_rate=1e6)}, "diverged. Lower the learning"),
    ],
)
def test_bad_input_is_explained_and_changes_nothing(change, options, message):
    adata = drifting()
    if change:
        change(adata)
    before = contents(adata)
    with pytest.raises(ValueError, match=message):
        quick_fit(adata, **options)
    assert contents(adata) == before


def test_an_interrupt_in_training_keeps_the_earlier_fit(everything, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    before = contents(everything)
    monkeypatch.setattr(networks, "adamw", interrupt)
    with pytest.raises(KeyboardInterrupt):
        quick_fit(everything)
    assert contents(everything) == before


def test_an_interrupt_while_writing_is_rolled_back(everything, monkeypatch):
    before, apply = contents(everything), slots._apply

    def all_but_one(adata, values):
        monkeypatch.undo()
        apply(adata, dict(list(values.items())[:-1]))
        raise KeyboardInterrupt

    monkeypatch.setattr(slots, "_apply", all_but_one)
    with pytest.raises(KeyboardInterrupt):
        quick_fit(everything)
    assert contents(everything) == before


def test_cells_without_a_time_sit_out():
    adata = drifting()
    adata.obs.loc[["c0", "c1"], "day"], adata.obsm["X_pca"][0] = np.nan, np.nan
    with pytest.warns(UserWarning, match="2 cells have no time"):
        quick_fit(adata, growth=True)
    mf.tl.fates(adata, "side")
    mf.tl.velocity(adata)
    results = [adata.obsm[key] for key in ("X_gae", "mioflow_fates", "mioflow_velocity")]
    results += [adata.obs[["mioflow_growth"]], mf.tl.predict(adata, 3).obsm["X_pca"]]
    for result in map(np.asarray, results):
        assert np.isnan(result[:2]).all()
        assert np.isfinite(result[2:]).all()
    assert np.isfinite(mf.get.gene_trends(adata, "up")["mean"]).all()


def test_three_cells_beside_five_thousand():
    days = np.repeat([0, 1], [3, 5000])
    points = np.random.default_rng(0).normal(0, 0.2, (len(days), 2)) + days[:, None]
    points[2500:, 1] += 1
    with pytest.warns(UserWarning, match="Only 3 cells"):
        adata = quick_fit(cells(points, days), training=mf.Training())
    np.testing.assert_allclose(moved(adata, 0, 1).mean(axis=0), [1, 1.5], atol=0.25)


@pytest.mark.parametrize("days", [np.arange(40), [0, 1 / 24, 20, 40]], ids=["forty", "uneven"])
def test_many_or_very_uneven_times(days):
    steps = np.repeat(np.arange(len(days)), 20)
    points = np.random.default_rng(0).normal(0, 0.2, (len(steps), 2)) + steps[:, None]
    training = mf.Training(warm_start_steps=300, local_steps=1, global_steps=1, batch_size=20)
    adata = quick_fit(cells(points, np.array(days)[steps]), training=training)
    for k in (0, len(days) - 2):
        np.testing.assert_allclose(
            moved(adata, days[k], days[k + 1]).mean(axis=0), k + 1, atol=0.25
        )


def test_the_bar_obeys_the_verbosity(capsys, log, monkeypatch):
    import scanpy as sc

    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    quick_fit(drifting())
    assert "fitting:" in capsys.readouterr().err
    assert "finished" in log()
    sc.settings.verbosity = "error"
    quick_fit(drifting())
    assert tuple(capsys.readouterr()) == ("", "")
