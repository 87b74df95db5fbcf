"""The commands that ask a fit, and the report."""

import re
import warnings
from pathlib import Path

import anndata as ad
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from typer.main import get_command

import mioflow_sc as mf
from deliveries import write_folder
from helpers import QUICK, cells, counts, drifting, few_plans_and_paths, quick_fit
from mioflow_sc.cli import app, main
from pages import sections, table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def fits(monkeypatch):
    """Make fits quick, and list their arguments."""
    calls = []
    fit = mf.tl.fit

    def quickly(adata, time_key, **options):
        calls.append(options | {"time_key": time_key})
        fit(adata, time_key, **options | QUICK)

    monkeypatch.setattr(mf.tl, "fit", quickly)
    with few_plans_and_paths():
        yield calls


def _arms():
    adata = drifting()
    adata.obs["arm"] = np.resize([*"ab"], 240)
    adata.obs["dish"] = np.resize([*"xyz"], 240)
    adata.obs["side"] = adata.obs["side"].cat.rename_categories({"left": "=l/r"})
    adata.X[:, 3] += 3 * (adata.obs["arm"] == "b")
    return quick_fit(adata, condition_key="arm", replicate_key="dish")


@pytest.fixture
def arms(run, once):
    (adata := once(_arms)).write_h5ad("fit.h5ad")
    return adata


def test_abundance_and_pace_are_those_of_python(run, arms):
    sides = ("--group", "b", "--reference", "a")
    types = ("--cluster-key", "side")
    for options, expected, column in [
        (("abundance", *types), mf.get.abundance(arms, "side", groupby="arm"), "ci_upper"),
        (("abundance", *types, *sides), mf.tl.compare_abundance(arms, "side", "b", "a"), "pvalue"),
        (("pace", *sides), mf.tl.compare_pace(arms, "b", "a"), "ci_lower"),
    ]:
        assert run(*options, "fit.h5ad", "-o", "out.csv", "--figure", "out.png")[0] == 0
        np.testing.assert_allclose(pd.read_csv("out.csv")[column], expected[column], rtol=1e-5)
    assert "both --group and" in run("abundance", "fit.h5ad", *types, *sides[:2], "-o", "o.csv")[1]


def test_covariates_scores_and_gene_sets_reach_the_functions(run, arms, fits):
    options = ("--time-key", "day", "--covariate", "dish", "--covariate", "arm")
    assert run("fit", "fit.h5ad", *options, "-o", "new.h5ad")[0] == 0
    assert fits[0]["covariates"] == ["dish", "arm"]
    assert run("trends", "new.h5ad", "0", "--obsm", "X_pca", "--no-figure", "-o", "t.csv")[0] == 0
    assert np.ptp(pd.read_csv("t.csv")["mean"]) == pytest.approx(3, abs=0.2)
    Path("sets.gmt").write_text("name,description,gene\n")
    assert "Line 1 of sets.gmt" in run("report", "new.h5ad", "--gene-sets", "sets.gmt")[1]


def test_fates_and_drivers_are_those_of_python(run, arms):
    mf.tl.fates(arms, "side")
    line = "fates fit.h5ad --cluster-key side -o fates.zarr --figure fates.pdf"
    assert run(*line.split())[0] == 0
    assert run("fates", "fates.zarr", "-o", "fates.csv")[0] == 0
    fates = pd.read_csv("fates.csv", index_col="cell")
    assert list(fates) == ["'=l/r", "right", "fate", "entropy"]
    np.testing.assert_allclose(fates.iloc[:, :2].loc[arms.obs_names], arms.obsm["mioflow_fates"])
    assert Path("fates.pdf").exists()
    for options, n_rows in (("--fate right", 4), ("", 8)):
        assert (
            run(*f"drivers fates.zarr --time 1 {options} -o d.tsv --figure d.png".split())[0] == 0
        )
        found = pd.read_csv("d.tsv", sep="\t")
        assert (len(found), set(found["time"])) == (n_rows, {1})
        expected = mf.tl.drivers(arms, "right", time=1)
        np.testing.assert_allclose(found.query("fate == 'right'")["effect"], expected["effect"])


@pytest.mark.parametrize(
    ("options", "first"),
    [
        ("--group b --reference a", "noise"),
        ("--group b --reference a --within side=right", "noise"),
        ("--groupby side --group =l/r --reference right", "lateral"),
    ],
)
@pytest.mark.usefixtures("arms")
def test_compare(run, options, first):
    assert run(*f"compare fit.h5ad {options} -o c.csv --figure c.svg".split())[0] == 0
    best = pd.read_csv("c.csv").iloc[0]
    assert (best["gene"], best["replication"]) == (first, "replicate")
    assert best["effect"] > 0


def test_compare_takes_a_baseline_and_several_groups(run):
    adata = drifting()
    adata.obs["arm"] = np.resize([*"abc"], adata.n_obs)
    adata.obs["donor"] = np.resize([*"wxyz"], adata.n_obs)
    quick_fit(adata, condition_key="arm", replicate_key="donor").write_h5ad("three.h5ad")
    line = "compare three.h5ad --group b --group c --reference a --baseline 1 -o c.csv"
    assert run(*line.split())[0] == 0
    expected = mf.tl.compare(adata, "arm", ["b", "c"], "a", baseline=1)
    found = pd.read_csv("c.csv", index_col="gene")
    np.testing.assert_allclose(found[["effect", "pvalue"]], expected[["effect", "pvalue"]], 1e-4)
    assert list(found["largest_in"]) == list(expected["largest_in"])


@pytest.mark.usefixtures("arms")
def test_info_describes_files_with_and_without_a_fit(capsys):
    adata = drifting()
    adata.layers["counts"] = adata.X
    adata.write_h5ad("cells.h5ad")
    for name, said in (
        ("cells", ["240 cells, 4 genes", "day (3 distinct): 0.0, 1.0, 3.0", "no fit"]),
        ("cells", ["Layers: counts\n"]),
        ("fit", ["Layers: none\n"]),
        ("fit", ["condition_key: arm", "3, paired across times", "validation: not run"]),
    ):
        with pytest.raises(SystemExit, match="0"):
            main(["info", f"{name}.h5ad"])
        printed = capsys.readouterr().out
        assert [words for words in said if words not in printed] == []


@pytest.mark.usefixtures("fits")
def test_fit_takes_replicates_clones_transitions_and_chance_from_a_table(run):
    source = drifting()
    labels = {"dish": np.arange(240) % 3, "clone": np.resize([*range(39), np.nan], 240)}
    source.to_df().join(source.obs.assign(**labels)).to_csv("cells.csv")
    options = "--replicate-key dish --clone-key clone --chance 2 --type-key side "
    options += "--transition left=right --transition right="
    assert run(*f"fit cells.csv --time-key day -o fit.h5ad {options}".split())[0] == 0
    facts = mf.get.design(ad.read_h5ad("fit.h5ad")).attrs
    assert facts["n_genes"] == 4
    assert facts["options"]["transitions"] == ("side", {"left": ["right"], "right": []})
    assert [facts["options"][n] for n in ("replicate_key", "clone_key", "chance")] == [
        "dish",
        "clone",
        2,
    ]


def test_graph_writes_the_table_the_figure_and_graphml(run):
    adata = drifting()
    adata.obs["type"] = np.where(adata.obs["day"] == 0, "<stem> & co", adata.obs["side"])
    quick_fit(adata).write_h5ad("fit.h5ad")
    asked = ("graph", "fit.h5ad", "-o", "tree.csv", "--cluster-key", "type")
    assert run(*asked, "--color", "upp")[0] == run(*asked, "--graphml", "fit.h5ad")[0] == 1
    assert [path.name for path in Path().iterdir()] == ["fit.h5ad"]
    assert run(*asked, "--color", "up") == (0, "")
    edges = pd.read_csv("tree.csv")
    graph = nx.read_graphml("tree.graphml")
    pd.testing.assert_frame_equal(edges, mf.tl.lineage_graph(adata, "type"), check_dtype=False)
    pd.testing.assert_frame_equal(
        nx.to_pandas_edgelist(graph)[edges.columns].sort_values("weight", ignore_index=True),
        edges.sort_values("weight", ignore_index=True),
    )
    assert dict(graph.nodes(data="leaf")) == {"<stem> & co": False, "left": True, "right": True}
    assert Path("tree.png").read_bytes().startswith(b"\x89PNG")


def test_report_goes_from_a_sample_sheet_to_the_page(run, fits):
    adata = counts(n=40)
    adata.X[0] = 0
    rows = ["path,day,Replicate"]
    for (day, dish), sample in adata.obs.groupby(["day", np.resize([*"ab"], 120)]):
        write_folder(adata[sample.index], Path(f"run/{day}{dish}"))
        rows.append(f"run/{day}{dish},d{day},{dish}")
    Path("samples.csv").write_text("\n".join(rows))
    assert run("report", "samples.csv", "--time-key", "day", "--no-validate")[0] == 0
    page = Path("samples.html").read_text("utf-8")
    assert fits[0]["replicate_key"] == "Replicate"
    assert table(page, "dropped_cells")["few_counts"].tolist() == [1, 0, 0, 0, 0, 0]
    assert table(page, "sample_check")["n_cells"].tolist() == [19, 20, 20, 20, 20, 20]
    assert "a cell was dropped if it has under 10%" in page
    assert "exists already" in run("report", "samples.csv", "--time-key", "day")[1]


def test_fit_does_not_overwrite_a_sample_of_its_sheet(run):
    counts().write_h5ad("a.h5ad")
    Path("samples.csv").write_text("path,dish\na.h5ad,1")
    before = Path("a.h5ad").read_bytes()
    assert "overwrite" in run("fit", "samples.csv", "--time-key", "day", "-o", "a.h5ad")[1]
    assert Path("a.h5ad").read_bytes() == before


def test_report_copes_with_two_times_no_clusters_and_no_genes(run, fits):
    points = np.random.default_rng(0).normal(0, 0.2, (200, 3))
    points[100:, 0] += np.resize([-2, 2], 100)
    cells(points, np.repeat(["day 0", "day 2"], 100)).write_h5ad("cells.h5ad")
    before = Path("cells.h5ad").read_bytes()
    assert run("report", "cells.h5ad", "--time-key", "day", "-o", "page.html")[0] == 0
    page = Path("page.html").read_text("utf-8")
    assert " ".join(sections(page)) == "summary tree design samples validation paths fates methods"
    np.testing.assert_allclose(table(page, "end_states")["share of cells"], [0.5, 0.5], atol=0.08)
    assert "The report lacks" not in page
    assert (len(fits), Path("cells.h5ad").read_bytes()) == (1, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--cluster-key sides", "Did you mean 'side'"),
        ("--cluster-key side --terminal rihgt", "Did you mean 'right'"),
        ("--terminal left", "--cluster-key"),
        ("--gene side", "no gene 'side'"),
        ("--gene upp", "Did you mean 'up'"),
        ("--gene-symbols symbol", "no column 'symbol'"),
        ("--condition-key side --reference lef", "Did you mean 'left'"),
        ("--gene-sets sets.gmt", "No gene set has"),
    ],
)
def test_report_refuses_a_mistyped_name_before_the_fit(run, fits, options, message):
    drifting().write_h5ad("cells.h5ad")
    Path("sets.gmt").write_text("set\t\ta\tb\n")
    status, error = run(*f"report cells.h5ad --time-key day {options}".split())
    assert (status, fits) == (1, [])
    assert message in error


def test_report_warns_once_names_its_own_options_and_takes_end_states(run, fits):
    drifting().write_h5ad("cells.h5ad")
    options = "--time-key day --cluster-key side --terminal left --terminal right --no-validate"
    with warnings.catch_warnings(action="always", category=UserWarning):
        status, error = run("report", "cells.h5ad", *options.split())
    lines = error.splitlines()
    assert status == 0
    assert len(lines) == len(set(lines)) > 0
    known = {flag for option in get_command(app).commands["report"].params for flag in option.opts}
    assert set() < set(re.findall(r"--[a-z-]+", error)) <= known
    assert "chosen by the user" in Path("cells.html").read_text("utf-8")


@pytest.mark.usefixtures("arms")
def test_report_refits_only_if_an_option_differs(run, fits, monkeypatch):
    monkeypatch.setattr(mf, "report", lambda *arguments, **options: None)
    for options in ("", "--time-key day --condition-key arm --seed 0", "--seed 1"):
        assert run(*f"report fit.h5ad -o page.html {options}".split())[0] == 0
    assert [(fit["rng"], fit["condition_key"]) for fit in fits] == [(1, "arm")]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("report cells.h5ad -o page.html", "--time-key"),
        ("report fit.h5ad -o page.pdf", ".html"),
        ("report fit.h5ad -o page.html --reference c", "no --condition-key"),
        ("fates fit.h5ad -o fit.h5ad", "overwrite the input"),
        ("fates fit.h5ad --terminal right -o f.csv", "--terminal names groups"),
        ("drivers fit.h5ad --cluster-key side --time 2 -o d.csv", "No cells were sampled"),
        ("compare fit.h5ad --group a --reference b --within side -o c.csv", "COLUMN=TYPE"),
        ("fit cells.h5ad --time-key day --transition a=b -o out.h5ad", "--type-key"),
    ],
)
def test_errors_write_nothing(run, drift, tmp_path, command, message):
    drift.write_h5ad("fit.h5ad")
    drifting().write_h5ad("cells.h5ad")
    status, error = run(*command.split())
    assert status == 1
    assert message in error
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cells.h5ad", "fit.h5ad"]
