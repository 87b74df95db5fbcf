import threading

import numpy as np
import pandas as pd
import pytest

import mioflow_sc as mf
from helpers import contents, counts, quick_fit
from mioflow_sc._anndata import tiles
from mioflow_sc._utils import threads


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(threads, "_cores", lambda: 2)


def test_pieces_run_at_once_and_come_back_in_order(two_cores):
    meeting = threading.Barrier(2, timeout=30)

    def piece(item):
        meeting.wait()
        return item, threads.n_threads()

    assert threads.in_threads(piece, range(4)) == [(item, 1) for item in range(4)]


def test_an_error_in_a_piece_reaches_the_caller(two_cores):
    with pytest.raises(ZeroDivisionError):
        threads.in_threads(lambda item: 1 / item, [1, 0, 2])


def test_results_do_not_depend_on_the_number_of_threads(two_cores, monkeypatch):
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 1000)
    found = []
    for count in (2, 1):
        monkeypatch.setenv("OMP_NUM_THREADS", str(count))
        assert threads.n_threads() == count
        adata = quick_fit(counts())
        adata.obs["side"] = np.where(adata.obsm["X_pca"][:, 1] > 0, "left", "right")
        mf.tl.fates(adata, "side")
        found.append((contents(adata), mf.get.gene_trends(adata, "g1", groupby="side")))
    assert found[0][0] == found[1][0]
    pd.testing.assert_frame_equal(found[0][1], found[1][1])
