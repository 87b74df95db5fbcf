"""The one pass over the matrix that serves all the report's questions of the genes."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mioflow_sc as mf
from helpers import quick_fit
from mioflow_sc._anndata import tiles
from mioflow_sc._report import study
from mioflow_sc._report.answers import Answers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LINEAGES = {"groupby": "cell_type", "groups": ["A", "B"]}


@pytest.fixture(scope="module")
def experiment():
    adata = mf.datasets.simulated(n_cells=900)
    rng = np.random.default_rng(0)
    adata.obs["arm"] = pd.Categorical(rng.choice(["control", "low", "high"], adata.n_obs))
    adata.obs["dish"] = pd.Categorical(rng.choice(["a", "b"], adata.n_obs))
    quick_fit(adata, condition_key="arm", replicate_key="dish")
    mf.tl.fates(adata, "cell_type")
    return adata


@pytest.fixture(autouse=True)
def out_of_step(monkeypatch):
    monkeypatch.setattr(study, "_MIN_IN_STEP", 2)


def opened(adata):
    return study.Study(adata, "mioflow", None, None, None, None)


def test_the_tables_are_those_of_the_public_functions(experiment):
    answers = Answers(opened(experiment))
    expected = {
        "changes": mf.tl.dynamic_genes(experiment, **LINEAGES),
        "drivers": mf.tl.drivers(experiment),
        "differences of low": mf.tl.compare(experiment, "arm", "low", "control"),
        "differences of high": mf.tl.compare(experiment, "arm", "high", "control"),
        "along cell time": mf.get.heatmap(experiment, n_genes=30, along="cell_time", **LINEAGES),
    }
    for name, table in expected.items():
        pd.testing.assert_frame_equal(answers[name], table, check_like=True, rtol=1e-3)
        assert answers[name].attrs == table.attrs


@pytest.mark.parametrize("storage", [sparse.csr_matrix, sparse.csc_matrix, np.asarray, "disk"])
def test_each_value_is_read_once_for_all_of_them(experiment, storage, tmp_path, monkeypatch):
    adata = experiment.copy()
    if storage == "disk":
        adata.write_h5ad(tmp_path / "cells.h5ad")
        adata = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    else:
        adata.X = storage(adata.X.toarray())
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 9000)
    report = opened(adata)
    assert report.all_genes.expression.is_unlogged  # The first tile has shown that.
    read = []
    run = tiles._run

    def recorded(function, tile, *arguments):
        if tile.shape[1] != adata.obsm["X_pca"].shape[1]:
            read.append(tile.sum())
        return run(function, tile, *arguments)

    monkeypatch.setattr(tiles, "_run", recorded)
    Answers(report)
    assert len(read) > 1
    assert sum(read) == experiment.X.sum()


def test_a_question_that_is_refused_leaves_the_others_their_answers(experiment):
    report = opened(experiment)
    report.conditions = [*report.conditions, "unknown"]
    answers = Answers(report)
    with pytest.raises(ValueError, match="unknown"):
        answers["differences of unknown"]
    assert len(answers["differences of low"]) == experiment.n_vars
