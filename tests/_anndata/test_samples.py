"""Faults of single samples, and of the labels that name them."""

import re
import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import mioflow_sc as mf
from helpers import drifting, quick_fit, real, silence
from mioflow_sc._anndata import tiles
from mioflow_sc._anndata.expression import Expression
from mioflow_sc._anndata.samples import check_samples
from mioflow_sc._store.format import Request
from mioflow_sc._utils.files import table_text

LOST = [f"sim_constant_0{i}" for i in range(5)]


def counts(n_cells=600, **options):
    source = mf.datasets.simulated(n_cells=n_cells, **options)
    return ad.AnnData(source.X.toarray().astype("f4"), source.obs, source.var[[]])


def logged(values, total=1e3, base=np.e):
    return np.log1p(total * values / values.sum(axis=1, keepdims=True)) / np.log(base)


def thinned(values, share=0.2):
    return np.random.default_rng(0).binomial(values.astype(int), share).astype("f4")


def scaled(values):
    return (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-9)


def scaled_logs(values):
    return scaled(logged(values))


def less_ambient(values):
    return thinned(values, 0.2) * 0.87


def sparse_less_ambient(values):
    return thinned(values, 0.05) * np.random.default_rng(0).uniform(0.7, 1, values.shape)


def residuals(values):
    expected = np.outer(values.sum(axis=1), values.sum(axis=0)) / values.sum() + 1e-9
    return (values - expected) / np.sqrt(expected + expected**2 / 100)


def without_genes(values):
    return values * ~counts(6).var_names.isin(LOST)


def processed_by_day(early, late):
    """Treat each day by itself: those up to 3.5 in one way, and the two others in another."""
    adata = counts()
    for day, rows in adata.obs.groupby("day").indices.items():
        adata.X[rows] = (late if day > 4 else early)(adata.X[rows])
    return adata


def same(values):
    return values


def faults_of(adata, time_key="day", **options):
    samples = Request(time_key, **options).read_design(adata, None).samples
    return check_samples(Expression.from_adata(adata), samples).faults


LATE = "the samples of time '5', '7'"
FAULTS = {
    "totals": (logged, lambda x: logged(x, 1e4), f"base e, total 10,000 in {LATE}"),
    "bases": (logged, lambda x: logged(x, base=2), f"base 2, total 1,000 in {LATE}"),
    "totals, and then some genes": (
        lambda x: logged(x) * (np.arange(200) % 2),
        lambda x: logged(x, 1e4) * (np.arange(200) % 2),
        f"times as high in {LATE}",
    ),
    "counts and logs": (same, logged, f"logarithms in {LATE}"),
    "logs and scaled": (logged, scaled_logs, f"scaled values in {LATE}"),
    "scaled": (scaled_logs, scaled_logs, "by itself"),
    "residuals": (residuals, residuals, "by itself"),
    "ambient": (less_ambient, less_ambient, "guess is doubtful"),
    "ambient, sparse": (sparse_less_ambient, sparse_less_ambient, "guess is doubtful"),
    "outer join": (same, without_genes, f"5 genes are 0 in every cell of {LATE}.*{LOST[0]}"),
    "outer join of logs": (logged, lambda x: without_genes(logged(x)), "5 genes are 0"),
    "shallow": (same, thinned, f"depth of {LATE}"),
    "shallow logs": (logged, lambda x: logged(thinned(x)), f"depth of {LATE}"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_named_and_no_other(name):
    early, late, message = FAULTS[name]
    (fault,) = faults_of(processed_by_day(early, late))
    assert re.search(message, fault.message)


@pytest.mark.parametrize(
    "name",
    [
        "chu2016",
        "kouno2013",
        "packer2019",
        "semrau2017",
        "termeg2025",
        "treutlein2014",
        "worm_ciliated",
        "sim",
        "tree",
    ],
)
def test_clean_studies_have_none_as_counts_logs_or_scaled(name):
    adata = {"sim": counts, "tree": mf.datasets.tree}.get(name, lambda: real(name))()
    time_key = "day" if name in ("sim", "tree") else "time"
    assert not faults_of(adata, time_key)
    if Expression.from_adata(adata).is_unlogged:
        adata.X = sparse.csr_matrix(adata.X, dtype="f4")
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        assert not faults_of(adata, time_key)
    adata.X = scaled(tiles.dense(adata.X))
    assert not faults_of(adata, time_key)


def test_the_table_and_its_picture_on_disk(tmp_path, monkeypatch):
    adata = counts()
    adata.obs["dish"] = np.resize([*"ab"], 600)
    low = ((adata.obs["day"] == 2) & (adata.obs["dish"] == "b")).to_numpy()
    adata.X[low] = thinned(adata.X[low])
    adata.write_h5ad(tmp_path / "cells.h5ad")
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 20_000)
    with pytest.warns(UserWarning, match="depth of the samples '2, b'"):
        backed = quick_fit(ad.read_h5ad(tmp_path / "cells.h5ad", "r"), replicate_key="dish")
    table = mf.get.samples(backed)
    totals = adata.obs.assign(total=adata.X.sum(axis=1)).groupby(["day", "dish"], observed=True)
    np.testing.assert_allclose(table["median_total"], totals["total"].median())
    assert list(table["n_cells"]) == list(totals.size())
    assert table.query("warning != ''")[["time", "replicate"]].to_numpy().tolist() == [[2, "b"]]
    marked = mf.pl.samples(table, show=False)[1].collections[1].get_offsets()
    assert marked[:, 1].tolist() == [table["median_total"].min()]


def test_genes_of_an_outer_join_are_doubted():
    with pytest.warns(UserWarning, match="outer join"):
        adata = quick_fit(processed_by_day(same, without_genes))
    with pytest.warns(UserWarning, match=f"{LOST[0]}.*not measured"):
        quality = mf.get.gene_fit(adata, [LOST[0], "sim_pulse_01"])
    assert quality["doubt"].tolist() == ["not measured in some samples", ""]
    with pytest.warns(UserWarning, match=f"{LOST[4]}.*not measured|Without replicates") as caught:
        mf.tl.dynamic_genes(adata)
    assert len(caught) == 2


def test_a_query_that_was_scaled_by_itself():
    adata = counts()
    adata.X = scaled(logged(adata.X))
    query = adata[adata.obs["day"] == 7].copy()
    with silence():
        mf.tl.ingest(query, quick_fit(adata), use_times=False)
    query.X = scaled(query.X)
    with pytest.warns(UserWarning, match="scaled by itself|unlike") as caught:
        mf.tl.ingest(query, adata, use_times=False)
    assert "scaled by itself" in str(caught[0].message)


@pytest.mark.parametrize("column", ["dish", "arm"])
def test_cells_that_a_demultiplexer_did_not_call_sit_out(column):
    adata = drifting()
    adata.obs["dish"] = np.resize([*"xy"], 240)
    adata.obs["arm"] = np.repeat([*"abababab"], 30)
    calls = ["Doublet", "Negative", "x_y" if column == "dish" else "unassigned"]
    adata.obs.loc[adata.obs_names[::20], column] = calls * 4
    with pytest.warns(UserWarning, match=f"12 cells have 'Doublet'.*{column}"):
        quick_fit(adata, replicate_key="dish", condition_key="arm")
    assert adata.obs["mioflow_time"].isna().to_numpy().nonzero()[0].tolist() == [*range(0, 240, 20)]
    design = mf.get.design(adata)
    assert {*design["replicate"], *design["condition"]} == {*"xyab"}


def test_a_negative_control_is_a_condition():
    adata = drifting()
    adata.obs["arm"] = np.resize(["Negative", "a", "b", "a+b"], 240)
    with silence():
        quick_fit(adata, condition_key="arm")


def test_a_handful_of_cells_is_no_second_replicate():
    adata = drifting(n=200)
    adata.obs["arm"] = adata.obs["dish"] = np.resize([*"ab"], 600)
    adata.obs.loc[adata.obs_names[::51], "dish"] += " again"
    with pytest.warns(UserWarning, match="'a' is one batch"):
        tested = mf.tl.compare(
            quick_fit(adata, condition_key="arm", replicate_key="dish"), "arm", "a", "b"
        )
    assert tested["pvalue"].isna().all()


def test_clones_that_are_numbered_anew_in_each_sample():
    adata = counts(900, n_clones=30)
    with silence():
        quick_fit(adata, clone_key="clone")
    for column, unit in (("day", "time"), ("dish", "replicate")):
        adata.obs["dish"] = np.resize([*"ab"], 900)
        rng = np.random.default_rng(0)
        codes = pd.Series(adata.obs["clone"].cat.codes).groupby(adata.obs[column])
        adata.obs["id"] = codes.transform(lambda clones, rng=rng: rng.permutation(30)[clones] + 1)
        with pytest.warns(UserWarning, match=f"numbered anew for each {unit}"):
            quick_fit(adata, clone_key="id", replicate_key="dish")


def test_no_clone_as_a_word_or_a_number():
    adata = counts(n_clones=30)
    none = np.arange(600) % 4 == 0
    adata.obs["id"] = adata.obs["clone"].astype(str).mask(none, "No_barcode")
    assert (quick_fit(adata, clone_key="id").obs["mioflow_clone"].isna() == none).all()
    adata.obs["id"] = adata.obs["clone"].cat.codes.add(1).mask(none, 0)
    with pytest.warns(UserWarning, match="25% .* have '0'"):
        quick_fit(adata, clone_key="id")


def times(labels, name="stage", **more):
    obs = pd.DataFrame({name: labels, **more}).rename(index=str)
    return mf.pp.parse_time(ad.AnnData(obs=obs), name).tolist()


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["10th week post-fertilization stage", "9th week post-fertilization stage"], [10, 9]),
        (["Carnegie stage 12", "Carnegie stage 9"], [12, 9]),
        (["2-year-old human stage", "6-month-old human stage"], [24, 6]),
        (["embryonic day 12.5", "embryonic day 9"], [12.5, 9]),
        (np.float32([1.1, 2.7]), [1.1, 2.7]),
    ],
)
def test_stages_in_words(labels, expected):
    assert times(labels) == expected


def test_labels_that_are_no_times():
    terms = ["HsapDv:0000020", "HsapDv:0000047"]
    with pytest.raises(ValueError, match=r"ontology.*in words, 'stage'"):
        times(terms, "stage_ontology_term_id", stage=["a", "b"])
    with pytest.raises(ValueError, match="Cannot order"):
        times(["2 days before birth", "9 days before birth"])
    with pytest.raises(ValueError, match="'week 9 rep 1': 0, 'week 10 rep 1': 1"):
        times(["week 10 rep 1", "week 9 rep 1"])


def test_single_precision_times_and_groups_that_are_floats():
    adata = drifting(days=(0, 1.1, 2.7))
    adata.obs["day"] = adata.obs["day"].astype("f4")
    adata.obs["cluster"] = np.where(adata.obs["side"] == "left", 10.0, 2.0)
    assert list(mf.get.design(quick_fit(adata))["label"]) == ["0", "1.1", "2.7"]
    assert set(mf.get.gene_trends(adata, "up", groupby="cluster", groups=10)["group"]) == {"10.0"}
    mf.tl.trace(adata, {"cluster": "10", "day": 1.1})


@pytest.mark.parametrize("store", ["h5ad", "zarr"])
def test_any_name_of_a_type_survives_saving(store, tmp_path):
    names = [".", "..", "_index", "CD4\\CD8", "CD4", "zarr.json", ".zattrs", "é" * 200]
    adata = drifting(days=(0, 1))
    adata.obs["type"] = np.resize(names, 160)
    mf.tl.fates(quick_fit(adata), "type", terminal=names)
    path = tmp_path / f"cells.{store}"
    getattr(adata, f"write_{store}")(path)
    again = mf.read(path)
    np.testing.assert_array_equal(again.obsm["mioflow_fates"], adata.obsm["mioflow_fates"])
    assert mf.get.design(again).attrs["end_states"] == names


def test_a_carriage_return_cannot_start_a_row():
    text = table_text(pd.DataFrame({"name": ["a\r=1+1", 'b"\r\n'], "x": [1, 2]}))
    assert text == 'name,x\n"a\r=1+1",1\n"b""\r\n",2\n'


def normalised(adata):
    sc.pp.normalize_total(adata)
    return adata


def deeper(adata):
    adata.X[(adata.obs["day"] > 4).to_numpy()] *= 3
    return adata


@pytest.mark.parametrize("change", [normalised, deeper, lambda a: normalised(a)[:, 20:].copy()])
def test_counts_that_change_after_the_fit_are_not_divided_twice(change):
    adata = counts()
    adata.X[(adata.obs["day"] > 3).to_numpy()] *= 2
    with silence():
        before = mf.get.gene_trends(quick_fit(adata), "sim_constant_04")["mean"]
    with pytest.warns(UserWarning, match="has changed since the fit"):
        after = mf.get.gene_trends(change(adata), "sim_constant_04")["mean"]
    assert np.ptp(after) < np.ptp(before) + 0.15


@pytest.mark.parametrize("n", [80, 1300])
def test_the_order_of_cells_whose_coordinates_tie_does_not_matter(n):
    adata = drifting(days=(0, 1), n=n)
    ties = np.random.default_rng(0).integers(0, 2, (2 * n, 3)) / 10
    adata.obsm["X_pca"] = np.c_[ties, adata.obsm["X_pca"].round(1)].astype("f4")
    adata.obsm["X_pca"][1:20:2] = adata.obsm["X_pca"][:20:2]
    other = adata[np.random.default_rng(0).permutation(2 * n)].copy()
    mf.tl.fates(quick_fit(adata), "side")
    mf.tl.fates(quick_fit(other), "side")
    fates = adata.obsm["mioflow_fates"]
    np.testing.assert_allclose(other.obsm["mioflow_fates"].loc[fates.index], fates, atol=1e-3)


def test_each_fit_has_its_own_trace_and_validate_takes_chance():
    adata = quick_fit(drifting(), key_added="other")
    mf.tl.trace(adata, {"day": 1}, key="other")
    assert adata.obs["mioflow_trace"].equals(adata.obs["other_trace"])
    mf.tl.trace(quick_fit(adata), {"side": "left"})
    first = adata.obs["mioflow_trace"].copy()
    mf.tl.trace(adata, {"day": 1}, key="other")
    assert adata.obs["mioflow_trace"].equals(first)
    assert not adata.obs["other_trace"].equals(first)
    assert mf.pl.trace(adata, key="other", show=False).get_title() == "other_trace"
    with warnings.catch_warnings(action="ignore"):
        mf.tl.validate(adata, key="other", chance=2)
    assert '"chance": 2' in adata.uns["other_validation"]["options"]
