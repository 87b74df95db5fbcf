import numpy as np
import pandas as pd
import pytest
from scipy import stats

import arms
import conditions
import mioflow_sc as mf
from helpers import quick_fit

SIDES = ("treated", "control")


def _typed():
    adata = arms.typed("paired", 3, 0, fold=3, n_cells=100)
    adata.obsm["X_pca"] = adata.X.copy()
    return quick_fit(adata, condition_key="arm", replicate_key="replicate", normalize=False)


@pytest.fixture
def typed(once):
    return once(_typed)


def test_shares_are_those_of_the_cells_and_add_up_with_the_unlabelled(typed):
    typed.obs["cell_type"] = typed.obs["cell_type"].where(typed.obs["cell_type"] != "t1")
    table = mf.get.abundance(typed, "cell_type", groupby="arm")
    labels = typed.obs["cell_type"].fillna("unlabelled")
    expected = pd.crosstab([typed.obs["arm"], typed.obs["day"]], labels, normalize="index")
    found = table.pivot(index=["group", "time"], columns="cluster", values="share")
    np.testing.assert_allclose(found, expected[found.columns], atol=1e-12)
    assert table["share"].between(table["ci_lower"], table["ci_upper"]).all()
    assert table["n_cells"].sum() == typed.n_obs


def test_without_replicates_the_interval_is_wilsons(drift):
    table = mf.get.abundance(drift, "side")
    assert table.attrs["replication"] == "cell"
    for row in table.itertuples():
        expected = stats.binomtest(row.n_cells, 200).proportion_ci(method="wilson")
        assert (row.ci_lower, row.ci_upper) == pytest.approx(tuple(expected), abs=1e-3)


def test_a_type_that_doubles_is_found_and_the_others_are_left_alone():
    found = pd.DataFrame(conditions.abundance(("paired", 3), range(8))).mean()
    assert found["called, none changes"] <= 0.07
    assert found["others called, one doubles"] <= 0.07
    assert found["found after adjusting"] >= 0.8
    assert found["cover of shares"] >= 0.93


def test_the_effect_is_the_fold_change_against_the_other_types(typed):
    table = mf.tl.compare_abundance(typed, "cell_type", *SIDES)
    assert table.index[0] == "t0"
    odds = [share / (1 - share) for share in table.loc["t0", ["group", "reference"]]]
    assert table["effect"].iloc[0] == pytest.approx(np.log2(odds[0] / odds[1]), abs=0.2)
    assert "t0" not in table.attrs["unchanged"]
    swapped = mf.tl.compare_abundance(typed, "cell_type", *SIDES[::-1])
    np.testing.assert_allclose(swapped["effect"][table.index], -table["effect"], atol=1e-6)


def test_the_plots_hold_the_numbers(typed):
    table = mf.get.abundance(typed, "cell_type", groupby="arm").query("cluster == 't0'")
    panel = mf.pl.abundance(typed, "cell_type", groupby="arm", clusters="t0", show=False)
    for drawn in panel.get_lines():
        own = table[table["group"] == drawn.get_label()]
        np.testing.assert_allclose(drawn.get_xydata(), own[["time", "share"]])
    assert len(panel.get_lines()) == 2
    tested = mf.tl.compare_abundance(typed, "cell_type", *SIDES)
    points = mf.pl.compare_abundance(tested, show=False).collections[-1].get_offsets()
    np.testing.assert_allclose(points[:, 0], tested["effect"])


def test_columns_that_are_no_types_are_refused(typed, drift):
    typed.obs = typed.obs.assign(one="cell", barcode=typed.obs_names)
    with pytest.raises(ValueError, match="have one label"):
        mf.tl.compare_abundance(typed, "one", *SIDES)
    with pytest.raises(ValueError, match="nearly one for each cell"):
        mf.get.abundance(typed, "barcode")
    with pytest.raises(ValueError, match="no conditions"):
        mf.tl.compare_abundance(drift, "side", *SIDES)
