"""The same results under any preset of scanpy, and under the libraries of another Python."""

import os
import subprocess
import warnings

import pandas as pd
import pytest
import scanpy as sc

import mioflow_sc as mf
import portable
from helpers import counts, unavailable
from mioflow_sc.cli._stores import zarr_format

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.skipif(not hasattr(sc, "Preset"), reason="this release of scanpy has no presets")
def test_scanpys_preset_changes_nothing(tmp_path):
    with sc.settings.override(preset=sc.Preset.ScanpyV2Preview):
        found = portable.prepared(tmp_path)
    for name, table in portable.prepared(tmp_path).items():
        pd.testing.assert_frame_equal(found[name], table, check_exact=True, obj=name)


def test_preprocess_stores_the_components_as_scanpy_does():
    ours = mf.pp.preprocess(counts(), n_top_genes=20, n_comps=5, copy=True)
    theirs = ours.copy()
    del theirs.obsm["X_pca"], theirs.varm["PCs"], theirs.uns["pca"]
    sc.pp.pca(theirs, n_comps=5)
    assert theirs.uns["pca"].pop("params").items() <= ours.uns["pca"].pop("params").items()
    for get in (lambda a: a.obsm["X_pca"], lambda a: a.varm["PCs"], lambda a: a.uns["pca"]):
        pd.testing.assert_frame_equal(pd.DataFrame(get(ours)), pd.DataFrame(get(theirs)), atol=1e-5)


def test_another_python_opens_our_fits_and_gives_our_results(tmp_path):
    if not (python := os.environ.get("MIOFLOW_SC_OTHER_PYTHON")):
        unavailable("MIOFLOW_SC_OTHER_PYTHON, a Python that has this package on other libraries")
    adata = portable.fitted()
    adata.write_h5ad(tmp_path / "fit.h5ad")
    for version in (2, 3):
        with zarr_format(version):
            adata.write_zarr(tmp_path / f"fit_{version}.zarr")
    subprocess.run([python, portable.__file__, tmp_path], check=True)

    held = portable.stored(adata)
    ours = {f"stored in {name}": held for name in portable.STORES}
    ours |= {"prepared": portable.prepared(tmp_path), "answers": portable.answers(adata)}
    for part, tables in ours.items():
        portable.save(tables, tmp_path / f"our {part}")
        for name in tables:
            pair = (pd.read_csv(tmp_path / side / f"{name}.csv") for side in (part, f"our {part}"))
            pd.testing.assert_frame_equal(*pair, rtol=1e-3, atol=1e-4, obj=f"{part}: {name}")
    returned = portable.read(tmp_path / "again.zarr")
    assert portable.stored(returned)["paths"].to_csv() == held["paths"].to_csv()


@pytest.mark.parametrize("kind", [DeprecationWarning, FutureWarning])
def test_a_deprecation_fails_the_tests_if_it_points_at_our_code(kind):
    ours = ["mioflow_sc.pp._expression", "benchmarks.common.studies", __name__, "helpers"]
    for module in (*ours, "<string>"):
        with pytest.raises(kind):
            warnings.warn_explicit("old", kind, "file.py", 1, module)
    with warnings.catch_warnings(record=True) as caught:
        warnings.warn_explicit("old", kind, "file.py", 1, "scanpy.tools")
    assert len(caught) == 1
