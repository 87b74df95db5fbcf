import numpy as np
import pytest

import mioflow_sc as mf
from helpers import QUICK, drifting, moved, quick_fit


def experiment(first_label):
    """The treatment raises 'lateral' by 1 a day, and changes nothing else."""
    adata = drifting(n=160)
    arm = np.where(np.arange(adata.n_obs) % 2, "treated", "control").astype(object)
    effect = (arm == "treated") * adata.obs["day"].to_numpy()
    adata.obsm["X_pca"][:, 1] += effect
    adata.X[:, 2] += effect
    if first_label != "own":
        arm[adata.obs["day"] == 0] = first_label
    adata.obs["arm"] = arm
    return quick_fit(adata, condition_key="arm", training=mf.Training(warm_start_steps=300))


@pytest.mark.parametrize("first_label", ["own", "control", "untreated", None])
def test_trends_differ_only_in_the_genes_that_do(first_label):
    table = mf.get.gene_trends(experiment(first_label), ["up", "lateral"], groupby="arm")
    means = table.pivot(index=["gene", "time"], columns="group", values="mean")
    gaps = means["treated"] - means["control"]
    assert list(means) == ["control", "treated"]
    np.testing.assert_allclose(gaps["lateral"], gaps["lateral"].index, atol=0.3)
    np.testing.assert_allclose(gaps["up"], 0, atol=0.5)


def test_shared_cells_serve_each_condition():
    adata = experiment("untreated")
    for condition, height in (("control", 0), ("treated", 3)):
        end = moved(adata, 0, 3, condition=condition).mean(axis=0)
        np.testing.assert_allclose(end, [3, height, 0], atol=0.2)
    with pytest.warns(UserWarning, match="condition="):
        moved(adata, 0, 3)
    with pytest.raises(ValueError, match="Did you mean 'treated'"):
        moved(adata, 0, 3, condition="treatd")
    adata.obs["end"] = adata.obs["arm"].where(adata.obs["day"] == 3)
    mf.tl.fates(adata, "end")
    chances = adata.obsm["mioflow_fates"]["treated"].groupby(adata.obs["arm"]).mean()
    np.testing.assert_allclose(chances[["control", "untreated", "treated"]], [0, 0.5, 1], atol=0.01)
    scores = mf.tl.validate(adata, "day", condition_key="arm", **QUICK)
    assert set(scores["condition"]) == {"control", "treated"}


def test_later_cells_need_a_condition():
    adata = drifting()
    adata.obs.loc["c100", "side"] = np.nan
    with pytest.raises(ValueError, match="1 cells after the first time point have no condition"):
        quick_fit(adata, condition_key="side")
