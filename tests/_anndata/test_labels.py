"""Labels of types and conditions that are missing, changed or all but unused."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import mioflow_sc as mf
from helpers import (
    ROOT,
    contents,
    drifting,
    few_plans_and_paths,
    quick_fit,
    silence,
    trend,
    two_types,
)

R_NA = np.iinfo("int32").min


@pytest.mark.filterwarnings("ignore:.*count as unlabelled")
@pytest.mark.parametrize("missing", ["nan", "NaN", "NA", "<NA>", "None", "", b"NA", R_NA])
def test_a_missing_label_as_text_is_no_group(drift, missing):
    gaps = np.arange(drift.n_obs) % 7 == 0
    drift.obs["text"] = drift.obs["side"].astype(object).mask(gaps, missing)
    drift.obs["side"] = drift.obs["side"].mask(gaps)
    for verb in (
        lambda name: mf.tl.fates(drift, name, terminal=None) or drift.obsm["mioflow_fates"],
        lambda name: mf.get.group_flows(drift, name),
        lambda name: mf.get.gene_means(drift, "up", groupby=name),
    ):
        pd.testing.assert_frame_equal(verb("text"), verb("side"))


def test_a_type_that_is_really_called_na_is_pointed_out_and_can_be_named(drift):
    drift.obs["side"] = drift.obs["side"].cat.rename_categories({"left": "NA"})
    with pytest.warns(UserWarning, match="'NA' in .* count as unlabelled. If that is the name"):
        mf.tl.fates(drift, "side")
    mf.tl.fates(drift, "side", terminal=["NA", "right"])
    assert mf.tl.drivers(drift, "NA").index[0] == "lateral"


def test_colours_stay_with_their_groups_beside_a_missing_label(drift):
    drift.obs["side"] = pd.Categorical(drift.obs["side"], ["left", "nan", "right"])
    drift.uns["side_colors"] = ["red", "green", "blue"]
    lines = mf.pl.gene_trends(drift, "up", groupby="side", show=False).lines
    assert [line.get_color() for line in lines] == ["red", "blue"]


def test_missing_conditions_and_rates_are_refused_and_none_is_a_condition():
    adata = drifting()
    adata.obs["arm"] = adata.obs["side"].map({"left": "nan", "right": "drug"})
    with pytest.raises(ValueError, match="have no condition"):
        quick_fit(adata, condition_key="arm")
    adata.obs["rate"] = np.where(adata.obs["side"] == "left", R_NA, 1)
    with pytest.raises(ValueError, match="no finite number"):
        quick_fit(adata, growth="rate")
    for name in ("none", "None"):
        adata.obs["arm"] = adata.obs["side"].map({"left": name, "right": "drug"})
        table = mf.get.gene_trends(quick_fit(adata, condition_key="arm"), "up", groupby="arm")
        assert set(table["group"]) == {name, "drug"}


CHANGES = {
    "swapped": lambda side: side.map({"left": "right", "right": "left"}),
    "renamed": lambda side: side.map({"left": "L", "right": "R"}),
    "merged": lambda side: side.where(side == "left", "left"),
    "recomputed": lambda side: np.roll(side, 1),
}
READERS = [
    lambda adata: mf.tl.drivers(adata, "left"),
    lambda adata: mf.tl.perturb(adata, {"up": 1}),
    lambda adata: mf.pl.fates(adata, show=False),
]


@pytest.mark.parametrize("change", CHANGES)
def test_labels_that_changed_after_the_fates_are_named(everything, change):
    everything.obs["side"] = CHANGES[change](everything.obs["side"])
    before = contents(everything)
    for verb in READERS:
        with pytest.raises(ValueError, match=r"labels in adata.obs\['side'\] have changed"):
            verb(everything)
    assert contents(everything) == before


@pytest.mark.parametrize("change", ["swapped", "renamed", "merged"])
def test_older_fates_notice_it_too(change):
    adata = ad.read_h5ad(ROOT / "tests" / "data" / "format_1.h5ad")
    adata.obs["side"] = CHANGES[change](adata.obs["side"])
    with pytest.raises(ValueError, match="have changed"):
        mf.tl.drivers(adata, "left")


def test_another_order_or_type_of_the_same_labels_is_no_change(everything):
    expected = mf.tl.drivers(everything, "left", time=1)
    other = everything[:10:-1].copy()
    other.obs["side"] = other.obs["side"].astype(str)
    pd.testing.assert_frame_equal(mf.tl.drivers(other, "left", time=1), expected, rtol=1e-4)


@pytest.mark.parametrize("day", [-5, 0.5, 70])
@pytest.mark.parametrize("n_cells", [1, 2])
def test_a_time_point_of_stray_cells_bends_nothing(day, n_cells):
    adata = drifting()
    expected = trend(quick_fit(adata[:-n_cells].copy()), "up")
    adata.obs.iloc[-n_cells:, 0] = day
    with pytest.warns(UserWarning, match=f"Only {n_cells} cells were sampled at '{day}'"):
        quick_fit(adata)
    pd.testing.assert_series_equal(trend(adata, "up"), expected, atol=1e-3)
    with few_plans_and_paths():
        assert set(mf.tl.validate(adata)["time"]) == {1}


def test_a_stray_cell_founds_no_condition():
    adata = drifting()
    adata.obs["side"] = adata.obs["side"].astype(str).mask(adata.obs_names == "c100", "lfet")
    with pytest.warns(UserWarning, match="Only 1 cells of 'lfet'"):
        quick_fit(adata, condition_key="side")
    assert set(mf.get.gene_trends(adata, "up", groupby="side")["group"]) == {"left", "right"}


@pytest.mark.filterwarnings("ignore:Only")
@pytest.mark.parametrize("sizes", [(2, 100), (2, 4, 8)])
def test_thin_time_points_stay_if_they_are_needed_or_all_are_thin(sizes):
    adata = drifting(days=range(len(sizes)), n=np.array(sizes))
    assert quick_fit(adata).obs["mioflow_time"].notna().all()


def test_a_prediction_beyond_a_missed_type_names_it():
    adata = quick_fit(two_types(((80, 80), (80, 80), (80, 0))))
    with silence():
        mf.tl.predict(adata, 2, cells={"type": "slow"})
        mf.tl.predict(adata, 4, cells={"type": "fast"})
    with pytest.warns(UserWarning, match="'slow' .* last seen at '2'"):
        mf.tl.predict(adata, 4, cells={"type": "slow"})
    mf.tl.fates(adata, "type")
    with pytest.warns(UserWarning, match="'slow' .* last seen at '2'"):
        mf.tl.predict(adata, 4)
