import numpy as np
import pytest

import mioflow_sc as mf
from helpers import QUICK, drifting, moved, quick_fit, silence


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


@pytest.mark.parametrize("anchored", [True, False])
def test_a_short_condition_ends_at_its_last_sample_and_is_named(anchored):
    adata = drifting(days=range(4))
    adata = adata[(adata.obs["side"] == "left") | (adata.obs["day"] < 2)].copy()
    quick_fit(adata, condition_key="side", dynamics=mf.Dynamics(hidden=(16,), anchored=anchored))
    ends = {"left": 3, "right": 1}
    trends = mf.get.gene_trends(adata, "up", groupby="side")
    assert trends.groupby("group")["time"].max().to_dict() == ends
    paths = mf.get.trajectories(adata).query("weight > 0")
    assert paths.groupby("condition", observed=True)["time"].max().to_dict() == ends
    assert mf.get.gene_fit(adata, "up").notna().all(axis=None)
    with silence():
        mf.tl.predict(adata, 1, cells={"side": "right"})
        mf.tl.predict(adata, 3, cells={"side": "left"})
    for verb in (
        lambda: mf.tl.predict(adata, 3),
        lambda: mf.tl.predict(adata[:5], 2, condition="right"),
        lambda: mf.tl.trajectories(adata, cells={"side": "right"}),
        lambda: mf.tl.trace(adata, {"side": "right"}),
        lambda: mf.tl.fates(adata, "side"),
    ):
        with pytest.warns(UserWarning, match="'right' was last sampled at '1'"):
            verb()
