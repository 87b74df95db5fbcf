"""Columns that are corrected after the fit or that mislead, and genes in another order."""

import warnings

import anndata as ad
import numpy as np
import pytest

import mioflow_sc as mf
from helpers import counts, drifting, quick_fit
from mioflow_sc.cli import main


@pytest.mark.parametrize("name", ["day", "arm", "mouse", "depth"])
def test_a_corrected_column_is_named(name):
    adata = drifting()
    rng = np.random.default_rng(0)
    adata.obs["arm"] = rng.choice(["drug", "control"], adata.n_obs)
    adata.obs["mouse"] = rng.integers(0, 3, adata.n_obs)
    adata.obs["depth"] = rng.normal(size=adata.n_obs)
    with warnings.catch_warnings(action="ignore"):
        quick_fit(adata, condition_key="arm", replicate_key="mouse", covariates="depth")

    # Another order of the cells, or another type of the column, is no change.
    same = adata[rng.permutation(adata.n_obs)].copy()
    same.obs[name] = same.obs[name].astype(str).astype("category")
    assert mf.get.design(same).attrs["changed_columns"] == []

    values = adata.obs[name]
    adata.obs[name] = values.replace(dict(zip(values.unique(), values.unique()[::-1], strict=True)))
    with pytest.warns(UserWarning, match=f"^'{name}' in adata.obs has changed since the fit"):
        mf.get.gene_trends(adata, "up")


@pytest.mark.usefixtures("log")
def test_the_command_fits_the_corrected_times(tmp_path, monkeypatch):
    adata = drifting()
    days = adata.obs["day"]
    adata.obs["day"] = 3 - days
    quick_fit(adata).obs["day"] = days
    with ad.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(tmp_path / "cells.h5ad")
    reported = []
    monkeypatch.setattr(mf, "report", lambda adata, *_, **__: reported.append(adata))
    with pytest.raises(SystemExit, match="0"):
        main(["report", str(tmp_path / "cells.h5ad"), "-o", str(tmp_path / "page.html")])
    np.testing.assert_array_equal(reported[0].obs["mioflow_time"], days)


def test_numbered_batches_give_a_warning():
    adata = counts()
    adata.obs["group"] = 1 + np.arange(adata.n_obs) % 3
    with pytest.warns(UserWarning, match="'group' is read as a quantity.*categorical"):
        quick_fit(adata, covariates="group", normalize=True)


def test_a_column_of_many_labels_is_no_condition():
    adata = drifting(n=700)
    adata.obs["clone"] = np.arange(adata.n_obs) % 2000
    with pytest.raises(ValueError, match=r"2,000 labels.*clone_key="):
        mf.tl.fit(adata, "day", condition_key="clone")


@pytest.mark.parametrize("n_cells", [40, 100])
def test_the_components_do_not_depend_on_the_order_of_the_genes(n_cells):
    adata = counts(n=n_cells, n_genes=200)
    other = adata[:, np.random.default_rng(0).permutation(adata.n_vars)].copy()
    first, second = (quick_fit(a, normalize=True).obsm["X_pca"] for a in (adata, other))
    np.testing.assert_allclose(first, second, atol=0.01)
