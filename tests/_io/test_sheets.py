import json
from pathlib import Path

import anndata as ad
import numpy as np
import pytest
from scipy import sparse

import mioflow_sc as mf
from deliveries import write_folder, write_h5
from helpers import contents, counts, quick_fit

CLEAN = "path,day,dose\nrun/0,0,0\nrun/1.h5,1,0.5\nrun/2 é,2,0.5\n"


@pytest.fixture
def cells(tmp_path, monkeypatch):
    """Three samples beside the place of the sheet, which is not the working folder."""
    monkeypatch.chdir(tmp_path)
    adata = counts()
    write_folder(adata[:60], Path("core/run/0"))
    write_h5(adata[60:120], Path("core/run/1.h5"))
    write_folder(adata[120:, ::-1], Path("core/run/2 é"), old=True)
    return adata


def read(text, encoding="utf-8"):
    Path("core/samples.csv").write_bytes(text.encode(encoding))
    return mf.read("core/samples.csv")


def test_a_sheet_gives_the_same_cells_and_trends(cells, tmp_path):
    adata = read(CLEAN)
    np.testing.assert_array_equal(adata.X.toarray(), cells.X)
    assert list(adata.var_names) == list(cells.var_names)
    assert adata.obs[["day", "dose"]].drop_duplicates().to_numpy().tolist() == [
        [0, 0],
        [1, 0.5],
        [2, 0.5],
    ]
    ours, theirs = (mf.get.gene_trends(quick_fit(a, normalize=True), "g0") for a in (adata, cells))
    np.testing.assert_allclose(ours["mean"], theirs["mean"], atol=0.02)
    adata.write_h5ad(tmp_path / "joined.h5ad")
    assert (
        list(ad.read_h5ad(tmp_path / "joined.h5ad").uns["sample_sheet"]["samples"]["kept"])
        == [60] * 3
    )


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN.replace(",", ";").replace("0.5", "0,5"), "utf-8-sig"),
        ("The path to glory,,\n,,\n" + CLEAN + ",,\n", "utf-8"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        (CLEAN.replace("\n", "\r\n").replace("/", "\\").replace(",", "\t"), "utf-16"),
        (CLEAN.replace("path", "Path").replace(",", " , "), "utf-8"),
    ],
)
def test_a_sheet_as_people_save_it(text, encoding, cells):
    clean = contents(read(CLEAN))
    found = contents(read(text, encoding))
    assert (found["X"], found["obs"], found["var"]) == (clean["X"], clean["obs"], clean["var"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run/3,3,0", "line 5 names 'run/3', and there is no"),
        ("./run/../run/0/,3,0", "line 5 .* which line 2 names too"),
        (",3,0", "line 5 has no path"),
        ("run/0,3", "line 5 has 2 fields"),
        ("run,3,0", "in line 5: .* Cell Ranger"),
        ("samples.csv,3,0", "in line 5: .* is no output of Cell Ranger"),
    ],
)
def test_a_wrong_line_is_named(line, message, cells):
    with pytest.raises(ValueError, match=f"as a sample sheet: {message}"):
        read(CLEAN + line)


def test_samples_of_different_references_are_cut_to_their_common_genes(cells):
    """Genes without any counts show that a sample still lists its whole reference."""
    fewer = cells[:60, 10:].copy()
    fewer.X[:, -5:] = 0
    fewer.var["gene_ids"] = "ID_" + fewer.var_names
    fewer.var_names = "new_" + fewer.var_names
    write_folder(fewer, Path("core/run/3"))
    with pytest.warns(UserWarning, match="share 20 genes.*'run/3' has the fewest"):
        adata = read(CLEAN + "run/3,3,0")
    np.testing.assert_array_equal(adata.X.toarray(), np.r_[cells.X[:, 10:], fewer.X])
    fewer.var["gene_ids"] = fewer.var_names
    write_folder(fewer, Path("core/run/3"))
    with pytest.raises(ValueError, match="'run/3' shares no genes"):
        read(CLEAN + "run/3,3,0")


def test_empty_droplets_and_dying_cells_are_dropped(cells):
    rng = np.random.default_rng(0)
    good = cells.X[60:120]
    dying = good[:5] + np.eye(30, dtype=int)[0] * good[:5].sum(axis=1, keepdims=True)
    raw = ad.AnnData(sparse.csr_matrix(np.r_[good, dying, rng.poisson(0.1, (1000, 30))]))
    raw.var_names = ["mt-Co1", *cells.var_names[1:]]
    write_folder(raw, Path("core/raw"))
    adata = read("path,day\nraw,1")
    np.testing.assert_array_equal(adata.X.toarray(), good)
    record = adata.uns["sample_sheet"]
    assert record["samples"].iloc[0].tolist() == ["raw", "raw", 1065, 1000, 5, 60]
    assert list(json.loads(record["rules"])) == list(record["samples"])[3:5]


def test_a_table_of_cells_with_a_column_of_paths_is_no_sheet(cells):
    with pytest.raises(ValueError, match="no sample sheet"):
        read("path,day,x\n" + "".join(f"images/{i}.tif,{i % 3},1.5\n" for i in range(60)))
