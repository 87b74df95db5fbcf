import subprocess
import sys

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import mioflow_sc as mf
from helpers import ROOT, contents, moved, picture
from mioflow_sc._lineage.fates import fate_probabilities
from mioflow_sc._store.fates import stored_fates
from mioflow_sc._store.fit import Fit
from mioflow_sc._store.format import FORMAT


def answers(adata):
    return [
        mf.tl.predict(adata, 2, genes="up").to_df(),
        mf.get.gene_trends(adata, "up", groupby="side"),
        mf.get.trajectories(adata),
        mf.tl.drivers(adata, "left"),
        mf.tl.perturb(adata, {"lateral": 0}),
    ]


@pytest.mark.parametrize("store", ["h5ad", "zarr"])
def test_all_results_are_read_back_whole(everything, store, tmp_path):
    path = tmp_path / f"fit.{store}"
    getattr(everything, f"write_{store}")(path)
    again = getattr(ad, f"read_{store}")(path)
    assert contents(again) == contents(everything)
    for read, original in zip(answers(again), answers(everything), strict=True):
        pd.testing.assert_frame_equal(read, original)
    for plot in (mf.pl.validation, mf.pl.losses):
        np.testing.assert_array_equal(picture(plot, again), picture(plot, everything))


def test_a_new_process_predicts_the_same_without_pickle(drift, tmp_path):
    drift.write_h5ad(tmp_path / "fit.h5ad")
    script = """
import anndata, numpy, pickle, torch, mioflow_sc as mf
predict = mf.tl.predict
pickle.load = pickle.loads = pickle.Unpickler = torch.load = None
numpy.save("moved.npy", predict(anndata.read_h5ad("fit.h5ad"), 2, cells={"day": 0}).obsm["X_pca"])
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "moved.npy"), moved(drift, 0, 2))


@pytest.mark.parametrize("change", [np.negative, lambda x: x[::-1, ::-1], lambda x: x[:, :2]])
def test_a_recomputed_representation_asks_for_a_refit(drift, change):
    drift.obsm["X_pca"] = change(drift.obsm["X_pca"])
    for call in (
        lambda: moved(drift, 0, 1),
        lambda: mf.pl.trajectories(drift),
        lambda: mf.get.gene_trends(drift, "up"),
    ):
        with pytest.raises(ValueError, match="Refit"):
            call()


WEIGHT = "field.drift.first.weight"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda r: r.update(format=99), "Upgrade mioflow-sc"),
        (lambda r: r.update(format="one"), "no version number"),
        (lambda r: r.pop("format"), "did not write it"),
        (lambda r: r.pop("model"), "lacks 'model'"),
        (lambda r: r.update(model=b"\x80\x04."), "in its model"),
        (lambda r: r.update(trajectories=np.zeros(3)), "'trajectories' do not have the shape"),
        (lambda r: r["model"].pop("config"), "lacks 'config'"),
        (lambda r: r["model"].update(config="{"), "checksum"),
        (lambda r: r["model"]["weights"].pop(WEIGHT), "checksum"),
        (lambda r: r["model"]["weights"][WEIGHT].fill(0), "checksum"),
        (lambda r: r["model"]["weights"][WEIGHT].fill(np.nan), "not all finite"),
    ],
)
def test_a_damaged_or_foreign_fit_names_the_cause(drift, damage, message):
    damage(drift.uns["mioflow"])
    with pytest.raises(ValueError, match=message):
        mf.tl.predict(drift, 1)


@pytest.fixture(params=range(1, FORMAT + 1), ids="format {}".format)
def released(request):
    adata = ad.read_h5ad(ROOT / "tests" / "data" / f"format_{request.param}.h5ad")
    assert adata.uns["mioflow"]["format"] == request.param
    return adata


def test_a_stored_fit_gives_the_answers_stored_with_it(released):
    expected, later = released.uns["expected"], mf.tl.predict(released, 2, condition="left")
    np.testing.assert_allclose(later.obsm["X_pca"], expected["points"], atol=1e-4)
    np.testing.assert_allclose(later.obs["weight"], expected["weights"], atol=1e-4)
    assert mf.tl.drivers(released, "left").index[0] == "lateral"
    paths = mf.get.trajectories(released).filter(like="pca")
    np.testing.assert_array_equal(paths, released.uns["mioflow"]["trajectories"].reshape(10, 3))
    bars = mf.pl.validation(released, metrics="energy", show=False).patches
    scores = released.uns["mioflow_validation"]["scores"]["energy"]
    np.testing.assert_allclose(sum(bar.get_height() for bar in bars), scores.sum() / 2)


def test_a_stored_chain_gives_the_fates_and_lineages_stored_with_it():
    adata = ad.read_h5ad(ROOT / "tests" / "data" / "format_3.h5ad")[::-1].copy()
    trends = mf.get.gene_trends(adata, "lateral", groupby="side").query("time in (0, 1, 3)")
    np.testing.assert_allclose(trends["mean"], adata.uns["expected"]["lineages"], atol=1e-5)
    query, stored = stored_fates(fit := Fit(adata, "mioflow"))
    np.testing.assert_allclose(fate_probabilities(fit, query, fit.descent), stored, atol=1e-9)


def test_a_stored_fit_answers_every_verb(released, tmp_path):
    record = released.uns["mioflow"]
    places = np.average(record["trajectories"][..., 0], axis=0, weights=record["weights"])
    if not record.get("population"):
        np.testing.assert_allclose(mf.get.gene_trends(released, "up")["mean"], 1 + 2 * places, 1e-4)
    for groupby in ("side", "arm"):
        table = mf.get.gene_trends(released, "up", groupby=groupby).query("time in (0, 1, 3)")
        np.testing.assert_allclose(table["mean"], 1 + 2 * table["time"], atol=0.35)
        assert mf.get.gene_fit(released, "up", groupby=groupby)["reliable"].all()
        # A rising gene is drawn from 0 to 1 in each group.
        for ax in mf.pl.heatmap(released, "up", groupby=groupby, show=False):
            drawn = np.ravel([*ax.images, *ax.collections][0].get_array())
            np.testing.assert_allclose(drawn[[0, -1]], [0, 1], atol=0.05)
        grouped = picture(mf.pl.trajectories, released, groupby=groupby)
        assert not np.array_equal(grouped, picture(mf.pl.trajectories, released))
    with pytest.warns(UserWarning, match="these samples only|compared at"):
        assert mf.tl.compare(released, "side", "left", "right").index[0] == "lateral"
    trends = mf.get.gene_trends(released, "up")
    assert (trends["ci_lower"] < trends["mean"]).all()
    change = mf.tl.perturb(released, {"lateral": 0})["change"]
    assert change.sum() == pytest.approx(0)
    screened = mf.tl.screen(released, "left")["change"]["lateral"]
    assert screened == pytest.approx(change["left"], abs=0.02)
    assert mf.get.group_flows(released, "side")["sent"].sum() == pytest.approx(2)
    mf.tl.trace(released, {"day": 1})
    assert released.obs["mioflow_trace"].sum() == pytest.approx(3)
    for verb in (mf.tl.velocity, mf.tl.transition_matrix, mf.tl.trajectories):
        verb(released)
    mf.tl.fates(released, "side")
    mf.tl.lineage_graph(released, n_resamples=2)
    released.write_h5ad(tmp_path / "again.h5ad")
    again = ad.read_h5ad(tmp_path / "again.h5ad")
    assert contents(again) == contents(released)
    for name in ("fates", "growth", "lineage_graph", "losses", "sankey", "stream", "trace"):
        plot = getattr(mf.pl, name)
        np.testing.assert_array_equal(picture(plot, again), picture(plot, released))
    assert mf.get.gene_trends(again, "up")["mean"][0] == pytest.approx(again.X[:24, 0].mean())
