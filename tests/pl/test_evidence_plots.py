"""The plots of tests and intervals hold the numbers of their tables."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import mioflow_sc as mf
from benchmarks.simulations.experiments import Experiment
from helpers import quick_fit


@pytest.fixture(scope="module")
def adata():
    adata = Experiment(n_cells=20, n_genes=40, changed=0.2, effect=2).sample(0)
    adata.var_names = [f"${name}_^$" for name in adata.var_names]
    mf.tl.fates(quick_fit(adata, condition_key="arm", replicate_key="replicate"), "cell_type")
    return adata


def words(ax):
    ax.figure.canvas.draw()
    return " ".join(t.get_text() for t in ax.figure.findobj(plt.Text))


@pytest.mark.parametrize(
    ("band", "column", "said"),
    [("auto", "ci_upper", "95% CI, from replicates"), ("spread", "upper", "middle 80% of cells")],
)
def test_a_trend_says_which_band_it_has(adata, band, column, said):
    ax = mf.pl.gene_trends(adata, adata.var_names[0], band=band, show=False)
    table = mf.get.gene_trends(adata, adata.var_names[0])
    assert np.isin(table[column], ax.collections[0].get_paths()[0].vertices[:, 1]).all()
    assert said in words(ax)


def test_an_interval_from_cells_is_drawn_on_request_only(drift):
    assert "middle 80%" in words(mf.pl.gene_trends(drift, "up", show=False))
    assert "95% CI, from cells" in words(mf.pl.gene_trends(drift, "up", band="ci", show=False))
    with pytest.raises(ValueError, match="band must be"):
        mf.pl.gene_trends(drift, "up", band="sd")


def test_ranked_genes_and_volcano(adata):
    table = mf.tl.compare(adata, "arm", "treated", "control")
    ax = mf.pl.ranked_genes(table, n_genes=15, show=False)
    points = ax.collections[-1]
    np.testing.assert_allclose(points.get_offsets()[:, 0], table["effect"][:15])
    hollow = (points.get_facecolors() == 1).all(axis=1)
    np.testing.assert_array_equal(hollow, table["pvalue_adj"][:15] >= 0.05)
    assert 0 < hollow.sum() < 15
    assert "treated − control" in words(ax)

    ax = mf.pl.volcano(table, n_genes=3, show=False)
    expected = np.c_[table["effect"], -np.log10(table["pvalue"])]
    np.testing.assert_allclose(ax.collections[0].get_offsets(), expected)
    assert len(ax.texts) == 3
    assert "replicates are the units" in words(ax)


def assert_ranks(ax, values):
    names = [label.get_text().replace(r"\$", "$") for label in ax.get_yticklabels()]
    assert names == list(values.index)
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 0], values)


def test_groups_and_fates_get_a_panel_each(adata):
    for table, column in (
        (mf.tl.drivers(adata), "correlation"),
        (mf.tl.dynamic_genes(adata, groupby="cell_type"), "effect"),
    ):
        ranked = mf.pl.ranked_genes(table, n_genes=5, show=False)
        volcanoes = mf.pl.volcano(table, show=False)
        for group, ranks, volcano in zip("AB", ranked, volcanoes, strict=True):
            assert ranks.get_title() == volcano.get_title() == group
            rows = table.xs(group, level=1)
            assert_ranks(ranks, rows[column][:5])
            rows = rows.dropna(subset="pvalue").sort_values("pvalue", kind="stable")
            expected = np.c_[rows["effect"], -np.log10(rows["pvalue"])]
            np.testing.assert_allclose(volcano.collections[0].get_offsets(), expected)


def test_a_screen_is_drawn_by_its_scores_and_called_a_prediction(adata):
    table = mf.tl.screen(adata, "A")
    ax = mf.pl.ranked_genes(table, n_genes=5, show=False)
    assert_ranks(ax, table["score"][:5])
    assert ax.get_xlabel() == "score of the knockout\n(predicted from correlation)"


def test_shares_are_drawn_with_their_intervals(adata):
    def ends(lines):
        return np.array(lines.get_segments())[:, :, 0]

    table = mf.tl.compare_fates(adata, "treated", "control")
    _, ax = plt.subplots()
    assert mf.pl.compare_fates(table, ax=ax) is ax
    np.testing.assert_allclose(ends(ax.collections[2]), table[["group_lower", "group_upper"]])
    table = mf.tl.perturb(adata, {adata.var["fate"].idxmax(): 0})
    ax = mf.pl.perturb(table, show=False)
    expected = table[["lower", "upper"]].add(table["before"], axis=0)
    np.testing.assert_allclose(ends(ax.collections[0]), expected)
    assert "from correlation" in words(ax)


@pytest.mark.parametrize("name", ["ranked_genes", "volcano", "compare_fates", "perturb"])
def test_they_ask_for_the_table(adata, name):
    with pytest.raises(TypeError, match=r"returned by mf\.tl\."):
        getattr(mf.pl, name)(adata)
