"""The pictures of the README, of the report, and of the recipes."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

import matplotlib.pyplot as plt
from playwright.sync_api import Browser, sync_playwright

import mioflow_sc as mf
from benchmarks.common.paths import DOCS

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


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


def main() -> None:
    plt.switch_backend("agg")
    recipes()
    adata = mf.datasets.worm_sampled()
    adata.obs["minutes"] = adata.obs["time"]
    mf.tl.fit(adata, "minutes")
    mf.tl.lineage_graph(adata, "cell_type")
    mf.pl.lineage_graph(adata, show=False).figure.savefig(DOCS / "tree.png", dpi=130)
    lineages = {"groupby": "cell_type", "groups": ["ADL", "AFD", "ASJ"], "along": "cell_time"}
    colors = {"ADL": "C2", "AFD": "C0", "ASJ": "C1"}
    axes = mf.pl.gene_trends(
        adata, ["cnd-1", "gcy-8"], band="ci", palette=colors, show=False, **lineages
    )
    axes[0].figure.savefig(DOCS / "trends.png", dpi=110)
    if find_browser() is None:
        print("Leaving the picture as it is: there is no Chromium on PATH, or in CHROMIUM.")
        return
    with tempfile.TemporaryDirectory() as folder, browser() as chromium:
        path, title = Path(folder, "report.html"), "Neurons of C. elegans (Packer et al. 2019)"
        mf.report(adata, path, cluster_key="cell_type", title=title)
        page = chromium.new_page(viewport={"width": 1180, "height": 500}, device_scale_factor=1.5)
        page.goto(path.as_uri())
        summary = page.locator("#summary").bounding_box()
        page.set_viewport_size({"width": 1180, "height": int(summary["y"] + summary["height"])})
        page.screenshot(path=DOCS / "report.png")


if __name__ == "__main__":
    main()
