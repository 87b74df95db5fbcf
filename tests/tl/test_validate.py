import numpy as np
import pandas as pd
import pytest

import mioflow_sc as mf
from helpers import QUICK, cells, drifting
from mioflow_sc._core.evidence import holdout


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


def test_hidden_cells_take_no_part_in_training(monkeypatch):
    adata, train = drifting(), holdout.train
    expected = validate(adata, growth=True)

    def poisoned(points, *arguments, **options):
        return train(np.where(adata.obs[["day"]] == 1, np.nan, points), *arguments, **options)

    monkeypatch.setattr(holdout, "train", poisoned)
    pd.testing.assert_frame_equal(validate(adata, growth=True), expected)


def test_the_last_time_is_hidden_on_request():
    adata = drifting()
    scores = validate(adata, extrapolate=True)
    assert set(scores["time"]) == {1, 3}
    assert "ot" not in set(scores.query("time == 3")["method"])
    assert set(validate(adata, hide="3")["time"]) == {3}
    with pytest.raises(ValueError, match="can be hidden: '1', '3'"):
        validate(adata, hide=0)


def test_two_time_points_are_too_few():
    with pytest.raises(ValueError, match="at least three time points"):
        validate(drifting(days=(0, 1)))


def test_all_methods_get_the_same_subsample(monkeypatch):
    seen, compare = [], holdout.compare
    monkeypatch.setattr(holdout, "compare", lambda *a: seen.append(a[2]) or compare(*a))
    validate(drifting(), max_cells=25)
    assert np.shape(seen) == (4, 25, 3)
    assert (np.array(seen) == seen[0]).all()


def test_parallel_refits_give_the_same():
    adata = drifting(days=range(4), n=40)
    pd.testing.assert_frame_equal(validate(adata, n_jobs=2), validate(adata))
