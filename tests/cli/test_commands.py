from functools import partial

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest

import mioflow_sc as mf
from helpers import QUICK, contents, counts, drifting, few_plans_and_paths, quick_fit
from mioflow_sc.cli._stores import zarr_format


def files(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def test_from_a_table_to_trends(run, tmp_path):
    source = drifting()
    table = source.to_df().rename(columns={"up": "=up"}).join(source.obs)
    table.to_csv("cells.csv", sep=";", decimal=",", encoding="utf-16")
    assert run("fit", "cells.csv", "--time-key", "day", "-o", "fit.zarr")[0] == 0
    assert run("trends", "fit.zarr", "=up", "down", "--groupby", "side", "-o", "trends.csv")[0] == 0
    trends = pd.read_csv("trends.csv")
    assert set(trends["gene"]) == {"'=up", "down"}
    assert set(trends["group"]) == {"left", "right"}
    down = trends.query("gene == 'down'")
    np.testing.assert_allclose(down["mean"], 5 - down["time"], atol=0.2)
    assert (tmp_path / "trends.png").read_bytes().startswith(b"\x89PNG")


def test_in_place_gives_what_python_gives(run, drift):
    drifting(n=200).write_h5ad("cells.h5ad")
    assert run("fit", "cells.h5ad", "--time-key", "day", "--in-place")[0] == 0
    assert contents(ad.read_h5ad("cells.h5ad")) == contents(drift)


def test_validate_writes_its_scores(run, tmp_path):
    drifting().write_h5ad("cells.h5ad")
    assert (
        run("validate", "cells.h5ad", "--time-key", "day", "-o", "s.tsv", "--figure", "s.svg")[0]
        == 0
    )
    scores = pd.read_csv("s.tsv", sep="\t", index_col="method")["w1"]
    assert scores["mioflow"] < scores["previous"] / 2
    assert "<svg" in (tmp_path / "s.svg").read_text()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit cells.h5ad --time-key day", "either --output"),
        ("fit cells.h5ad --time-key day -o cells.h5ad", "overwrite the input"),
        ("fit cells.h5ad --time-key day -o link.h5ad", "overwrite the input"),
        ("fit cells.h5ad --time-key day -o nowhere/out.h5ad", "no folder"),
        ("fit cells.h5ad --time-key day -o out.csv", ".h5ad or .zarr"),
        ("fit absent.h5ad --time-key day -o out.h5ad", "no file absent.h5ad"),
        ("fit cut.h5ad --time-key day -o out.h5ad", "cut off"),
        ("fit cells.h5ad --time-key time -o out.h5ad", "Likely columns: 'day'"),
        ("fit cells.h5ad --time-key side -o out.h5ad", "--times 'left=0' --times 'right=1'"),
        ("fit cells.h5ad --time-key day --times 3 -o out.h5ad", "LABEL=NUMBER"),
        ("trends cells.h5ad up -o out.csv", "Run mioflow-sc fit first"),
    ],
)
def test_errors_are_one_message_and_write_nothing(run, tmp_path, command, message):
    drifting().write_h5ad("cells.h5ad")
    (tmp_path / "link.h5ad").symlink_to("cells.h5ad")
    (tmp_path / "cut.h5ad").write_bytes((tmp_path / "cells.h5ad").read_bytes()[:3000])
    before = files(tmp_path)
    status, error = run(*command.split())
    assert status == 1
    assert error.startswith("Error: ")
    assert message in error
    assert files(tmp_path) == before


@pytest.mark.parametrize("stage", ["fit", "write"])
def test_an_interrupt_leaves_the_output_as_it_was(run, tmp_path, monkeypatch, stage):
    import signal

    drifting().write_h5ad("cells.h5ad")
    (tmp_path / "out.h5ad").write_text("an earlier result")
    before = files(tmp_path)

    def half_written(store, *arguments, **options):
        store["half"] = 1
        signal.raise_signal(signal.SIGINT)

    def fit(*arguments, **options):
        if stage == "fit":
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(mf.tl, "fit", fit)
    monkeypatch.setattr(ad.io, "write_elem", half_written)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run("fit", "cells.h5ad", "--time-key", "day", "-o", "out.h5ad")[0] != 0
    finally:
        signal.signal(signal.SIGINT, previous)
    assert files(tmp_path) == before


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(mf.tl, "fit", partial(mf.tl.fit, **QUICK))
    with few_plans_and_paths():
        yield


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize(("compression", "mode"), [("gzip", 0o600), ("lzf", 0o664), (None, 0o640)])
def test_in_place_keeps_compression_permissions_and_links(run, tmp_path, compression, mode):
    drifting().write_h5ad(file := tmp_path / "cells.h5ad", compression=compression)
    file.chmod(mode)
    (tmp_path / "link.h5ad").symlink_to(file)
    assert run("fit", "link.h5ad", "--time-key", "day", "--in-place")[0] == 0
    assert (tmp_path / "link.h5ad").is_symlink()
    assert file.stat().st_mode & 0o777 == mode
    with h5py.File(file) as stored:
        assert "mioflow" in stored["uns"]
        assert stored["X"].compression == compression


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize("version", [2, 3])
def test_in_place_keeps_a_zarr_store_private_and_in_its_version(run, tmp_path, version):
    with zarr_format(version):
        drifting().write_zarr(store := tmp_path / "cells.zarr")
    assert (store / "zarr.json").exists() == (version == 3)
    for path in (store, *store.rglob("*")):
        path.chmod(0o700 if path.is_dir() else 0o600)
    assert run("fit", "cells.zarr", "--time-key", "day", "--in-place")[0] == 0
    assert {path.stat().st_mode & 0o777 for path in (store, *store.rglob("*"))} == {0o700, 0o600}
    assert (store / "zarr.json").exists() == (version == 3)


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize("output", ["fit.h5ad", "fit.zarr"])
def test_columns_with_a_slash_are_saved_and_found_again(run, output):
    source = drifting()
    obs = source.obs.set_axis(["day/night", "left/right"], axis=1)
    source.to_df().join(obs).to_csv("cells.csv")
    assert run("fit", "cells.csv", "--time-key", "day/night", "-o", output)[0] == 0
    assert run("trends", output, "up", "--groupby", "left/right", "-o", "trends.csv")[0] == 0
    assert set(pd.read_csv("trends.csv")["group"]) == {"left", "right"}


@pytest.mark.usefixtures("quick")
def test_an_export_from_seurat_is_saved_with_its_gene_names(run):
    adata = drifting()
    adata.raw = ad.AnnData(adata.X, var=pd.DataFrame({"names": adata.var_names}, list("0123")))
    adata.write_h5ad("cells.h5ad")
    with h5py.File("cells.h5ad", "r+") as file:
        var = file["raw/var"]
        var.move("_index", "numbers")
        var.move("names", "_index")
        var.attrs.update({"_index": "numbers", "column-order": ["_index"]})
    assert "_index" in ad.read_h5ad("cells.h5ad").raw.var
    assert run("fit", "cells.h5ad", "--time-key", "day", "-o", "fit.h5ad")[0] == 0
    assert list(ad.read_h5ad("fit.h5ad").raw.var_names) == list(adata.var_names)


@pytest.mark.usefixtures("quick")
@pytest.mark.filterwarnings("always:.*is taken for RNA counts")
def test_values_are_kept_on_request(run):
    counts().write_h5ad("cells.h5ad")
    fit = ("fit", "cells.h5ad", "--time-key", "day", "--in-place")
    assert "Pass --no-normalize to keep" in run(*fit)[1]
    assert run(*fit, "--no-normalize") == (0, "")
    assert "mioflow_size_factor" not in ad.read_h5ad("cells.h5ad").obs


def test_validate_judges_the_fit_in_the_file(run):
    adata = quick_fit(drifting(), use_rep="X", key_added="mine", rng=3)
    adata.write_h5ad("cells.h5ad")
    assert run("validate", "cells.h5ad", "--key", "mine", "-o", "scores.csv")[0] == 0
    pd.testing.assert_frame_equal(pd.read_csv("scores.csv"), mf.tl.validate(adata, key="mine"))
