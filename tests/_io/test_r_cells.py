"""Seurat and SingleCellExperiment objects as analyses leave them."""

import gzip

import numpy as np
import pytest

import mioflow_sc as mf
from helpers import shared
from mioflow_sc._anndata.expression import Expression
from mioflow_sc.cli import main
from r_files import R, assay, experiment, frame, seurat, write_rds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    return lambda item, **options: mf.read(write_rds(item, tmp_path / "cells.rds"), **options)


def notes(adata):
    return " ".join(adata.uns["mioflow_reading"]["note"])


def test_genes_that_switch_are_kept_with_zeros(read, small):
    small.X[:6, 1] = small.X[6:, 4] = 0
    small.X[:, 0] += 200
    layers = assay(counts_0=small[:6, [0, 2, 3, 4, 5]], counts_2=small[6:, [0, 1, 2, 3, 5]])
    adata = read(seurat({"RNA": layers}, frame(small.obs)))
    np.testing.assert_array_equal(adata[:, small.var_names].X.toarray(), small.X)
    assert "2 genes are missing from some samples" in notes(adata)


def test_the_table_of_cells_is_matched_by_name_and_else_by_position(read, small):
    assays = {"RNA": assay(counts=small)}
    for table in (small.obs[::-1], small.obs[::-1].reset_index(names="barcode")):
        adata = read(seurat(assays, frame(table)))[small.obs_names]
        assert list(adata.obs["day"]) == list(small.obs["day"])
        np.testing.assert_array_equal(adata.X.toarray(), small.X)
    numbered = small.obs.reset_index(drop=True)
    with pytest.warns(UserWarning, match="matched by position"):
        assert list(read(seurat(assays, frame(numbered))).obs_names) == list(small.obs_names)
    with pytest.raises(ValueError, match="11 rows for 12 cells"):
        read(seurat(assays, frame(numbered[1:])))


def test_the_counts_are_found_in_any_assay(read, small):
    logged = small.copy()
    logged.X = np.log1p(small.X)
    assays = {
        "ADT": assay(counts=small[:, :2]),
        "originalexp": assay(counts=small, data=logged),
        "SCT": assay(counts=small[:, :3]),
        "integrated": assay(data=logged[:, :4]),
    }
    whole = seurat(assays, frame(small.obs))
    adata = read(whole)
    np.testing.assert_array_equal(adata.X.toarray(), small.X)
    assert "'ADT', 'SCT', 'integrated'" in notes(adata)
    assert read(whole, assay="ADT").n_vars == 2
    np.testing.assert_array_equal(read(whole, layer="data").X.toarray(), logged.X)
    with pytest.raises(ValueError, match=r"no assay 'adt'. Did you mean 'ADT'"):
        read(whole, assay="adt")
    with pytest.raises(ValueError, match=r"no layer 'raw'.*'counts', 'data'"):
        read(whole, layer="raw")
    with pytest.warns(UserWarning, match="'integrated' holds corrected values"):
        read(seurat({"integrated": assays["integrated"]}, frame(small.obs)))


def test_a_small_assay_of_counts_is_not_taken_for_the_rna(read, small):
    tags = assay(counts=small[:, :2])
    assert read(seurat({"AUC": tags, "RNA": assay(data=small)}, frame(small.obs))).n_vars == 6
    with pytest.warns(UserWarning, match="'SCT' holds corrected values"):
        read(seurat({"CMO": tags, "SCT": assay(counts=small)}, frame(small.obs)))


def test_counts_in_some_layers_only(read, small):
    merged = assay(counts=small[:7], counts_2=small[6:])
    assert read(seurat({"RNA": merged}, frame(small.obs))).n_obs == 12
    partial = assay(counts_1=small[:6], data_1=small[:6], data_2=small[6:])
    with pytest.warns(UserWarning, match="6 of 12 cells were left out"):
        assert read(seurat({"RNA": partial}, frame(small.obs))).n_obs == 6


def test_date_times_are_dates_and_lists_are_named(read, small):
    seconds = R(1.7e9 + 86_400 * small.obs["day"], {"class": ["POSIXct", "POSIXt"]})
    table = frame(small.obs, harvest=seconds, receptors=tuple([["a"]] * 12))
    adata = read(seurat({"RNA": assay(counts=small)}, table))
    assert list(mf.pp.parse_time(adata, "harvest")) == list(small.obs["day"])
    assert "'receptors'" in notes(adata)


def test_antibodies_that_dropletutils_marks_are_no_rna(read, small):
    small.var["Type"] = ["Gene Expression"] * 4 + ["Antibody Capture"] * 2
    assert list(Expression.from_adata(read(experiment(small))).rna) == [0, 1, 2, 3]


def test_what_rdata_cannot_parse_is_not_called_damaged(read, small):
    with pytest.raises(ValueError, match=r"rdata cannot parse.*write10xCounts") as refusal:
        read(seurat({"RNA": assay(counts=small)}, frame(small.obs), misc={"index": b"\x01\x02"}))
    assert "damaged" not in str(refusal.value).partition(" of R:")[2]


def test_a_file_that_was_gzipped_again(small, tmp_path):
    content = write_rds(experiment(small), tmp_path / "cells.rds").read_bytes()
    (tmp_path / "cells.rds.gz").write_bytes(gzip.compress(content))
    np.testing.assert_array_equal(mf.read(tmp_path / "cells.rds.gz").X.toarray(), small.X)


def test_objects_that_seurat_wrote():
    folder = shared("cases", "seurat")
    assert mf.read(folder / "integrated.rds").n_vars == 4
    assert set(mf.pp.parse_time(mf.read(folder / "posixct.rds"), "harvest")) == {0, 2}
    with pytest.warns(UserWarning, match="by position"):
        assert mf.read(folder / "no_row_names.rds").n_obs == 12


def test_info_shows_the_record(small, tmp_path, capsys):
    assays = {"RNA": assay(counts=small), "ADT": assay(counts=small[:, :2])}
    path = write_rds(seurat(assays, frame(small.obs)), tmp_path / "cells.rds")
    with pytest.raises(SystemExit, match="0"):
        main(["info", str(path)])
    assert "Assays that were left out: 'ADT'" in capsys.readouterr().out
