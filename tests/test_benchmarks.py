"""The benchmarks' own scorers and data, against the reference ones, and the published figures."""

import shutil
import sys
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import mioflow_sc as mf
from benchmarks.common import scores, studies, tables
from benchmarks.lineage.calibration import mature_types
from benchmarks.lineage.landscapes import NO_FLOW
from benchmarks.pages import headline
from benchmarks.prediction import accuracy, predictors
from helpers import ROOT, real, shared


@pytest.fixture
def reference(monkeypatch):
    monkeypatch.syspath_prepend(shared("bench"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return import_module


@pytest.mark.parametrize("method", ["previous", "ot"])
def test_hidden_times_are_scored_as_by_the_reference(reference, method):
    adata = real("chu2016")
    ours = scores.hidden_times(adata, predictors.METHODS[method], 0)
    theirs = reference("holdout").score(adata, method, 0).set_index("hidden")
    assert list(ours.index) == list(theirs.index)
    np.testing.assert_allclose(ours[["w1", "energy"]], theirs[["w1", "energy"]], rtol=1e-6)


def test_fates_are_scored_as_by_the_reference(reference):
    mates = real("larry_pca50").obsm["clone_fates"]
    fates = (mates + np.random.default_rng(0).exponential(size=mates.shape)).iloc[::-1]
    fates = fates.drop(columns=mates.columns.difference(["neutrophil", "monocyte"])[0])
    ours, theirs = scores.against_clones(fates, mates), reference("clones").score(fates, mates)
    assert ours == pytest.approx({name: theirs[name] for name in ours})


@pytest.mark.parametrize("name", studies.LOADERS)
def test_a_fetched_study_is_the_one_that_was_measured(name, tmp_path, monkeypatch):
    monkeypatch.setenv("MIOFLOW_SC_CACHE", str(tmp_path / "cache"))
    shutil.copytree(shared("data", "downloads"), tmp_path / "cache")
    monkeypatch.setattr(studies, "FOLDER", tmp_path)
    ours, theirs = studies.load(name), real(name)
    np.testing.assert_array_equal(ours.obs["time"], theirs.obs["time"])
    np.testing.assert_allclose(*(pdist(a.obsm["X_ref"][::40]) for a in (ours, theirs)), atol=1e-2)
    assert studies.available([name, "emt"]) == [name]


def test_a_table_is_written_between_its_comments_and_read_back(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text("Before\n\n<!-- measured: x -->\nold\n<!-- end -->\nAfter\n<!-- end -->")
    monkeypatch.setattr(tables, "PAGES", [page])
    table = pd.DataFrame({"Data": ["a", "b"], "W1": [0.125, np.nan]})
    tables.save(table, "x")
    pd.testing.assert_frame_equal(tables.read("x"), table.set_index("Data"))
    assert page.read_text().startswith("Before\n\n<!-- measured: x -->\n\n| Data | W1 |\n| --- |")
    assert page.read_text().endswith("| b |  |\n\n<!-- end -->\nAfter\n<!-- end -->")


def test_the_readme_has_the_figures_of_the_tables():
    assert headline.text() in (ROOT / "README.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("ratio", "against_peer", "of_forecasts"),
    [
        (0.8, "beats", "help"),
        (0.95, "beats", "gain little"),
        (1.01, "ties with", "gain nothing"),
        (1.1, "loses to", "do harm"),
    ],
)
def test_the_readmes_verdicts_follow_its_figures(ratio, against_peer, of_forecasts, monkeypatch):
    def read(name):
        table = tables.read(name)
        table.loc["Geometric mean"] = ratio
        return table

    monkeypatch.setattr(headline, "read", read)
    assert f"In W1 it {against_peer} the best peer ({ratio:.2f})" in headline.accuracy()
    assert f"past the last sample {of_forecasts}." in headline.forecasts()


@pytest.fixture
def stored_scores():
    """The scores at hidden times by study and method, as means over the stored runs."""
    return pd.read_csv(accuracy.RUNS).drop(columns="seed").groupby(["data", "method"]).mean()


def test_the_tables_of_accuracy_follow_from_the_stored_runs(stored_scores, tmp_path, monkeypatch):
    pages = tables.PAGES
    copies = [tmp_path / page.name for page in pages]
    for page in pages:
        shutil.copy(page, tmp_path)
    monkeypatch.setattr(tables, "PAGES", copies)
    accuracy.tabulate(stored_scores)
    for page, copy in zip(pages, copies, strict=True):
        assert copy.read_text("utf-8").splitlines() == page.read_text("utf-8").splitlines()


# Each tolerance is about three times the furthest that a stored seed lies from their mean, or more.
@pytest.mark.parametrize(("name", "energy_tolerance"), [("chu2016", 0.03), ("emt", 0.1)])
def test_todays_code_gives_the_stored_accuracy(stored_scores, name, energy_tolerance):
    today = scores.hidden_times(real(name), predictors.ours, 0).mean()
    stored = stored_scores.loc[name, "mioflow_sc"]
    assert today["w1"] == pytest.approx(stored["w1"], rel=0.02)
    assert today["energy"] == pytest.approx(stored["energy"], rel=energy_tolerance)


def test_todays_code_gives_the_published_skill_against_clones():
    adata = real("larry_pca50")
    clone_fates = adata.obsm["clone_fates"]
    mf.tl.fit(adata, "time", use_rep="X_ref", **NO_FLOW)
    mf.tl.fates(adata, "cell_type", terminal=mature_types(adata))
    skill = scores.against_clones(adata.obsm["mioflow_fates"], clone_fates)["skill"]
    published = tables.read("calibration").query("Method == 'mioflow-sc'")["Skill"]
    assert skill == pytest.approx(published["larry_pca50"], abs=0.015)
