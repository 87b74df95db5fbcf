import anndata as ad
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import mioflow_sc as mf
from helpers import drifting, quick_fit

DAYS = np.arange(6)
SHAPES = {
    "falls": [1, 0.8, 0.5, 0.2, 0.1, 0],
    "early pulse": [0, 1, 0.5, 0, 0, 0],
    "late pulse": [0, 0, 0.2, 1, 0.5, 0],
    "rises": [0, 0.1, 0.2, 0.5, 0.8, 1],
    "flat": [0] * 6,
}


@pytest.fixture(scope="module")
def course():
    """Ten genes of each shape, of all levels and ranges, and one that is never seen."""
    rng, source = np.random.default_rng(0), drifting(DAYS, n=60)
    kinds = np.repeat(list(SHAPES), 10)
    means = np.array([SHAPES[kind] for kind in kinds]).T.repeat(60, axis=0)
    values = rng.uniform(0, 5, 50) + rng.uniform(0.5, 4, 50) * (
        means + rng.normal(0, 0.2, means.shape)
    )
    var = pd.DataFrame({"kind": [*kinds, "flat"]}).rename(index="g{}".format)
    matrix = np.c_[values, np.zeros(len(values))]
    return quick_fit(ad.AnnData(matrix, source.obs, var, obsm=dict(source.obsm)))


def test_modules_are_the_shapes_in_the_order_of_their_peaks(course):
    table = mf.tl.gene_modules(course).join(course.var)
    assert (table["kind"] == "flat").sum() <= 1
    found = table[table["kind"] != "flat"].groupby("kind")
    assert found["module"].nunique().tolist() == [1] * 4
    assert found["module"].first().sort_values().index.tolist() == list(SHAPES)[:4]
    np.testing.assert_allclose(
        found["peak_time"].median()[list(SHAPES)[:4]], [0, 1, 3, 5], atol=0.3
    )
    assert table.groupby("module")["correlation"].is_monotonic_decreasing.all()


def test_named_genes_are_all_there_and_a_constant_one_has_no_module(course):
    genes = ["g0", "g1", "g30", "g31", "g50"]
    table = mf.tl.gene_modules(course, genes, n_modules=2)
    assert table["module"][genes].tolist() == [1, 1, 2, 2, 0]
    assert np.isnan(table.loc["g50", "peak_time"])
    assert len(mf.pl.gene_modules(course, table, show=False)) == 2
    assert mf.tl.gene_modules(course, "g3")["module"].tolist() == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_modules": 0}, "from 1 up"),
        ({"genes": ["g0", "g50"], "n_modules": 2}, "too few for 2"),
        ({"groups": "left"}, "needs groupby"),
    ],
)
def test_errors(course, options, message):
    with pytest.raises(ValueError, match=message):
        mf.tl.gene_modules(course, **options)


def test_a_rise_in_one_lineage_differs_from_a_rise_in_another(branching):
    kinds = branching.var["programme"].astype(str)
    kinds = kinds[kinds.isin(["lateA", "lateB", "stem", "pulse"])]
    table = mf.tl.gene_modules(branching, kinds.index, groupby="cell_type")
    assert adjusted_rand_score(kinds, table["module"][kinds.index]) == 1
    assert set(table["peak_group"][kinds == "lateB"]) == {"B"}
    last = mf.pl.gene_modules(branching, table, show=False)[-1]
    genes = table.index[table["module"] == 4]
    scaled = mf.get.heatmap(branching, genes, groupby="cell_type", shared=True)
    for line in last.get_lines():
        means = scaled[scaled["group"] == line.get_label()].groupby("time")["scaled"].mean()
        np.testing.assert_allclose(line.get_ydata(), means, atol=1e-5)
    assert [line.get_label() for line in last.get_lines()] == ["A", "B"]
