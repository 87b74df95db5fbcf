"""The page in Chromium, made of data whose every name is awkward."""

import re
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import mioflow_sc as mf
from benchmarks.pages import pictures
from helpers import counts, drifting, quick_fit, unavailable
from mioflow_sc._report import lookup

SCRIPT = "</script><script>window.ran = 1</script>"
IMAGE = '<img src=x onerror="window.ran = 1">'
LONG = "CD4-positive, CD25-positive, CCR4-positive alpha-beta regulatory cells"
GENES = ["=A1", SCRIPT, "<!--<script>", 'µ, "$x$"']


def _made():
    adata = drifting((0, 1, 2, 3, 4), n=48)
    adata.obs["day"] = adata.obs["day"] / 4  # As text, 0.5 would sort before 0.25.
    adata.var_names = GENES
    adata.obs["side"] = adata.obs["side"].cat.rename_categories([IMAGE, "@right"])
    adata.obs["<b>"] = np.resize(["+drug", "</table>"], adata.n_obs)
    with warnings.catch_warnings(action="ignore"), TemporaryDirectory() as folder:
        path = Path(folder, "report.html")
        quick_fit(adata, condition_key="<b>")
        mf.report(adata, path, cluster_key="side", title=SCRIPT, validate=False)
        return adata, path.read_bytes()


def _made_long():
    """Long names, more genes than have whole trends, and more rows than a table shows."""
    adata = counts(n=60, n_genes=700)
    adata.X[:60, ::2] = 6 * adata.X[:60, ::2] + 6
    adata.var_names = [LONG, *adata.var_names[1:]]
    adata.obs["type"] = np.resize([f"{LONG[:-1]}1", f"{LONG[:-1]}2"], adata.n_obs)
    adata.obs["arm"] = np.resize(np.repeat([f"a{LONG[1:]}", f"b{LONG[1:]}"], 2), adata.n_obs)
    with warnings.catch_warnings(action="ignore"), TemporaryDirectory() as folder:
        warnings.filterwarnings("error", ".*constrained_layout not applied")
        path = Path(folder, "report.html")
        quick_fit(adata, condition_key="arm")
        with patch.object(lookup, "_TREND_POINTS", 2000):
            mf.report(adata, path, cluster_key="type", validate=False)
        return adata, path.read_bytes()


with_long_names = pytest.mark.parametrize("made", [_made_long], indirect=True)


@pytest.fixture
def made(once, tmp_path, request):
    adata, page = once(getattr(request, "param", _made))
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
        "request",
        lambda request: request.url.startswith(("data:", "blob:")) or trouble.append(request.url),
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
    expect(page.locator("#gene-status")).to_contain_text("The data have no gene “absent”")
    page.locator("#table-fate_shares input").fill("@RIGHT")
    expect(page.locator("#table-fate_shares tbody tr:visible")).to_have_count(5)


@pytest.mark.parametrize("width", [360, 1400])
def test_the_tree_comes_first_and_nothing_sticks_out(page, width):
    page.set_viewport_size({"width": width, "height": 800})
    expect(page.get_by_alt_text("The lineage tree")).to_be_in_viewport()
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("#chart").bounding_box()["width"] > 300


def test_a_chart_is_saved_as_svg_with_its_title_and_legend(page):
    with page.expect_download() as download:
        page.locator("#save-chart").click()
    svg = ElementTree.parse(download.value.path())
    texts = [node.text for node in svg.iterfind(".//{*}text")]
    assert page.locator("#gene-status").inner_text() in texts
    assert any(text.startswith(IMAGE) for text in texts)
    assert len(svg.findall(".//{*}polyline")) == 2


def test_awkward_names_survive_sorting_and_filtering(page):
    figure = page.locator("#table-comparison_1_genes")
    figure.get_by_role("button", name="gene").click()
    assert set(saved(page, "#table-comparison_1_genes .button")["gene"]) == {"'=A1", *GENES[1:]}
    assert set(figure.locator("a.gene").all_inner_texts()) == set(GENES)
    page.locator("#table-fate_shares").get_by_role("button", name="time").click()
    assert saved(page, "#table-fate_shares .button")["time"].is_monotonic_increasing


@with_long_names
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("view", "column"), [("lineage", "type"), ("condition", "arm")])
def test_a_gene_in_no_table_shows_the_means_of_its_trend(page, made, view, column):
    page.get_by_label("Gene", exact=True).fill("G699")
    page.locator("#view").select_option(view)
    expect(page.locator("#gene-status")).to_have_text(f"g699, by {view}: means at sampled times")
    table = saved(page, "#save-trends").set_index([view, "time"])["mean"]
    trends = mf.get.gene_trends(made[0], "g699", groupby=column).set_index(["group", "time"])
    assert len(table) == 6
    np.testing.assert_allclose(table, trends["mean"][table.index], atol=np.ptp(table) / 254)


@with_long_names
def test_tables_sort_by_keyboard_and_save_all_rows_or_the_filtered_ones(page):
    figure = page.locator("#table-changing_genes")
    link = "#table-changing_genes .button"
    whole = saved(page, link)
    assert len(whole) > figure.locator("tbody tr").count() == 500
    figure.get_by_role("button", name="effect").focus()
    for direction, effect in (("ascending", min), ("descending", max)):
        page.keyboard.press("Enter")
        expect(figure.locator("th[aria-sort]")).to_have_attribute("aria-sort", direction)
        first = figure.locator("tbody tr").first.locator("td").nth(2).inner_text()
        assert float(first) == pytest.approx(effect(whole["effect"]), rel=0.01)
    assert list(saved(page, link)["effect"]) == sorted(whole["effect"], reverse=True)
    last = whole["gene"][whole["gene"].str.len() == 4].iloc[-1]  # It was not shown at first.
    figure.get_by_label("Filter").fill(last)
    assert (
        set(saved(page, link)["gene"]) == set(figure.locator("a").all_inner_texts()[1:]) == {last}
    )
    figure.get_by_label("Filter").fill("")
    assert len(saved(page, link)) == len(whole)


@with_long_names
def test_on_a_phone_each_heat_map_fits_and_can_be_read(page):
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    maps = page.get_by_alt_text("Heat map of genes over time").all()
    assert len(maps) == 2
    for image in maps:
        full = float(image.evaluate("(e) => parseFloat(e.style.getPropertyValue('--width'))"))
        assert 0.75 * full <= image.bounding_box()["width"] <= 390 - 32


def test_the_tree_fills_a_wide_screen(page):
    page.set_viewport_size({"width": 1400, "height": 800})
    width = page.get_by_alt_text("The lineage tree").bounding_box()["width"]
    assert width > 0.9 * page.locator("#summary").bounding_box()["width"]


@with_long_names
def test_on_a4_nothing_is_cut_off_or_folded_away(page):
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) < 20
    # Printing lays the page out anew, and draws no chart again.
    page.emulate_media(media="print")
    page.evaluate("document.body.style.width = '182mm'")
    parts = "th:last-child, img, #chart text, #chart polyline"
    edges = page.locator(parts).evaluate_all(
        "(all) => all.map((e) => e.getBoundingClientRect().right)"
    )
    assert max(edges) <= 182 / 25.4 * 96 + 1
    expect(page.locator(".warnings li").first).to_be_visible()
