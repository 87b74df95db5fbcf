"""The pictures of the README, of the report, and of the recipes."""

from __future__ import annotations

import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from playwright.sync_api import Browser, sync_playwright

import mioflow_sc as mf
from benchmarks.common.paths import DOCS, ROOT

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]
LINEAGES = {"neurons": "#D55E00", "neural crest": "#009E73", "endoderm": "#0072B2"}
"""Those in the README's picture, in colours that stay apart for colour-blind readers."""
GENES = ["POU5F1", "PAX6"]
"""Its genes: a marker of stem cells, and one of the neuroectoderm."""


def find_browser() -> str | None:
    names = [os.environ.get("CHROMIUM", ""), "chromium", "chromium-browser", "google-chrome"]
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def browser() -> Iterator[Browser]:
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=find_browser(), args=FLAGS)


def recipes() -> None:
    """Run the recipes, and save the last figure of each block that a picture follows."""
    pattern = r"^```python\n(.*?)^```\n(?:\n!\[[^\n]*\]\((recipes/\w+\.png)\))?"
    names: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for code, name in re.findall(pattern, (DOCS / "usage.md").read_text(), re.M | re.S):
            exec(code, names)
            if name:
                plt.gcf().savefig(DOCS / name, dpi=90)
            plt.close("all")


def embryoid_bodies() -> None:
    """Draw the README's picture, from the fit that the tutorial on the paper's study makes."""
    notebook = json.loads((ROOT / "tutorials" / "embryoid_body.ipynb").read_text())
    names: dict[str, Any] = {}
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
        if "adata" in names and "mioflow" in names["adata"].uns:
            break
    adata = names["adata"]
    mf.tl.fates(adata, "type")
    figure, axes = plt.subplot_mosaic(
        [["paths", gene] for gene in GENES],
        figsize=(10, 4.8),
        width_ratios=[2, 1],
        layout="constrained",
    )
    palette = dict.fromkeys(adata.obs["type"].cat.categories, "0.7") | LINEAGES
    lineages = {"groupby": "type", "groups": list(LINEAGES), "palette": palette}
    paths = mf.pl.trajectories(adata, n_paths=45, ax=axes["paths"], **lineages)
    paths.set_title("Paths of single cells", fontsize="medium")
    paths.get_legend().remove()
    panels = [axes[gene] for gene in GENES]
    mf.pl.gene_trends(adata, GENES, band=False, points=False, ax=panels, **lineages)
    # The samples' own labels, such as "Day 00-03", are too long to stand upright.
    days = sorted(adata.obs["time"].unique())
    windows = [label.removeprefix("Day ") for label in adata.obs["day"].cat.categories]
    for panel in panels:
        panel.set_xticks(days, windows, rotation=0, ha="center")
        panel.set_title(panel.get_title(), style="italic")
    figure.savefig(DOCS / "embryoid_bodies.png", dpi=150)


def report() -> None:
    """Photograph the top of the report on the worm."""
    if find_browser() is None:
        print("Leaving the picture as it is: there is no Chromium on PATH, or in CHROMIUM.")
        return
    adata = mf.datasets.worm_sampled()
    adata.obs["minutes"] = adata.obs["time"]
    mf.tl.fit(adata, "minutes")
    with tempfile.TemporaryDirectory() as folder, browser() as chromium:
        path = Path(folder, "report.html")
        title = "Neurons of C. elegans (Packer et al. 2019)"
        mf.report(adata, path, cluster_key="cell_type", title=title)
        page = chromium.new_page(viewport={"width": 1180, "height": 500}, device_scale_factor=1.5)
        page.goto(path.as_uri())
        summary = page.locator("#summary").bounding_box()
        page.set_viewport_size({"width": 1180, "height": int(summary["y"] + summary["height"])})
        page.screenshot(path=DOCS / "report.png")


if __name__ == "__main__":
    plt.switch_backend("agg")
    embryoid_bodies()
    recipes()
    report()
