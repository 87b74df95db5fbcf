"""The page in Chromium, made of data whose every name is awkward."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import mioflow_sc as mf
from benchmarks.pages import pictures
from helpers import drifting, quick_fit, unavailable

SCRIPT = "</script><script>window.ran = 1</script>"
IMAGE = '<img src=x onerror="window.ran = 1">'
GENES = ["=A1", SCRIPT, "<!--<script>", 'µ, "$x$"']


def _made():
    adata = drifting((0, 1, 2, 3, 4), n=48)
    adata.var_names = GENES
    adata.obs["side"] = adata.obs["side"].cat.rename_categories([IMAGE, "@right"])
    adata.obs["<b>"] = np.resize(["+drug", "</table>"], adata.n_obs)
    with warnings.catch_warnings(action="ignore"), TemporaryDirectory() as folder:
        path = Path(folder, "report.html")
        quick_fit(adata, condition_key="<b>")
        mf.report(adata, path, cluster_key="side", title=SCRIPT, validate=False)
        return adata, path.read_bytes()


@pytest.fixture
def made(once, tmp_path):
    adata, page = once(_made)
    (tmp_path / "report.html").write_bytes(page)
    return adata, tmp_path / "report.html"


@pytest.fixture(scope="module")
def chromium():
    if pictures.find_browser() is None:
        unavailable("Chromium on PATH, or in CHROMIUM")
    with pictures.browser() as browser:
        yield browser


@pytest.fixture
def page(made, chromium):
    """The open page. It may ask for nothing but itself, and raise no error."""
    page = chromium.new_page(offline=True)
    trouble = []
    page.on("pageerror", trouble.append)
    page.on(
        "request", lambda request: request.url.startswith("data:") or trouble.append(request.url)
    )
    page.goto(made[1].as_uri())
    yield page
    assert page.evaluate("window.ran") is None
    assert trouble == [made[1].as_uri()]
    page.close()


def saved(page, link):
    with page.expect_download() as download:
        page.locator(link).click()
    return pd.read_csv(download.value.path())


def test_names_stay_text(page):
    assert page.title() == page.locator("h1").inner_text() == SCRIPT
    assert set(page.locator("#comparisons a.gene").all_inner_texts()) == set(GENES)
    assert page.locator("#legend label").first.inner_text().startswith(IMAGE)
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth > 200)")
    genes = saved(page, "#table-comparison_1_genes .button")["gene"]
    assert set(genes) == {"'=A1", *GENES[1:]}
    assert set(saved(page, "#table-end_states .button")["end state"]) == {IMAGE, "'@right"}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("view", "column"), [("lineage", "side"), ("condition", "<b>")])
@pytest.mark.parametrize("gene", ["=A1", GENES[3]])
def test_a_gene_that_is_looked_up_shows_its_trends(page, made, gene, view, column):
    page.get_by_label("Gene", exact=True).fill(gene.replace("A", "a"))
    page.locator("#view").select_option(view)
    table = saved(page, "#save-trends")
    trends = mf.get.gene_trends(made[0], gene, groupby=column)
    assert set(table["gene"]) == {gene.replace("=", "'=")}
    lines = page.locator("#chart polyline").all()
    for line, (group, trend) in zip(lines, trends.groupby("group", sort=False), strict=True):
        rows = table[table[view].str.removeprefix("'") == group]
        expected = np.interp(rows["time"], trend["time"], trend["mean"])
        np.testing.assert_allclose(rows["mean"], expected, atol=1e-3)
        x, y = np.array(line.get_attribute("points").split(","), float).reshape(-1, 2).T
        assert np.corrcoef(x, rows["time"])[0, 1] > 0.9999
        assert np.corrcoef(y, expected)[0, 1] < -0.9999


def test_tables_lead_to_trends_and_can_be_filtered(page):
    page.locator("#changing a.gene", has_text="window.ran").first.click()
    expect(page.locator("#gene-status")).to_have_text(f"{SCRIPT}, by lineage")
    expect(page.locator("#chart")).to_be_in_viewport()
    page.locator("#legend input").first.uncheck()
    expect(page.locator("#chart polyline")).to_have_count(1)
    page.locator("#band").uncheck()
    expect(page.locator("#chart polygon")).to_have_count(0)
    page.locator("#gene").fill("absent")
    expect(page.locator("#gene-status")).to_contain_text("no gene “absent”")
    page.locator("#table-fate_shares input").fill("@RIGHT")
    expect(page.locator("#table-fate_shares tbody tr:visible")).to_have_count(5)


@pytest.mark.parametrize("width", [360, 1400])
def test_the_tree_comes_first_and_nothing_sticks_out(page, width):
    page.set_viewport_size({"width": width, "height": 800})
    expect(page.get_by_alt_text("The lineage tree")).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("#chart").bounding_box()["width"] > 300
