"""The benchmarks' own scorers and data, against the reference ones."""

import shutil
import sys
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

from benchmarks.common import scores, studies, tables
from benchmarks.pages import headline
from benchmarks.prediction import predictors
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
