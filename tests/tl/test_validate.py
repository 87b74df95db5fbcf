import json
from contextlib import nullcontext

import anndata as ad
import joblib
import numpy as np
import pandas as pd
import pytest
import torch

import mioflow_sc as mf
from helpers import QUICK, cells, drifting, few_plans_and_paths, quick_fit
from mioflow_sc._flow import validation
from mioflow_sc._flow.validation import Observed, verdict


@pytest.fixture(autouse=True)
def _few_plans(request):
    """Other processes would not take fewer plans, so the test that starts some keeps all."""
    with nullcontext() if "backend" in request.fixturenames else few_plans_and_paths():
        yield


def validate(adata, **options):
    return mf.tl.validate(adata, "day", **QUICK | options)


def test_scores_of_a_drift_and_the_verdict(capsys):
    adata = drifting(days=(0, 1, 3, 4))
    scores = validate(adata)
    w1 = scores.pivot(index="time", columns="method", values="w1")
    np.testing.assert_allclose(w1["previous"], [1, 2], atol=0.1)
    np.testing.assert_allclose(w1["paper_baseline"], 1.5, atol=0.1)
    assert (w1[["mioflow", "ot"]] < 0.35).all(axis=None)
    verdict = adata.uns["mioflow_validation"]["verdict"]
    assert capsys.readouterr().out == verdict + "\n"
    assert "beats" in verdict.partition("the previous time point")[0]
    assert "mioflow" not in adata.uns


def test_the_verdict_admits_defeat():
    days = np.repeat([0, 1, 2], 60)
    adata = cells(np.random.default_rng(0).normal(size=(180, 2)) + 9 * (days[:, None] == 2), days)
    validate(adata)
    verdict = adata.uns["mioflow_validation"]["verdict"]
    assert "not" in verdict.partition("the previous time point")[0]


@pytest.mark.parametrize(("w1", "disagree"), [(0.9, False), (1.1, True)])
def test_the_verdict_says_when_the_two_distances_disagree(w1, disagree):
    scores = pd.DataFrame({"method": ["mioflow", "previous"], "energy": [1, 2], "w1": [w1, 1]})
    words = verdict(scores.assign(time=1, condition=0, **{validation.STANDARD_ERROR: 0.01}))
    assert "beats all baselines" in words
    assert ("disagree: by W1 it is behind the previous time point (1.1" in words) == disagree


def test_hidden_cells_take_no_part_in_training(monkeypatch):
    adata, train = drifting(), validation.train
    expected = validate(adata, growth=True)

    def poisoned(points, *arguments, **options):
        return train(np.where(adata.obs[["day"]] == 1, np.nan, points), *arguments, **options)

    monkeypatch.setattr(validation, "train", poisoned)
    pd.testing.assert_frame_equal(validate(adata, growth=True), expected)


def test_the_last_time_is_hidden_on_request():
    adata = drifting()
    scores = validate(adata, extrapolate=True)
    assert set(scores["time"]) == {1, 3}
    assert "ot" not in set(scores.query("time == 3")["method"])
    assert set(validate(adata, hide="3")["time"]) == {3}
    with pytest.raises(ValueError, match="can be hidden: '1', '3'"):
        validate(adata, hide=0)


@pytest.mark.parametrize(("last", "outcome"), [(3, "beats"), (1, "is worse than")])
def test_the_verdict_judges_a_forecast_by_itself(last, outcome):
    adata = cells(drifting(days=(0, 1, 2, last)).obsm["X_pca"], np.repeat(range(4), 80))
    validate(adata, hide=[1, 3])
    between, forecast = adata.uns["mioflow_validation"]["verdict"].split("By energy distance, ")
    assert "beats" in between.partition("the previous time point")[0]
    assert f"{outcome} standing still" in forecast


def test_few_refits_hide_every_time_once_and_no_neighbours_together(monkeypatch):
    adata, train, hidden = drifting(days=range(7), n=20), validation.train, []

    def poisoned(points, transports, *arguments, **options):
        hidden.append(sorted(set(range(7)) - set(transports[0].series.times)))
        points = np.where(adata.obs[["day"]].isin(hidden[-1]), np.nan, points)
        return train(points, transports, *arguments, **options)

    monkeypatch.setattr(validation, "train", poisoned)
    scores = validate(adata, max_refits=2, extrapolate=True)
    assert hidden == [[1, 3, 5], [2, 4], [6]]
    assert list(scores.query("method == 'mioflow'")["time"]) == [1, 2, 3, 4, 5, 6]


def test_two_time_points_are_too_few():
    with pytest.raises(ValueError, match="at least three time points"):
        validate(drifting(days=(0, 1)))


def test_all_methods_get_the_same_subsample(monkeypatch):
    seen, score = [], Observed.score
    monkeypatch.setattr(Observed, "score", lambda *a: seen.append(a[0].points) or score(*a))
    validate(drifting(), max_cells=25)
    assert np.shape(seen) == (4, 25, 3)
    assert (np.array(seen) == seen[0]).all()


@pytest.mark.parametrize("backend", ["loky", "multiprocessing", "threading"])
def test_parallel_refits_give_the_same(backend):
    adata, threads = drifting(days=range(4), n=40), torch.get_num_threads()
    with joblib.parallel_config(backend):
        parallel = validate(adata, n_jobs=2)
    pd.testing.assert_frame_equal(parallel, validate(adata))
    assert torch.get_num_threads() == threads


def test_the_fit_at_hand_is_the_one_judged(tmp_path):
    adata = drifting()
    adata.obs["stage"] = adata.obs["day"].map({0: "early", 1: "mid", 3: "late"})
    adata.obsm["X_other"] = 10 * adata.obsm["X_pca"]
    options = QUICK | {"use_rep": "X_other", "condition_key": "side", "growth": True, "rng": 4}
    options |= {"times": {"early": 0, "mid": 1, "late": 3}, "geometry": None}
    expected = mf.tl.validate(adata.copy(), "stage", **options)
    mf.tl.fit(adata, "stage", **options)
    adata.write_h5ad(tmp_path / "fit.h5ad")
    adata = ad.read_h5ad(tmp_path / "fit.h5ad")
    pd.testing.assert_frame_equal(mf.tl.validate(adata), expected)
    mf.tl.fit(adata, "stage", **options)
    assert "mioflow_validation" in adata.uns

    changed = mf.tl.validate(adata, condition_key=None, use_rep="X_pca")
    assert "condition" not in changed
    assert changed["w1"].mean() == pytest.approx(expected["w1"].mean() / 10, rel=0.2)


def test_the_fit_is_chosen_by_its_key():
    adata = quick_fit(drifting(), key_added="other", use_rep="X")
    with pytest.raises(KeyError, match="There is no fit"):
        mf.tl.validate(adata)
    mf.tl.validate(adata, key="other")
    assert json.loads(adata.uns["other_validation"]["options"])["use_rep"] == "X"


@pytest.mark.parametrize("seed", range(3))
def test_a_tie_is_called_a_tie(seed):
    still = cells(np.random.default_rng(seed).normal(size=(600, 3)), np.repeat([0, 1, 2], 200))
    validate(still)
    assert (
        "the flow ties with the previous time point" in still.uns["mioflow_validation"]["verdict"]
    )


@pytest.mark.parametrize("n_dims", [1, 20])
def test_the_margin_of_a_tie_is_the_spread_between_like_samples(n_dims):
    draws = np.random.default_rng(0).normal(size=(1000, 2, 40, n_dims))
    energies = [Observed(b, None).score(a, np.ones(40)).metrics["energy"] for a, b in draws]
    expected = np.mean([Observed(b, None).null_variance(40) for _, b in draws])
    assert np.std(energies) == pytest.approx(expected**0.5, rel=0.2)


def test_where_all_methods_miss_the_margin_is_the_spread_of_their_difference():
    rng, rows = np.random.default_rng(0), []
    for _ in range(150):
        before, truth, after = (
            rng.normal(size=(3, 100, 2)) + np.array([[0, 0], [1, 1], [2, 0]])[:, None]
        )
        moved = before + np.array([1.8, 0.4])
        scores = validation._scores(
            Observed(truth, None), moved, np.ones(100), [before, after], 0.5
        )
        rows.append(pd.DataFrame(scores).T.eval(f"lead = energy - {scores['mioflow']['energy']}"))
    table = pd.concat(rows).drop("mioflow").groupby(level=0)
    np.testing.assert_allclose(table["standard_error"].mean(), table["lead"].std(), rtol=0.25)


def test_times_that_changed_since_the_fit_are_read_as_they_are_now():
    adata = quick_fit(drifting())
    for days in (np.random.default_rng(0).permutation(adata.obs["day"]), 3 * adata.obs["day"]):
        adata.obs["day"] = days
        fresh = cells(adata.obsm["X_pca"], np.asarray(days))
        pd.testing.assert_frame_equal(mf.tl.validate(adata, "day"), validate(fresh))
