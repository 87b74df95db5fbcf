"""The plots of a fit hold the numbers that `get` and `tl` give."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_hex
from matplotlib.patches import Rectangle
from matplotlib.quiver import Quiver
from PIL import Image

import mioflow_sc as mf
from helpers import contents, drifting, quick_fit

# Each plot with its arguments, and the labels of its x axis, its y axis and its title.
PLOTS = [
    ("trajectories", {}, ("PC1", "PC2", "")),
    ("gene_trends", {"genes": "up"}, ("day", "expression", "up")),
    ("heatmap", {}, ("day", "", "")),
    ("losses", {}, ("", "loss", "")),
    ("validation", {"metrics": "w1"}, ("hidden day", "W1", "")),
    ("fates", {"fates": "left"}, ("PC1", "PC2", "left")),
    ("sankey", {}, ("day", "", "")),
    ("lineage_graph", {}, ("day", "", "")),
    ("growth", {}, ("PC1", "PC2", "")),
    ("stream", {}, ("PC1", "PC2", "")),
    ("trace", {}, ("PC1", "PC2", "mioflow_trace")),
]


def drawn(ax, kind):
    return [artist for artist in ax.collections if type(artist) is kind]


def texts(labels):
    return [label.get_text() for label in labels]


def coordinates(ax):
    """Return the coordinates of all curves, bars, points and shapes on the axes."""
    return (
        [line.get_xydata() for line in ax.lines]
        + [bar.get_bbox().get_points() for bar in ax.patches if isinstance(bar, Rectangle)]
        + [np.asarray(artist.get_offsets()) for artist in ax.collections]
        + [
            path.vertices
            for artist in ax.collections
            if not isinstance(artist, Quiver)  # Its paths are made when the figure is drawn.
            for path in artist.get_paths()
        ]
    )


@pytest.mark.parametrize(("name", "options", "labels"), PLOTS, ids=[plot[0] for plot in PLOTS])
def test_plots_take_ax_and_show_and_change_nothing(everything, name, options, labels, monkeypatch):
    plot = getattr(mf.pl, name)
    before = contents(everything)
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    # The other panel is pyplot's current one, so whatever is drawn without `ax` lands there.
    ax, other = plt.subplots(1, 2)[1]
    assert plot(everything, ax=ax, show=False, **options) is ax
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == labels
    assert ax.has_data()
    assert not other.has_data()
    assert not shown
    assert plot(everything, show=True, **options) is None
    assert shown
    np.testing.assert_equal(coordinates(ax), coordinates(plt.gcf().axes[0]))
    assert contents(everything) == before


def test_lines_hold_the_numbers_of_get_in_the_stored_colours(drift):
    drift.uns["side_colors"] = ["#112233", "#aabbcc"]
    ax = mf.pl.gene_trends(drift, "lateral", groupby="side", n_paths=3, show=False)
    table = mf.get.gene_trends(drift, "lateral", groupby="side")
    for line, (_, rows) in zip(ax.lines, table.groupby("group"), strict=True):
        np.testing.assert_allclose(line.get_xydata(), rows[["time", "mean"]])
    assert [to_hex(line.get_color()) for line in ax.lines] == drift.uns["side_colors"]
    assert [len(paths.get_segments()) for paths in drawn(ax, LineCollection)] == [3, 3]
    observed = drift.to_df()["lateral"].groupby(drift.obs["day"]).mean()
    np.testing.assert_allclose(
        drawn(ax, PathCollection)[-1].get_offsets(), observed.reset_index(), atol=1e-5
    )


def test_a_poorly_carried_gene_is_marked(drift):
    good, poor = mf.pl.gene_trends(drift, ["up", "noise"], show=False)
    assert (good.get_title(), good.lines[0].get_linestyle()) == ("up", "-")
    assert "poorly represented" in poor.get_title()
    assert poor.lines[0].get_linestyle() == "--"


@pytest.mark.parametrize(("middle", "slant"), [(295, 40), (480, 0)])
def test_times_that_lie_close_together_are_labelled_at_a_slant(middle, slant):
    adata = drifting()
    adata.obs["day"] = adata.obs["day"].map({0: 260, 1: middle, 3: 700})
    labels = mf.pl.gene_trends(quick_fit(adata), "up", show=False).get_xticklabels()
    assert [label.get_rotation() for label in labels] == [slant] * 3


def test_the_users_labels_and_odd_names_are_drawn_as_text():
    adata = drifting()
    odd = r"a$\b/c d$"
    adata.obs["day"] = adata.obs["day"].map({0: "Day 0", 1: "Day 1", 3: "Day 3"})
    adata.var_names = [odd, "down", "lateral", "noise"]
    adata.obs["side"] = adata.obs["side"].cat.rename_categories([odd, "_right"])
    mf.tl.fates(quick_fit(adata), "side")
    trends = mf.pl.gene_trends(adata, odd, groupby="side", show=False)
    assert texts(trends.get_xticklabels()) == ["Day 0", "Day 1", "Day 3"]
    assert "_right" in texts(trends.figure.legends[0].get_texts())
    others = [
        mf.pl.sankey(adata, show=False),
        mf.pl.fates(adata, odd, show=False),
        mf.pl.heatmap(adata, show=False),
    ]
    for ax in (trends, *others):
        with plt.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(picture := io.StringIO(), format="svg")
        assert odd in picture.getvalue()


def test_the_heatmap_is_ordered_by_peak_time(branching):
    genes = ["sim_lateA_01", "sim_stem_01", "sim_pulse_01"]
    ax = mf.pl.heatmap(branching, genes, show=False)
    assert texts(ax.get_yticklabels()) == [genes[1], genes[2], genes[0]]
    chosen = texts(mf.pl.heatmap(branching, n_genes=30, show=False).get_yticklabels())
    assert len(chosen) == 30
    assert not any("constant" in gene for gene in chosen)


@pytest.mark.parametrize("basis", ["pca", "gae", "umap"])
def test_trajectories_run_from_the_first_cells_to_the_last(drift, basis):
    drift.obsm["X_umap"] = np.tanh(drift.obsm["X_pca"][:, [1, 0]] / 3) * -5
    ax = mf.pl.trajectories(drift, basis=basis, show=False)
    paths = np.array(drawn(ax, LineCollection)[0].get_segments())
    places = drift.obsm[f"X_{basis}"][:, :2]
    ends = [places[drift.obs["day"] == day].mean(axis=0) for day in (0, 3)]
    np.testing.assert_allclose(paths[:, [0, -1]].mean(axis=0), ends, atol=0.1 * np.ptp(places))
    np.testing.assert_allclose(drawn(ax, Quiver)[0].get_offsets(), paths[:, -1])


def test_the_best_embedding_is_the_default(drift):
    assert mf.pl.trajectories(drift, show=False).get_xlabel() == "PC1"
    with pytest.raises(ValueError, match=r"mf\.tl\.phate"):
        mf.pl.trajectories(drift, basis="phate")
    mf.tl.phate(drift)
    assert mf.pl.trajectories(drift, show=False).get_xlabel() == "PHATE1"
    assert drift.obsm["X_phate"].shape == (drift.n_obs, 2)


def test_streamlines_follow_the_drift(drift):
    lines = drawn(mf.pl.stream(drift, show=False), LineCollection)[0].get_segments()
    steps = np.concatenate([np.diff(line, axis=0) for line in lines])
    assert steps[:, 0].sum() > 5 * np.abs(steps[:, 1]).sum()


def test_fates_growth_and_validation_show_the_stored_numbers(everything):
    for ax, values in (
        (mf.pl.fates(everything, "left", show=False), everything.obsm["mioflow_fates"]["left"]),
        (mf.pl.growth(everything, show=False), everything.obs["mioflow_growth"]),
    ):
        np.testing.assert_allclose(np.sort(ax.collections[0].get_array()), np.sort(values))
    bars = mf.pl.validation(everything, metrics="energy", show=False).patches
    scores = everything.uns["mioflow_validation"]["scores"]["energy"]
    np.testing.assert_allclose(sorted(bar.get_height() for bar in bars), sorted(scores))


def test_losses_are_the_stored_history_with_a_unit_of_x_for_each_phase(everything):
    history = everything.uns["mioflow"]["history"]
    ax = mf.pl.losses(everything, show=False)
    curves = [line for line in ax.lines if line.get_color() != "0.85"]  # The rest part the phases.
    legend = ax.get_legend()
    handles = dict(zip(texts(legend.texts), legend.legend_handles, strict=True))
    phases = list(history["phase"].unique())
    assert [label.split("\n")[0] for label in texts(ax.get_xticklabels())] == phases
    losses = history.groupby(["phase", "loss"], observed=True, sort=False)["value"]
    for curve, ((phase, name), values) in zip(curves, losses, strict=True):
        np.testing.assert_allclose(curve.get_ydata(), values)
        assert set(curve.get_xdata() // 1) == {phases.index(phase)}
        assert curve.get_color() == handles[name].get_color()


def test_sankey_ribbons_are_as_thick_as_the_flows(branching):
    flows = mf.get.group_flows(branching).query("sampled > 0")
    thicknesses = []
    for ribbon in mf.pl.sankey(branching, min_share=0, show=False).collections:
        x, y = ribbon.get_paths()[0].vertices.T
        thicknesses.append([np.ptp(y[x == end]) for end in (x.min(), x.max())])
    expected = flows[["sent", "sampled"]].to_numpy()
    np.testing.assert_allclose(np.sort(thicknesses, axis=0), np.sort(expected, axis=0), atol=1e-6)


def test_sankey_has_a_full_bar_at_each_time(branching):
    ax = mf.pl.sankey(branching, show=False)
    places = [round(bar.get_center()[0]) for bar in ax.patches]
    np.testing.assert_allclose(
        np.bincount(places, [bar.get_height() for bar in ax.patches]), np.ones(6)
    )


def test_the_heatmap_holds_the_numbers_of_get(branching):
    options = {"n_genes": 5, "groupby": "cell_type", "groups": "B"}
    table = mf.get.heatmap(branching, **options)
    ax = mf.pl.heatmap(branching, show=False, **options)
    np.testing.assert_allclose(ax.collections[0].get_array().ravel(), table["scaled"])
    trends = mf.get.gene_trends(branching, table["gene"].unique(), groupby="cell_type", groups="B")
    np.testing.assert_allclose(table["mean"], trends["mean"], atol=1e-4)


def test_a_trace_shows_the_cells_that_have_weight(everything):
    shown = mf.pl.trace(everything, show=False).collections[1]
    middle = shown.get_offsets()[shown.get_array() == 1]
    chosen = everything[everything.obs.eval("day == 1 and side == 'left'")].obsm["X_pca"][:, :2]
    np.testing.assert_allclose(np.sort(middle, axis=0), np.sort(chosen, axis=0))
    assert np.average(shown.get_offsets()[:, 1], weights=shown.get_alpha()) > 0.1


def test_animate_writes_a_moving_gif(drift, tmp_path):
    ax = mf.pl.animate(drift, tmp_path / "movie.gif", n_frames=4, show=False)
    with Image.open(tmp_path / "movie.gif") as movie:
        assert movie.n_frames == 4
    last = drift.uns["mioflow"]["trajectories"][:, -1, :2]
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), last, atol=1e-5)
    assert [path.name for path in tmp_path.iterdir()] == ["movie.gif"]


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        ("growth", "growth=True"),
        ("fates", "tl.fates"),
        ("validation", "tl.validate"),
        ("trace", "tl.trace"),
    ],
)
def test_plots_name_the_verb_that_they_need(drift, plot, message):
    with pytest.raises(ValueError, match=message):
        getattr(mf.pl, plot)(drift)
    assert not plt.get_fignums()


def test_a_heat_map_names_the_genes_that_it_chooses_by_their_symbols(drift):
    drift.var["gene_symbol"] = symbols = list(drift.var_names)
    drift.var_names = [f"ENSG{i:011}" for i in range(drift.n_vars)]
    labels = mf.pl.heatmap(drift, show=False).get_yticklabels()
    assert {label.get_text().removesuffix(" *") for label in labels} == set(symbols)


def test_a_type_has_one_colour_in_all_plots(branching):
    mf.tl.lineage_graph(branching, "cell_type", n_resamples=2)

    def in_legend(ax):
        legend = ax.get_legend()
        handles = zip(legend.get_texts(), legend.legend_handles, strict=True)
        return {text.get_text(): to_hex(handle.get_color()) for text, handle in handles}

    colors = in_legend(mf.pl.trajectories(branching, color="cell_type", show=False))
    assert in_legend(mf.pl.trajectories(branching, color="mioflow_fate", show=False)) == {
        name: colors[name] for name in "AB"
    }
    shares = mf.pl.abundance(branching, "cell_type", show=False)
    assert {ax.get_title(): to_hex(ax.lines[0].get_color()) for ax in shares} == colors
    tree = mf.pl.lineage_graph(branching, show=False)
    bands = zip(tree.texts, tree.collections, strict=True)
    assert {name.get_text(): to_hex(band.get_facecolor()[0]) for name, band in bands} == colors
