"""The simulated tree agrees with the truth that it stores."""

import numpy as np
import pandas as pd
import pytest

import mioflow_sc as mf


def test_the_true_trends_are_the_means_of_the_cells_bound_for_each_type():
    adata = mf.datasets.tree(n_cells=30_000, n_types=5)
    means = adata.to_df().groupby([adata.obs["true_type"], adata.obs["day"]], observed=True).mean()
    truth = adata.uns["true_trends"].set_index(["group", "time"]).loc[means.index]
    np.testing.assert_allclose(means, truth, atol=0.12)
    last = adata.obs.query("day == 5")
    assert (last["cell_type"].astype(str) == last["true_type"]).all()


def test_the_true_fates_are_the_shares_that_cells_reach():
    adata = mf.datasets.tree(n_cells=30_000, n_types=5)
    reached = pd.get_dummies(adata.obs["true_type"]) - adata.obsm["true_fates"]
    assert reached.groupby(adata.obs["cell_type"], observed=True).mean().abs().max().max() < 0.04


def test_uneven_sampling_changes_the_shares_and_not_the_tree():
    even, uneven = (mf.datasets.tree(uneven=value) for value in (0, 1))
    pd.testing.assert_frame_equal(even.uns["true_trends"], uneven.uns["true_trends"])

    def swing(adata):
        return pd.crosstab(adata.obs["day"], adata.obs["true_type"], normalize="index").std().mean()

    assert swing(uneven) > 4 * swing(even)


def test_it_can_be_stored_and_refuses_nonsense(tmp_path):
    mf.datasets.tree(n_cells=60).write_h5ad(tmp_path / "tree.h5ad")
    with pytest.raises(ValueError, match="at least 2"):
        mf.datasets.tree(n_types=1)
