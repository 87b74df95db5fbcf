import subprocess
import sys
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import mioflow_sc as mf
from helpers import contents, moved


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
    assert mf.pl.validation(again, show=False)
    assert mf.pl.losses(again, show=False).lines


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


def test_a_fit_stored_in_format_1_gives_the_answers_stored_with_it():
    adata = ad.read_h5ad(Path(__file__).with_name("format_1.h5ad"))
    expected, later = adata.uns["expected"], mf.tl.predict(adata, 2, condition="left")
    np.testing.assert_allclose(later.obsm["X_pca"], expected["points"], atol=1e-4)
    np.testing.assert_allclose(later.obs["weight"], expected["weights"], atol=1e-4)
    assert mf.tl.drivers(adata, "left").index[0] == "lateral"
    assert len(mf.get.trajectories(adata)) == 10
    assert mf.pl.validation(adata, show=False)
