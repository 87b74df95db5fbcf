"""The folders of pipelines, deposited lists, and HDF5 files of other kinds."""

import gzip

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite

import mioflow_sc as mf
from deliveries import write_alevin, write_folder, write_loom

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_a_run_of_cellranger_multi(small, tmp_path):
    for name, cells in {"s1": small[:6], "s2": small[6:]}.items():
        sample = tmp_path / "outs" / "per_sample_outs" / name
        write_folder(cells, sample / "count" / "sample_filtered_feature_bc_matrix")
    adata = mf.read(tmp_path)
    np.testing.assert_array_equal(adata.X.toarray(), small.X)
    assert list(adata.obs["sample"]) == ["s1"] * 6 + ["s2"] * 6


@pytest.mark.parametrize("folder", ["outs", "outs/count"])
def test_a_run_of_cellranger_aggr(folder, small, tmp_path):
    small.obs_names = [f"AAAC{i}-{2 - i % 2}" for i in range(12)]
    write_folder(small, tmp_path / folder / "filtered_feature_bc_matrix")
    table = tmp_path / "outs" / "aggregation.csv"
    table.write_text("sample_id,molecule_h5,day\nearly,x.h5,0\nlate,y.h5,2.5\n")
    obs = mf.read(tmp_path).obs
    assert obs[["sample", "day"]].to_numpy().tolist() == [["late", 2.5], ["early", 0]] * 6
    table.write_text("sample_id,molecule_h5,day\nearly,x.h5,0\n")
    with pytest.warns(UserWarning, match="aggregation.csv was left out"):
        mf.read(tmp_path)


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("barcode\tday\n", "{name}\t{day}"),
        ('"","barcode","day"\n', '"{row}","{name}",{day}'),
        ('"barcode" "day"\n', '"{row}" "{name}" {day}'),
        ("day\n", "{name}\t{day}"),
        ("x\r\n", '"{name}"\r'),
        ("", '"{name}"'),
    ],
)
def test_lists_with_headers_columns_and_quotes(header, line, small, tmp_path):
    write_folder(small, tmp_path)
    rows = enumerate(small.obs["day"].items(), 1)
    cells = "".join(line.format(row=i, name=name, day=day) + "\n" for i, (name, day) in rows)
    (tmp_path / "barcodes.tsv.gz").write_bytes(gzip.compress((header + cells).encode()))
    genes = "".join(f'"{name}"\t"ID_{name}"\n' for name in small.var_names)
    (tmp_path / "features.tsv").write_text("gene_name\tgene_id\n" + genes)
    adata = mf.read(tmp_path)
    assert list(adata.obs_names) == list(small.obs_names)
    assert adata.var["gene_ids"].to_dict() == {name: f"ID_{name}" for name in small.var_names}
    if "day" in header:
        assert list(adata.obs["day"]) == list(small.obs["day"])


def test_lists_that_only_look_numbered_or_headed(small, tmp_path):
    write_folder(small, tmp_path)
    lines = [f"{i + 1}\tg{i}\tGene Expression" for i in range(5)]
    (tmp_path / "features.tsv").write_text("\n".join([*lines, "GFP"]))
    assert list(mf.read(tmp_path).var_names) == [*small.var_names[:5], "GFP"]
    (tmp_path / "barcodes.tsv").write_text("\n".join(f"c{i}" for i in range(13)))
    with pytest.raises(ValueError, match=r"12 cells.*13 and 6 lines"):
        mf.read(tmp_path)


def test_a_matrix_is_turned_to_fit_its_lists_or_refused(small, tmp_path):
    write_folder(small, tmp_path)
    mmwrite(tmp_path / "matrix.mtx", sparse.coo_matrix(small.X))
    np.testing.assert_array_equal(mf.read(tmp_path).X.toarray(), small.X)
    mmwrite(tmp_path / "matrix.mtx", sparse.coo_matrix(small.X[:9].T))
    with pytest.raises(ValueError, match="9 cells and 6 genes, but its lists have 12 and 6 lines"):
        mf.read(tmp_path)


def test_alevins_spliced_and_unspliced_counts_are_summed(small, tmp_path):
    small.var["gene_ids"] = ["a", "b", "a-U", "b-U", "a-A", "b-A"]
    write_alevin(small, tmp_path)
    adata = mf.read(tmp_path)
    np.testing.assert_array_equal(adata.X.toarray(), small.X.reshape(12, 3, 2).sum(axis=1))
    np.testing.assert_array_equal(adata.layers["unspliced"].toarray(), small.X[:, 2:4])


def test_an_h5_with_several_genomes(small, tmp_path):
    with h5py.File(tmp_path / "cells.h5", "w") as file:
        for genome, part in {"hg19": small[:, :4], "mm10": small[::-1, 4:]}.items():
            matrix = sparse.csr_matrix(part.X, dtype=np.int32)
            for name in ("data", "indices", "indptr"):
                file[f"{genome}/{name}"] = getattr(matrix, name)
            file[f"{genome}/shape"] = part.shape[::-1]
            file[f"{genome}/barcodes"] = np.array(list(part.obs_names), "S")
            file[f"{genome}/gene_names"] = np.array(list(part.var_names), "S")
            file[f"{genome}/genes"] = np.array(list("ID_" + part.var_names), "S")
    adata = mf.read(tmp_path / "cells.h5")
    np.testing.assert_array_equal(adata[small.obs_names].X.toarray(), small.X)
    assert list(adata.var["genome"]) == ["hg19"] * 4 + ["mm10"] * 2


@pytest.mark.parametrize(("name", "words"), [("umi", "molecule_info"), ("weights", "'weights'")])
def test_an_h5_that_is_no_matrix_is_named(name, words, tmp_path):
    with h5py.File(tmp_path / "cells.h5", "w") as file:
        file[name] = np.arange(5)
    with pytest.raises(ValueError, match=words) as refusal:
        mf.read(tmp_path / "cells.h5")
    assert "damaged" not in str(refusal.value)


def test_a_looms_compound_attributes(small, tmp_path):
    write_loom(small, tmp_path / "cells.loom")
    activities = np.array([(i, -i) for i in range(12)], [("Sox2_(+)", "f8"), ("Pax6_(+)", "f8")])
    with h5py.File(tmp_path / "cells.loom", "a") as file:
        file["col_attrs/RegulonsAUC"] = activities
    table = mf.read(tmp_path / "cells.loom").obsm["RegulonsAUC"]
    assert table.loc["c3"].to_dict() == {"Sox2_(+)": 3, "Pax6_(+)": -3}
    with pytest.raises(ValueError, match="has no assays"):
        mf.read(tmp_path / "cells.loom", assay="RNA")
