"""Numeric columns of obs, and tables in obsm, go wherever genes go."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mioflow_sc as mf

GENES = ["sim_A_decider", "sim_stem_01", "sim_constant_04"]


@pytest.fixture
def scored(branching):
    """The same logged values as genes, as columns of obs, and as a table."""
    table = pd.DataFrame({g: mf.get.embedding(branching, gene=g)["expression"] for g in GENES})
    branching.obsm["table"] = table
    branching.obs[["a", "b", "c"]] = table.to_numpy()
    return branching


def test_a_genes_values_have_its_trend_wherever_they_are_kept(scored):
    numbers = ["mean", "lower", "upper", "ci_lower", "ci_upper"]
    expected = mf.get.gene_trends(scored, GENES, groupby="cell_type")[numbers]
    scored.obsm["plain"] = sparse.csr_matrix(scored.obsm["table"].to_numpy())
    for names, obsm in [(["a", GENES[1], "c"], None), (GENES, "table"), ([0, 1, 2], "plain")]:
        found = mf.get.gene_trends(scored, names, groupby="cell_type", obsm=obsm)
        np.testing.assert_allclose(found[numbers], expected, atol=1e-4)
    panel = mf.pl.gene_trends(scored, GENES[0], obsm="table", n_paths=2, show=False)
    assert panel.get_ylabel() == "table"
    assert len(mf.pl.heatmap(scored, obsm="table", show=False).get_yticks()) == 3


@pytest.mark.filterwarnings("ignore:Without replicates")
def test_tables_are_tested_as_they_are(scored):
    scored.obsm["table"] = (100 * scored.obsm["table"]).round()  # They look like counts.
    means = scored.obsm["table"].groupby(scored.obs["day"]).mean()
    table = mf.tl.dynamic_genes(scored, obsm="table")
    np.testing.assert_allclose(table["effect"][GENES], np.ptp(means, axis=0), rtol=1e-4)
    assert mf.tl.compare(scored, "cell_type", "A", "B", obsm="table").index[0] == GENES[0]
    found, expected = (mf.tl.drivers(scored, "A", obsm=obsm) for obsm in ("table", None))
    np.testing.assert_allclose(
        found["correlation"], expected["correlation"][found.index], atol=0.01
    )


def test_a_gene_wins_over_a_column_of_its_name_and_scores_need_no_genes(scored):
    expected = mf.get.gene_means(scored, GENES[0])["mean"]
    scored.obs[GENES[0]] = 0.0
    np.testing.assert_allclose(mf.get.gene_means(scored, GENES[0])["mean"], expected)
    np.testing.assert_allclose(mf.get.gene_means(scored[:, :0], "a")["mean"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "obsm", "words"),
    [
        ("cell_type", None, "holds no numbers.*mf.get.abundance"),
        ("gaps", None, "no finite number for 1 cells"),
        ("x", "table", r"no column 'x' in adata.obsm\['table'\]"),
        ("x", "tabel", "no entry 'tabel'"),
        ("day", "labels", "column 'cell_type' does not"),
    ],
)
def test_what_is_no_score_is_refused(scored, name, obsm, words):
    scored.obs["gaps"] = np.r_[np.nan, np.ones(scored.n_obs - 1)]
    scored.obsm["labels"] = scored.obs[["day", "cell_type"]]
    with pytest.raises(ValueError, match=words):
        mf.get.gene_trends(scored, name, obsm=obsm)
