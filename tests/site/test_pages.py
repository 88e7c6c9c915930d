"""The built book, in a browser. `make test-site` builds it first."""

import importlib
import inspect
import re
from ast import literal_eval
from functools import cache
from pathlib import Path

import nbformat
import pytest
from bs4 import BeautifulSoup
from pybtex.database import parse_file

from tests.site.audit import anchors, audit, keep_inside, serve

ROOT = Path(__file__).parents[2]
HTML = ROOT / "_build/html"
CHAPTERS = sorted(f"notebooks/{path.stem}" for path in ROOT.glob("notebooks/*.ipynb"))
WITH_EXERCISES = [page for page in CHAPTERS if page != "notebooks/your_grid"]  # that is a report
PAGES = [*sorted(f"book/{path.stem}" for path in ROOT.glob("book/*.md")), *CHAPTERS]
PUBLIC_MODULES = ["mofo", "mofo.cases", "mofo.imperfections", "mofo.stability"]


@pytest.fixture(scope="module")
def site():
    with serve(HTML) as server:
        yield server


@cache
def soup(page):
    return BeautifulSoup((HTML / f"{page}.html").read_text(encoding="utf-8"), "html.parser")


@pytest.mark.parametrize("page", [*PAGES, "search"])
def test_page_has_no_fault(browser, site, page):
    assert audit(browser, site, f"{page}.html") == []


def test_the_ledger_quotes_the_saving_over_many_set_ups():
    chapter = nbformat.read(ROOT / "notebooks/many_set_ups.ipynb", as_version=4)
    (saved,) = (
        next(iter(output.data.values()))
        for cell in chapter.cells
        for output in cell.get("outputs", [])
        if output.get("metadata", {}).get("scrapbook", {}).get("name") == "median_saved_percent"
    )
    text = " ".join(soup("notebooks/reproduction").get_text().split())
    assert f"the median saving is {literal_eval(saved)} %" in text


def test_the_book_has_both_pairs_of_sliders():
    outputs = [output for page in CHAPTERS for output in soup(page).select(".interactive")]
    assert sum(len(output.select("input[type=range]")) >= 2 for output in outputs) >= 2


@pytest.mark.parametrize("page", CHAPTERS)
def test_chapter_offers_its_plain_notebook_and_shows_all_of_it(page):
    html = soup(page)
    link = html.select_one("a.btn-download-source-button")["href"]
    download = nbformat.read((HTML / page).parent / link, as_version=4)
    stored = nbformat.read(ROOT / f"{page}.ipynb", as_version=4)
    assert [cell.source for cell in download.cells if cell.cell_type == "code"] == [
        cell.source for cell in stored.cells if cell.cell_type == "code"
    ]
    assert len(download.cells) == 1 + len(stored.cells)  # the first says how to get mofo

    solutions = [cell for cell in stored.cells if cell.source.startswith("**Solution**")]
    assert len(html.select("details.solution:not([open]):has(.cell_input)")) == len(solutions)
    cells = [cell for cell in stored.cells if "remove-cell" not in cell.metadata.get("tags", [])]
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    figures = [output for output in outputs if "image/png" in output.get("data", {})]
    quoted = sum(cell.source.count("{chapter-figure}") for cell in cells)
    assert len(html.select("figure > figcaption")) == len(figures) + quoted


@pytest.mark.parametrize("module_name", PUBLIC_MODULES)
def test_the_api_reference_is_complete(module_name):
    module = importlib.import_module(module_name)
    names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
    expected = {f"{module_name}.{name}" for name in names if not name.startswith("__")}
    assert expected and not expected - anchors(HTML / "book/api.html")


def test_no_entry_of_the_api_reference_takes_a_name_for_a_type():
    entries = [name.parent.get_text() for name in soup("book/api").select(".field-list strong")]
    assert any(entry.startswith("vm_pu, loading_percent ") for entry in entries)
    assert not [entry for entry in entries if re.match(r"\w+ \([\w, ]+,\)", entry)]


def test_each_work_has_an_anchor_on_its_own_entry():
    works = parse_file(ROOT / "book/references.bib").entries
    page = soup("book/bibliography")
    for key, work in works.items():
        assert work.fields["year"] in page.find(id=key).find_parent(class_="citation").get_text()


def test_a_reader_can_enter_search_and_use_the_phone_menu(browser, site):
    with browser.new_context(viewport={"width": 360, "height": 740}) as context:
        keep_inside(context, site)
        page = context.new_page()
        page.goto(site.url)
        page.wait_for_url("**/book/index.html")
        page.locator(".bd-header-article .primary-toggle").click()
        page.get_by_role("navigation").get_by_role("link", name="Bibliography").click()
        page.wait_for_url("**/bibliography.html")
        page.goto(site.url + "search.html?q=momentum")
        page.locator("#search-results li a").first.wait_for()
