"""The main job on real time courses, on defaults."""

import sys
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

import mioflow_sc as mf
from helpers import log_normalised, real, shared, trend


def r2_of_top_genes(adata, values, n):
    means = (
        pd.DataFrame(values, columns=adata.var_names)
        .groupby(adata.obs["mioflow_time"].to_numpy())
        .mean()
    )
    means = means[(means.max() - means.min()).nlargest(n).index]
    table = mf.get.gene_trends(adata, means.columns)
    fitted = table.pivot(index="time", columns="gene", values="mean").loc[
        means.index, means.columns
    ]
    return 1 - np.square(fitted - means).mean() / means.var(ddof=0)


def test_chu2016_trends_meet_the_means_and_t_rises_and_falls():
    adata = real("chu2016")
    mf.tl.fit(adata, time_key="time")
    assert r2_of_top_genes(adata, adata.X, 20).min() > 0.95
    t = trend(adata, "T")
    assert 0 < t.idxmax() < 48
    assert t.max() - max(t.iloc[0], t.iloc[-1]) > np.ptp(t) / 2


@pytest.mark.parametrize(("name", "raw"), [("kouno2013", False), ("semrau2017", True)])
def test_trends_meet_the_means(name, raw):
    adata = real(name)
    mf.tl.fit(adata, time_key="time")
    r2 = r2_of_top_genes(adata, log_normalised(adata.X) if raw else adata.X, 10)
    assert r2.mean() > 0.9
    assert len(mf.pl.gene_trends(adata, r2.index[:2], show=False)) == 2


def test_packer2019_progenitors_become_their_known_descendants():
    adata = real("packer2019")
    mf.tl.fit(adata, time_key="embryo.time.bin", growth=True)
    mf.tl.fates(adata, "cell.type", terminal=["ADL", "ASG", "AWA", "AWB", "AWC"])
    fates, types = adata.obsm["mioflow_fates"], adata.obs["cell.type"]
    right = [
        fates["ADL"][types == "ADL_parent"],
        (fates["ASG"] + fates["AWA"])[types.isin(["Neuroblast_ASG_AWA", "ASG_AWA"])],
    ]
    assert pd.concat(right).mean() >= 0.8


def test_validate_agrees_with_the_scorer_and_beats_the_previous_time(monkeypatch):
    monkeypatch.syspath_prepend(shared("bench"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    adata, scorer = real("eb_pca100"), import_module("holdout")
    ours = mf.tl.validate(adata, "time", use_rep="X_ref").groupby("method")[["w1", "energy"]].mean()
    for method, tolerance in (("previous", 1e-4), ("ot", 1e-4), ("mioflow", 0.06)):
        theirs = scorer.score(adata, method.replace("mioflow", "mioflow_sc"), 0)
        np.testing.assert_allclose(
            ours.loc[method], theirs[["w1", "energy"]].mean(), rtol=tolerance
        )
    assert (ours.loc["mioflow"] < ours.loc["previous"]).all()


def test_petal_is_predicted_as_well_as_in_the_paper():
    scores = mf.tl.validate(real("petal"), "time", use_rep="X_ref", extrapolate=True)
    assert (scores.query("method == 'mioflow'")["w1"] <= [0.090, 0.170, 0.200, 0.218]).all()


def test_paths_over_the_whole_course_stay_among_the_cells():
    adata = real("semrau2017")
    mf.tl.fit(adata, time_key="time")
    for start, end in ((0, 96), (96, 0)):
        arrived = mf.tl.predict(adata, end, cells={"time": start}).obsm["X_pca"]
        observed = adata.obsm["X_pca"][adata.obs["time"] == end]
        spread = np.linalg.norm(observed.std(axis=0))
        assert np.linalg.norm(arrived.std(axis=0)) == pytest.approx(spread, rel=0.25)
        assert np.linalg.norm(arrived.mean(axis=0) - observed.mean(axis=0)) < 0.25 * spread
