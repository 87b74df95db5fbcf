"""The files in `files` hold one simulation, as Seurat, Bioconductor, mudata and loompy wrote it."""

import gzip
import shutil
from pathlib import Path
from types import SimpleNamespace

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import mioflow_sc as mf
from deliveries import write_folder, write_h5
from helpers import quick_fit, shared
from mioflow_sc._anndata.tiles import dense
from mioflow_sc._io import r_objects
from mioflow_sc._utils import messages
from mioflow_sc.cli import main

FILES = Path(__file__).with_name("files")
WHOLE = ["seurat4.rds", "seurat5.rds", "sce.rds", "sce_dense.rds", "cells.h5mu", "cells.loom"]


@pytest.fixture
def cells():
    return ad.read_h5ad(FILES / "cells.h5ad")


def trends(adata):
    return mf.get.gene_trends(quick_fit(adata, normalize=True), ["g0", "g1"])["mean"]


@pytest.mark.parametrize("name", WHOLE)
def test_each_format_gives_the_same_cells_and_trends(name, cells, tmp_path):
    """The Seurat objects have another default assay, and a function that stops if it is run."""
    shutil.copy(FILES / name, path := tmp_path / "no suffix")
    adata = mf.read(path)
    np.testing.assert_array_equal(dense(adata[cells.obs_names, cells.var_names].X), dense(cells.X))
    obs = adata.obs.loc[cells.obs_names]
    assert (
        obs[["day", "dish"]].to_numpy().tolist() == cells.obs[["day", "dish"]].to_numpy().tolist()
    )
    assert ((obs["type"] == "später") == (cells.obs["day"] > 0)).all()
    if name.startswith(("seurat", "sce.")):
        np.testing.assert_array_equal(adata.obsm["X_umap"].T.ravel(), np.arange(1, 241) / 2)
        assert obs["type"].isna().sum() == 40
    np.testing.assert_allclose(trends(adata), trends(cells), atol=0.02)
    with ad.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(tmp_path / "saved.h5ad")


def test_a_real_experiment_in_a_workspace():
    adata = mf.read(shared("data", "downloads", "termeg2025", "sce.rda"))
    known = ad.read_h5ad(shared("data", "termeg2025.h5ad"))
    np.testing.assert_array_equal(adata.X, dense(known.X))
    assert list(adata.obs["replicate"]) == list(known.obs["line"])


@pytest.mark.parametrize(
    ("write", "asked"),
    [
        (lambda a, f: write_folder(a, f), "."),
        (lambda a, f: write_folder(a, f / "outs" / "filtered_feature_bc_matrix"), "."),
        (lambda a, f: write_folder(a, f / "filtered_gene_bc_matrices" / "mm10", old=True), "."),
        (lambda a, f: write_folder(a, f, prefix="GSM1_"), "GSM1_matrix.mtx.gz"),
        (lambda a, f: write_h5(a, f / "outs" / "filtered_feature_bc_matrix.h5"), "."),
        (lambda a, f: write_h5(a, f / "counts.h5"), "counts.h5"),
    ],
)
def test_cell_rangers_layouts(write, asked, cells, tmp_path):
    cells.var["gene_ids"] = "ID_" + cells.var_names
    cells.var.index = pd.Index(["twin", "twin", *cells.var_names[2:]])
    with pytest.warns(UserWarning, match="not unique"):
        write(cells.copy(), tmp_path)
    adata = mf.read(tmp_path / asked)
    np.testing.assert_array_equal(dense(adata.X), dense(cells.X))
    assert list(adata.obs_names) == list(cells.obs_names)
    assert list(adata.var_names[:3]) == ["twin", "twin-1", "g2"]
    assert adata.var["gene_ids"].iloc[1] == "ID_g1"


def test_a_folder_that_is_ambiguous_or_incomplete(cells, tmp_path):
    for prefix in ("a_", "b_"):
        write_folder(cells, tmp_path, prefix=prefix)
    with pytest.raises(ValueError, match=r"Cell Ranger: it holds several samples.*sample sheet"):
        mf.read(tmp_path)
    (tmp_path / "a_barcodes.tsv.gz").unlink()
    with pytest.raises(ValueError, match=r"needs a_barcodes\.tsv"):
        mf.read(tmp_path / "a_matrix.mtx.gz")


@pytest.mark.parametrize(
    ("name", "message"),
    [("model.rds", "holds an object of class 'lm'"), ("sce_on_disk.rds", "on disk elsewhere")],
)
def test_other_r_objects_are_named(name, message):
    with pytest.raises(ValueError, match=rf"as an \.rds file of R: .*{message}"):
        mf.read(FILES / name)


@pytest.mark.parametrize("name", ["seurat5.rds", "cells.h5mu", "cells.loom", "cells.h5ad"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_file_is_refused_by_its_format(name, kept, tmp_path):
    content = (FILES / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ValueError, match=rf"as an? \.?{name.partition('.')[2]} file.*cut off"):
        mf.read(tmp_path / name)


def test_an_rds_that_would_not_fit_is_refused_after_its_first_chunk(tmp_path, monkeypatch):
    noise = np.random.default_rng(0).integers(0, 4, 2**21, np.uint8).tobytes()
    # Its end is cut off, which a reader that went so far would report.
    (tmp_path / "large.rds").write_bytes(gzip.compress(b"X\n\0\0\0\3" + noise, 1)[:-9])
    monkeypatch.setattr(messages, "_installed", lambda: 2**22)
    monkeypatch.setattr(r_objects, "_UNPACK_BYTES", 2**18)
    with pytest.raises(MemoryError, match=r"(?s)\.rds.*GiB.*write10xCounts"):
        mf.read(tmp_path / "large.rds")


def test_info_lists_the_shared_columns_of_a_mudata(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["info", str(FILES / "cells.h5mu")])
    assert "day (3 distinct)" in capsys.readouterr().out


def test_the_real_memory_counts_where_there_is_no_sysconf(monkeypatch):
    """Windows has none."""
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=64 * 2**30))
    monkeypatch.setattr(messages, "_cgroup_limits", list)
    monkeypatch.setattr(messages, "_slurm_limits", list)
    monkeypatch.delattr("os.sysconf", raising=False)
    messages.require_memory(20 * 2**30, "Reading", "")
    with pytest.raises(MemoryError, match=r"64\.0 GiB in all"):
        messages.require_memory(40 * 2**30, "Reading", "")
