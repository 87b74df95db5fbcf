"""Colours, switches, legends and files: what a figure needs for a paper."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

import mioflow_sc as mf
from helpers import contents, log_normalised
from mioflow_sc.pl._style import group_colors


def trends(adata, **options):
    return mf.pl.gene_trends(adata, "up", groupby="side", show=False, **options)


def labels(ax):
    return [text.get_text() for text in (ax.get_legend() or ax.figure.legends[0]).get_texts()]


@pytest.mark.parametrize(
    ("palette", "colors"),
    [
        (["red", "blue"], ["#ff0000", "#0000ff"]),
        ({"right": "black", "elsewhere": "red"}, ["#1f77b4", "#000000"]),
        ("Set1", ["#e41a1c", "#377eb8"]),
        ("viridis", ["#440154", "#fde725"]),
        ("red", ["#ff0000"] * 2),
    ],
)
def test_palettes(drift, palette, colors):
    before = contents(drift)
    assert [to_hex(line.get_color()) for line in trends(drift, palette=palette).lines] == colors
    assert contents(drift) == before


@pytest.mark.parametrize("palette", ["Set99", {"lefft": "red"}, [], ["red", "reed"]])
def test_a_wrong_palette_is_refused(drift, palette):
    with pytest.raises(ValueError, match="palette="):
        trends(drift, palette=palette)


@pytest.mark.parametrize(
    ("plot", "options"),
    [
        ("trajectories", {"groupby": "side", "color": "up"}),
        ("stream", {"color": "side"}),
        ("sankey", {}),
        ("lineage_graph", {}),
        ("fate_shares", {}),
        ("fates", {"fates": "left"}),
    ],
)
def test_other_plots_take_a_palette(everything, plot, options):
    figure = getattr(mf.pl, plot)(
        everything, palette={"left": "#123456"}, show=False, **options
    ).figure
    figure.savefig(svg := io.StringIO(), format="svg")
    maps = [to_hex(points.cmap(1.0)) for ax in figure.axes for points in ax.collections]
    assert "#123456" in svg.getvalue() or "#123456" in maps


def test_a_gene_colours_the_cells(branching):
    ax = mf.pl.trajectories(branching, color="sim_A_decider", show=False)
    values = log_normalised(branching.X)[:, branching.var_names.get_loc("sim_A_decider")]
    cells = ax.collections[0]
    order = np.lexsort(branching.obsm["X_pca"][:, :2].T)
    drawn = cells.get_array()[np.lexsort(cells.get_offsets().T)]
    np.testing.assert_allclose(drawn, values[order], atol=1e-4)
    with pytest.raises(ValueError, match=r"(?s)column.*Did you mean 'cell_type'.*no gene"):
        mf.pl.stream(branching, color="celltype")


def test_the_band_and_the_points_can_be_switched_off(drift):
    observed = ["observed, all cells", "observed, in group"]
    full = trends(drift)
    assert len(full.collections) == 5
    assert labels(full) == ["left", "right", "middle 80% of cells", *observed]

    unshaded = trends(drift, band=False)
    assert labels(unshaded) == ["left", "right", *observed]
    by_side = mf.get.gene_means(drift, "up", groupby="side").groupby("group")
    means = [by_side.get_group("left"), by_side.get_group("right"), mf.get.gene_means(drift, "up")]
    for points, table in zip(unshaded.collections, means, strict=True):
        np.testing.assert_allclose(points.get_offsets(), table[["time", "mean"]])

    bare = trends(drift, band=None, points=False)
    assert not bare.collections
    assert labels(bare) == ["left", "right"]


@pytest.mark.filterwarnings("ignore:The lineage", "ignore:To account", "error:constrained_layout")
@pytest.mark.parametrize("plot", ["gene_trends", "trajectories"])
def test_a_legend_of_thirty_lineages_is_whole_and_leaves_room(drift, plot):
    ranks = drift.obsm["X_pca"][:, 1].argsort().argsort() * 30 // drift.n_obs
    drift.obs["type"] = [f"interneuron {rank}" for rank in ranks]
    options = {"groupby": "type", "groups": drift.obs["type"].unique(), "show": False}
    ax = getattr(mf.pl, plot)(drift, *["up"] * (plot == "gene_trends"), **options)
    ax.figure.draw_without_rendering()
    box = (ax.get_legend() or ax.figure.legends[0]).get_window_extent()
    whole = ax.figure.bbox
    assert len(labels(ax)) >= 30
    assert whole.contains(*box.min)
    assert whole.contains(*box.max)
    assert not box.overlaps(ax.bbox)
    assert (ax.bbox.size / ax.figure.dpi > 1.8).all()
    assert len(set(map(to_hex, group_colors(drift, "type").values()))) == 30


def test_text_stays_text_and_the_settings_stay_as_they_were(drift):
    before = dict(plt.rcParams)
    figure = trends(drift).figure
    figure.savefig(svg := io.StringIO(), format="svg")
    plt.savefig(pdf := io.BytesIO(), format="pdf")
    assert ">left</text>" in svg.getvalue()
    assert b"/FontFile2" in pdf.getvalue()
    assert b"/Type3" not in pdf.getvalue()
    assert dict(plt.rcParams) == before


def test_shared_heatmaps_have_one_order_and_one_scale(branching):
    genes = ["sim_lateB_01", "sim_lateA_01", "sim_stem_01"]
    axes = mf.pl.heatmap(branching, genes, groupby="cell_type", shared=True, show=False)
    for ax, highest in zip(axes, ([1, 1, 0], [1, 0, 1]), strict=True):
        assert [name.get_text().rstrip(" *") for name in ax.get_yticklabels()] == genes[::-1]
        np.testing.assert_allclose(ax.collections[0].get_array().max(axis=1), highest, atol=0.3)
    chosen = mf.get.heatmap(branching, n_genes=10, groupby="cell_type", shared=True)
    assert chosen["gene"].nunique() == 10
