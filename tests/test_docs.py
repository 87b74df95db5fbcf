"""Run every code block of the README and the manual, and every notebook."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import mioflow_sc as mf
import stand_ins
from helpers import ROOT, drifting, few_plans_and_paths, shared, unavailable
from mioflow_sc._flow.training import FlowOptions
from mioflow_sc.cli import main
from mioflow_sc.datasets import _studies

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

pytestmark = pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return [pytest.param(page, id=page.name) for page in PAGES if blocks(page, language)]


@pytest.fixture(autouse=True)
def _users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MIOFLOW_SC_CACHE", str(tmp_path / "cache"))
    adata = drifting()
    adata.var_names = ["HAND2", "b", "c", "d"]
    adata.obs["cell_type"] = adata.obs["side"]
    adata.write_h5ad("cells.h5ad")
    adata.to_df().join(adata.obs).to_csv("cells.csv")


@pytest.fixture(autouse=True)
def _short_training(monkeypatch):
    """These tests ask whether the examples run. Others judge the results."""

    def sized(recipe, surveys):
        steps = {"warm_start_steps": 80, "local_steps": 1, "global_steps": 0}
        geometry = recipe.geometry and replace(recipe.geometry, steps=10)
        training = replace(recipe.training, **steps)
        return replace(recipe, geometry=geometry, training=training)

    monkeypatch.setattr(FlowOptions, "scaled", sized)
    with few_plans_and_paths():
        yield


@pytest.fixture(autouse=True)
def _small_data(monkeypatch):
    def thinned(load, step):
        return lambda **options: load(**options)[::step].copy()

    steps = dict(
        simulated=4, dusp1=10, embryoid_body_pcs=20, embryoid_body_markers=4, worm_sampled=4
    )
    for name, step in steps.items():
        monkeypatch.setattr(mf.datasets, name, thinned(getattr(mf.datasets, name), step))


def test_no_block_is_in_a_language_that_is_not_run():
    for page in PAGES:
        openings = re.findall(r"^ *```(.*)$", page.read_text(), re.MULTILINE)[::2]
        assert all(kind in ("python", "sh", "r") or kind.startswith("{") for kind in openings), page


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("page", pages_with("r"))
def test_edger_finds_the_response_in_our_samples(page):
    if not shutil.which("Rscript") or subprocess.call(["Rscript", "-e", "library(edgeR)"]):
        unavailable("R with edgeR")
    names = {"mf": mf}
    for code in blocks(page, "python"):
        if "both =" in code or "pseudobulk" in code:
            exec(code, names)
    Path("recipe.R").write_text("".join(blocks(page, "r")))
    assert subprocess.check_output(["Rscript", "recipe.R"], text=True).count("sim_response") >= 8


@pytest.mark.parametrize("page", pages_with("python"))
def test_python_blocks(page):
    exec(code := "\n".join(blocks(page, "python")), {})
    assert bool(plt.get_fignums()) == (".pl." in code)


def run_line(program, *arguments):
    """Run our own command in this process. test_install.py runs it as a program."""
    if program == "pip":
        site = Path("site").resolve()
        pip = [sys.executable, "-m", "pip", *arguments, "--quiet", "--no-deps", "--target", site]
        subprocess.run(pip, cwd=ROOT, check=True)
        assert (site / "bin" / "mioflow-sc").exists()
    elif program == "make":
        make = ["make", "--dry-run", "--no-print-directory", *arguments]
        recipe = subprocess.run(make, cwd=ROOT, check=True, capture_output=True, text=True).stdout
        if arguments != ("test",):  # That one is running now.
            run_line(*shlex.split(recipe.splitlines()[-1]))
    else:
        assert Path(program).name == "mioflow-sc"
        with pytest.raises(SystemExit, match=r"^0$"):
            main(arguments)


@pytest.mark.usefixtures("log")
@pytest.mark.parametrize("page", pages_with("sh"))
def test_shell_blocks(page, tmp_path, monkeypatch):
    for line in "".join(blocks(page, "sh")).splitlines():
        run_line(*shlex.split(line, comments=True))
    made = {"README.md": ["report.html", "mioflow-demo/report.html"], "cli.md": ["trends.png"]}
    assert all((tmp_path / name).exists() for name in made[page.name])


def code_cells(name):
    notebook = json.loads((ROOT / "tutorials" / f"{name}.ipynb").read_text())
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


def needs_download(cell):
    return "skip-execution" in cell["metadata"].get("tags", [])


def run_cells(cells):
    exec("\n".join("".join(cell["source"]) for cell in cells), {})
    assert plt.get_fignums()


@pytest.mark.parametrize("name", sorted(path.stem for path in (ROOT / "tutorials").glob("*.ipynb")))
def test_stored_notebooks(name, tmp_path, monkeypatch):
    def umap(adata):
        adata.obsm["X_umap"] = adata.obsm["X_pca"][:, :2]

    # Compiling scanpy's UMAP takes over a minute. `make notebooks` runs the real one.
    monkeypatch.setattr("scanpy.pp.neighbors", lambda adata: None)
    monkeypatch.setattr("scanpy.tl.umap", umap)
    shutil.copytree(shared("data", "downloads"), tmp_path / "cache")
    run_cells(cell for cell in code_cells(name) if not needs_download(cell))
    assert any("image/png" in out.get("data", {}) for c in code_cells(name) for out in c["outputs"])


@pytest.mark.parametrize(
    ("name", "remote", "archive"),
    [
        ("embryoid_body", "EMBRYOID_BODY", stand_ins.embryoid_archive),
        ("aml", "AML", stand_ins.aml_archive),
    ],
)
def test_the_papers_studies_run_on_stand_ins_and_store_no_output(
    name, remote, archive, server, monkeypatch
):
    server.body = archive()
    monkeypatch.setattr(
        _studies, remote, replace(getattr(_studies, remote), url=server.url, sha256=None)
    )
    imports, *others = code_cells(name)
    not_run = list(filter(needs_download, others))
    run_cells([imports, *not_run])
    assert not any(cell["outputs"] for cell in not_run)
