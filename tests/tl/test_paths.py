import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import mioflow_sc as mf
from helpers import at, drifting, moved, quick_fit
from mioflow_sc._store.fit import Fit


def test_forwards_then_backwards_returns_the_cell(drift):
    there, n = moved(drift, 0, 3), len(at(drift, 0))
    start = (there, np.full(n, 3.0), np.zeros(n, dtype=int))
    back = Fit(drift, "mioflow").flow.paths(*start, np.zeros(1), np.random.default_rng(0))[0]
    np.testing.assert_allclose(back[:, 0], at(drift, 0), atol=0.01)


def test_no_elapsed_time_returns_the_cell(drift):
    same = mf.tl.predict(drift, 1, cells={"day": 1}, genes=["noise", "up"])
    np.testing.assert_array_equal(same.obsm["X_pca"], at(drift, 1))
    np.testing.assert_array_equal(same.X, drift[drift.obs["day"] == 1, ["noise", "up"]].X)
    assert (same.obs["weight"] == 1).all()


def test_genes_follow_the_moved_cells(drift):
    result = mf.tl.predict(drift, 2, genes="up")
    assert result.obs_names.equals(drift.obs_names)
    np.testing.assert_allclose(result.X[:, 0], 1 + 2 * result.obsm["X_pca"][:, 0], atol=1e-3)
    assert result.X.mean() == pytest.approx(5, abs=0.15)


def test_a_subset_in_any_order_predicts_the_same(drift):
    rows = np.random.default_rng(0).permutation(drift.n_obs)[:7]
    whole, part = (mf.tl.predict(a, 2).obsm["X_pca"] for a in (drift, drift[rows]))
    np.testing.assert_allclose(part, whole[rows], atol=1e-5)


def test_verbs_say_when_their_cells_are_gone(drift):
    with pytest.raises(ValueError, match="'3' are gone"):
        mf.tl.fates(drift[drift.obs["day"] < 3].copy(), "side")
    with pytest.raises(ValueError, match="all but 2 of those are gone"):
        mf.get.gene_trends(drift[:2], "up")


def test_all_ways_to_choose_cells_agree(drift):
    mask = (drift.obs["day"] > 0) & (drift.obs["side"] == "left")
    names = list(drift.obs_names[mask])
    for cells in (
        mask,
        mask[::-1],
        mask.to_numpy(),
        names[::-1],
        {"day": [1, "3"], "side": "left"},
    ):
        assert list(mf.tl.predict(drift, 2, cells=cells).obs_names) == names


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"day": 2}, r"cells=\{'day': 2\} selects no cell"),
        ({"side": "lef"}, "Did you mean 'left'"),
        ([], "selects no cell"),
        ([True, False], "mask of length 2"),
        (["c0", "nobody"], "'nobody'"),
    ],
)
def test_bad_selections_are_named(drift, cells, message):
    with pytest.raises(ValueError, match=message):
        mf.tl.predict(drift, 2, cells=cells)


@pytest.mark.filterwarnings("ignore:Observation names are not unique")
def test_duplicate_cell_names_matter_only_where_they_are_ambiguous():
    adata = drifting()
    adata.obs_names = np.tile([f"c{i}" for i in range(80)], 3)
    mf.tl.fates(quick_fit(adata), "side")
    assert mf.tl.predict(adata, 1, cells=adata.obs["day"] == 0).n_obs == 80
    with pytest.raises(ValueError, match="obs_names_make_unique"):
        mf.tl.predict(adata, 1, cells=["c0"])


def test_labels_serve_as_times():
    adata = drifting()
    adata.obs["day"] = adata.obs["day"].map({0: "0h", 1: "1d", 3: "3 days"})
    expected = moved(quick_fit(adata), 24, 48)
    for label in ("2d", "48h", "48"):
        np.testing.assert_array_equal(moved(adata, "1d", label), expected)
    with pytest.raises(ValueError, match="from 0 to 72"):
        mf.tl.predict(adata, "late")


def test_extrapolation_warns_and_goes_on(drift):
    with pytest.warns(UserWarning, match="outside the sampled range"):
        assert moved(drift, 3, 3.5)[:, 0].mean() == pytest.approx(3.5, abs=0.2)


def test_trajectories_run_both_ways_through_the_chosen_cells(drift):
    mf.tl.trajectories(drift, cells={"day": 1, "side": "left"}, n_cells=20, n_times=13)
    table = mf.get.trajectories(drift)
    assert table.shape[0] == 20 * 13
    middle = table[table["time"] == 1]
    np.testing.assert_array_equal(middle.filter(like="pca"), drift[middle["cell"]].obsm["X_pca"])
    means = table.groupby("time")["pca_1"].mean()
    np.testing.assert_allclose(means, means.index, atol=0.15)
    assert (means.index[0], means.index[-1]) == (0, 3)
    genes = mf.get.trajectories(drift, genes=["down"])
    pd.testing.assert_series_equal(
        genes["down"], 5 - table["pca_1"], check_names=False, check_dtype=False, atol=1e-3
    )


def test_a_request_beyond_memory_is_refused_with_its_size(drift):
    with pytest.raises(MemoryError, match=r"GiB.*Lower n_cells"):
        mf.tl.trajectories(drift, n_times=10**9)
    with pytest.raises(MemoryError, match=r"GiB.*fewer genes"):
        mf.get.trajectories(drift, genes=["up"] * 2_000_000)


@pytest.mark.parametrize(
    "call",
    [
        lambda a: mf.tl.predict(a, 1),
        lambda a: mf.tl.fates(a, "side"),
        lambda a: mf.get.gene_trends(a, "up"),
        mf.tl.trajectories,
        mf.tl.velocity,
        mf.pl.trajectories,
        mf.pl.losses,
    ],
)
def test_verbs_ask_for_a_fit_first(call):
    with pytest.raises(ValueError, match=r"Run mf\.tl\.fit"):
        call(drifting())


def test_the_genes_of_a_path_invert_scanpys_pca():
    """A path that meets a cell adds what the PCA misses of it, so these follow the flow alone."""
    adata = drifting()
    noise = np.random.default_rng(0).normal(0, 0.1, adata.shape)
    adata.X = (adata.X + noise + 5).astype(np.float32)
    sc.pp.pca(adata, n_comps=2)
    quick_fit(adata, dynamics=mf.Dynamics(anchored=False))
    components = mf.get.trajectories(adata)[["pca_1", "pca_2"]].to_numpy()
    decoded = mf.get.trajectories(adata, genes=adata.var_names)[adata.var_names]
    expected = components @ adata.varm["PCs"].T + adata.X.mean(axis=0)
    np.testing.assert_allclose(decoded, expected, atol=1e-3)
