"""What the samples of a sheet keep, and what is said of the rest."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mioflow_sc as mf
from deliveries import write_folder, write_h5, write_loom
from helpers import counts, real
from mioflow_sc.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def notes(adata):
    return " ".join(adata.uns["mioflow_reading"]["note"])


def test_shared_layers_raw_and_columns_are_kept(small, sheet):
    small.layers["counts"] = small.X.copy()
    small.X = np.log1p(small.X)
    small.raw = small
    small.uns["log1p"] = {"base": 2}
    small.obsm["X_umap"] = np.ones((12, 2))
    first = small[:6].copy()
    first.layers["spliced"] = first.X
    path = sheet(first, small[6:, ::-1], day=[1, 3])
    adata = mf.read(path)
    np.testing.assert_array_equal(adata.layers["counts"].toarray(), small.layers["counts"])
    np.testing.assert_array_equal(adata.raw.X.toarray(), small.X)
    assert adata.uns["log1p"] == {"base": 2}
    assert list(adata.obs["day_original"]) == list(small.obs["day"])
    assert all(name in notes(adata) for name in ("'spliced'", "obsm/X_umap", "day_original"))
    chosen = mf.read(path, layer="counts")
    np.testing.assert_array_equal(chosen.X.toarray(), small.layers["counts"])
    assert chosen.raw is None
    assert "log1p" not in chosen.uns


def test_counts_that_only_some_samples_have(small, sheet):
    first = small[:6].copy()
    first.layers["counts"] = first.X
    with pytest.warns(UserWarning, match="'counts' was left out"):
        mf.read(sheet(first, small[6:], dose=[0, 1]))


def test_samples_that_have_layers_and_no_x(small, sheet):
    export = ad.AnnData(
        obs=small.obs, var=small.var, layers={"data": small.X / 2, "counts": small.X}
    )
    np.testing.assert_array_equal(mf.read(sheet(export, dose=[0])).X.toarray(), small.X)
    export.layers["raw"] = export.layers.pop("counts")
    with pytest.raises(ValueError, match=r"no X.*layer="):
        mf.read(sheet(export, dose=[0]))
    assert mf.read(sheet(export, dose=[0]), layer="raw").X.sum() == small.X.sum()


def test_missing_genes_that_hold_many_counts_give_a_warning(small, sheet):
    with pytest.warns(UserWarning, match="are 0 there.*not measured"):
        adata = mf.read(sheet(small[:6], small[6:, :4], dose=[0, 1]))
    assert adata.n_vars == 6


def test_columns_get_one_type_and_can_be_saved(small, sheet, tmp_path):
    first = small[:6].copy()
    first.obs = first.obs.assign(donor=1, sorted=True)
    second = small[6:].copy()
    second.obs["donor"] = "x"
    adata = mf.read(sheet(first, second, dose=[0, 1]))
    assert list(adata.obs["donor"].cat.categories) == ["1", "x"]
    with ad.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(tmp_path / "joined.h5ad")
    assert notes(mf.read(tmp_path / "joined.h5ad")) == notes(adata)


def test_labels_that_differ_in_case(small, sheet):
    with pytest.warns(UserWarning, match="'control', 'Control'"):
        mf.read(sheet(small[:6], small[6:], condition=["control", "Control"]))


@pytest.mark.parametrize("other", ["filtered_feature_bc_matrix.h5", "raw_feature_bc_matrix", "."])
def test_one_run_under_two_paths(other, small, sheet, tmp_path):
    for kind in ("raw", "filtered"):
        write_folder(small, tmp_path / "run" / "outs" / f"{kind}_feature_bc_matrix")
    write_h5(small, tmp_path / "run" / "outs" / "filtered_feature_bc_matrix.h5")
    with pytest.raises(ValueError, match="which line 2 names too"):
        mf.read(sheet(path=["run", f"run/outs/{other}"], day=[0, 1]))


def test_annotated_samples_keep_a_type_with_little_rna(small, sheet):
    small.X[:9] *= 50
    with pytest.warns(UserWarning, match="a type with little RNA.*filter_cells=False"):
        assert mf.read(sheet(small, dose=[0])).n_obs == 9
    assert mf.read(sheet(small, dose=[0]), filter_cells=False).n_obs == 12
    small.obs["type"] = pd.Categorical(["T cell"] * 9 + ["neutrophil"] * 3)
    assert mf.read(sheet(small, dose=[0])).n_obs == 12


def test_a_raw_matrix_whose_droplets_hold_most_counts(sheet, tmp_path):
    rng = np.random.default_rng(0)
    sizes = np.r_[rng.lognormal(np.log(5000), 0.3, 40), rng.lognormal(np.log(150), 0.2, 2500)]
    raw = ad.AnnData(sparse.csr_matrix(rng.poisson(sizes[:, None] / 10, (len(sizes), 10))))
    write_folder(raw, tmp_path / "raw")
    assert mf.read(sheet(path=["raw"], day=[0])).n_obs == 40
    raw.obs["lane"] = np.resize(["L1", "L2"], raw.n_obs)
    with pytest.warns(UserWarning, match="filter_cells=False"):
        assert mf.read(sheet(raw, day=[0])).n_obs == 40
    assert mf.read(tmp_path / "raw", filter_cells=True).n_obs == 40
    with pytest.warns(UserWarning, match="empty droplets"):
        assert mf.read(tmp_path / "raw").n_obs == len(sizes)


def test_a_real_panel_with_skewed_totals_is_no_raw_matrix(sheet):
    adata = real("semrau2017")
    first = adata[adata.obs["time"] == 0]
    assert mf.read(sheet(first, dose=[0])).n_obs == first.n_obs


@pytest.mark.usefixtures("log")
def test_the_command_takes_the_options_and_the_report_shows_the_record(sheet, tmp_path):
    cells = counts()
    cells.layers["umi"] = cells.X.copy()
    cells.X = np.log1p(cells.X)
    path = sheet(cells[:60], cells[60:120], dose=[0, 1])
    options = ["--time-key", "day", "--layer", "umi", "--no-filter-cells", "--no-validate"]
    options += ["--normalize"]
    with warnings.catch_warnings(action="ignore"), pytest.raises(SystemExit, match="0"):
        main(["report", str(path), "-o", str(tmp_path / "page.html"), *options])
    assert "is now X" in (tmp_path / "page.html").read_text()


def test_a_fall_back_from_identifiers_to_names_is_recorded(small, sheet):
    first = small[:6].copy()
    first.var["gene_ids"] = [f"ENSG{i:011}" for i in range(first.n_vars)]
    second = small[6:, ::-1].copy()
    second.var = second.var[[]]
    adata = mf.read(sheet(first, second, dose=[0, 1]))
    assert "matched by name" in notes(adata)
    np.testing.assert_array_equal(adata.X.toarray(), small.X)


def test_repeated_symbols_in_loom_files_are_named(small, tmp_path):
    small.var = small.var[[]].set_axis([*"abcdea"])
    with warnings.catch_warnings(action="ignore"):
        write_loom(small, tmp_path / "1.loom")
        write_loom(small[:, ::-1], tmp_path / "2.loom")
    (tmp_path / "sheet.csv").write_text("path,dose\n1.loom,0\n2.loom,1\n")
    with pytest.warns(UserWarning, match="Several genes are named 'a'"):
        assert mf.read(tmp_path / "sheet.csv").var_names.is_unique
