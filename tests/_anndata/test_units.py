"""Values that are not RNA counts."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import mioflow_sc as mf
from helpers import contents, counts, log_normalised, quick_fit, silence, trend
from mioflow_sc._anndata import tiles


def means(adata, values):
    return pd.Series(values).groupby(adata.obs["day"].to_numpy()).mean()


def intensities(n_markers, whole=False):
    """The first marker rises tenfold, and the others stay as they are."""
    day = np.repeat([0, 1, 2], 60)
    values = np.random.default_rng(0).lognormal(5, 0.3, (180, n_markers))
    values[:, 0] *= 4 * 10 ** (day / 2)
    return ad.AnnData(
        values.round() if whole else values, pd.DataFrame({"day": day}).rename(index=str)
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: intensities(12),
        lambda: intensities(150),
        lambda: intensities(150, True),
        lambda: counts(n_genes=3),
    ],
)
def test_a_doubtful_guess_warns_and_can_be_overruled(make, tmp_path):
    adata = make()
    with pytest.warns(UserWarning, match="normalize=False"):
        quick_fit(adata)
    with silence():
        quick_fit(adata, normalize=True)
        quick_fit(adata, normalize=False, use_rep="X")
    adata.write_h5ad(tmp_path / "fit.h5ad")
    reread = trend(ad.read_h5ad(tmp_path / "fit.h5ad"), adata.var_names[1])
    np.testing.assert_allclose(reread[[0, 1, 2]], means(adata, adata.X[:, 1]), rtol=1e-4)
    np.testing.assert_allclose(mf.pp.preprocess(adata, normalize=False, copy=True).X, make().X)


def test_every_guess_is_logged_and_a_library_is_not_doubted(log):
    adata = mf.datasets.simulated(n_cells=200)
    with silence():
        quick_fit(adata)
        assert "normalising and logging them (a guess; normalize=False" in log()
        mf.pp.preprocess(adata)
        quick_fit(adata)
    assert "taking adata.X as it is (a guess; normalize=True" in log()


def test_small_fractional_counts_are_normalised_on_request():
    adata = counts()
    adata.X = adata.X / 7
    expected = means(adata, log_normalised(adata.X)[:, 0])
    assert not np.allclose(trend(quick_fit(adata), "g0")[[0, 1, 2]], expected, atol=0.1)
    np.testing.assert_allclose(
        trend(quick_fit(adata, normalize=True), "g0")[[0, 1, 2]], expected, 1e-4
    )


def test_counts_that_are_logged_after_the_fit_are_not_logged_again():
    adata = counts()
    expected = trend(quick_fit(adata, normalize=True), "g0")
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    np.testing.assert_allclose(trend(adata, "g0"), expected, atol=1e-4)


def test_negative_values_are_no_counts(drift):
    before = contents(drift)
    with pytest.raises(ValueError, match="has negative values"):
        quick_fit(drift, normalize=True)
    with pytest.raises(TypeError, match="True, False or None"):
        quick_fit(drift, normalize="no")
    assert contents(drift) == before


def test_empty_first_cells_do_not_decide_the_guess(monkeypatch):
    monkeypatch.setattr(tiles, "TILE_ENTRIES", 300)
    adata = counts()
    adata.X = log_normalised(adata.X)
    adata.X[:10] = 0
    assert "mioflow_size_factor" not in quick_fit(adata).obs


def with_tags(rna, column="feature_types", types=("Gene Expression", "Antibody Capture")):
    tags = np.random.default_rng(0).poisson(500 * rna.obs[["day", "day"]].to_numpy())
    var = pd.DataFrame(
        {column: np.repeat(types[::-1], [2, rna.n_vars])}, ["a", "b", *rna.var_names]
    )
    return ad.AnnData(sparse.csr_matrix(np.c_[tags, rna.X]), rna.obs[["day"]], var)


@pytest.mark.parametrize(
    ("column", "types"),
    [
        ("feature_types", ("Gene Expression", "Antibody Capture")),
        ("feature_types-0", ("Gene Expression", "CRISPR Guide Capture")),
        ("feature_type", ("GEX", "ADT")),
    ],
)
def test_other_features_touch_neither_the_genes_nor_the_flow(column, types):
    rna = counts()
    mixed = with_tags(rna, column, types)
    with pytest.warns(UserWarning, match=f"2 features .* no RNA \\('{types[1]}'"):
        quick_fit(mixed)
    np.testing.assert_allclose(trend(mixed, "g1"), trend(quick_fit(rna), "g1"), atol=1e-3)
    assert trend(mixed, "a")[2] > 5


@pytest.mark.filterwarnings("ignore:.*are no RNA")
@pytest.mark.parametrize("n_top_genes", [10, 100])
def test_preprocess_leaves_other_features_out(n_top_genes):
    rna = counts()
    mixed = with_tags(rna)
    for adata in (rna, mixed):
        mf.pp.preprocess(adata, n_top_genes=n_top_genes, n_comps=2)
    np.testing.assert_allclose(mixed.X[:, 2:].toarray(), rna.X, atol=1e-5)
    assert list(mixed.var["highly_variable"]) == [False, False, *rna.var["highly_variable"]]


def test_the_biotypes_of_genes_are_all_rna():
    adata = counts()
    adata.var["feature_type"] = ["protein_coding", "lncRNA"] * 15
    totals = adata.X.sum(axis=1)
    np.testing.assert_allclose(
        quick_fit(adata).obs["mioflow_size_factor"], totals / np.median(totals)
    )


def test_a_knockout_of_scaled_values_is_that_of_the_unscaled():
    adata = mf.pp.preprocess(mf.datasets.simulated(n_cells=600), n_comps=10, copy=True)
    mf.tl.fates(quick_fit(adata), "cell_type")
    knockout = {"genes": {"sim_A_decider": 0}, "cells": {"day": 1}}
    expected = mf.tl.perturb(adata, **knockout)
    adata.X = adata.to_df().to_numpy(copy=True)
    sc.pp.scale(adata)
    with pytest.warns(UserWarning, match="'sim_A_decider' in adata.X is scaled"):
        after_scaling = mf.tl.perturb(adata, **knockout)
    pd.testing.assert_frame_equal(after_scaling.iloc[:, :5], expected.iloc[:, :5], atol=1e-3)
    assert expected["change"]["A"] < -0.05
