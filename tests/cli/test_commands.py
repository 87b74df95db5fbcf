import anndata as ad
import numpy as np
import pandas as pd
import pytest

import mioflow_sc as mf
from helpers import contents, drifting
from mioflow_sc.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run the command in an empty folder; return its status and what it wrote to stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TQDM_DISABLE", "")

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([*arguments, "--quiet"])
        return stop.value.code, capsys.readouterr().err

    return run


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

    def half_written(adata, path):
        path.write_text("half")
        signal.raise_signal(signal.SIGINT)

    def fit(*arguments, **options):
        if stage == "fit":
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(mf.tl, "fit", fit)
    monkeypatch.setattr(ad.AnnData, "write_h5ad", half_written)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run("fit", "cells.h5ad", "--time-key", "day", "-o", "out.h5ad")[0] != 0
    finally:
        signal.signal(signal.SIGINT, previous)
    assert files(tmp_path) == before
