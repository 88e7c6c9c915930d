"""What a reader does on the built site: copy, search, follow a citation, go back, find the page."""

import doctest
import re

import pytest
from playwright.sync_api import expect

from tests.site.audit import DESKTOP, PHONE, keep_inside, serve
from tests.site.test_pages import CHAPTERS, HTML, ROOT, soup

COPY_ALL = """async () => {
  const copies = [];
  for (const button of document.querySelectorAll("article .copybtn")) {
    let copied;
    document.addEventListener("copy", (event) => (copied = event.target.value), { once: true });
    button.click();
    copies.push([button.parentElement.querySelector("pre").textContent, copied]);
  }
  return copies;
}"""
WITH_EXAMPLES = [
    path.stem for path in ROOT.glob("book/*.md") if "\n>>> " in path.read_text("utf-8")
]


@pytest.fixture(scope="module")
def site():
    with serve(HTML) as server:
        yield server


@pytest.fixture
def page(browser, site):
    options = {"viewport": DESKTOP, "base_url": site.url, "permissions": ["clipboard-read"]}
    with browser.new_context(**options) as context:
        keep_inside(context, site)
        yield context.new_page()


def test_the_front_pages_example_runs_as_copied(page, capsys):
    page.goto("book/index.html")
    block = page.locator("div.highlight", has_text=">>> import mofo").first
    block.hover()
    block.locator(".copybtn").click()
    names = {}
    exec(page.evaluate("navigator.clipboard.readText()"), names)
    assert isinstance(names["study"], names["mofo"].Study)
    assert capsys.readouterr().out.startswith("settled at step 18\n")  # a cell echoes only its end


@pytest.mark.parametrize("name", ["api", *sorted(WITH_EXAMPLES)])
def test_the_copy_button_takes_the_code_and_nothing_else(page, name):
    page.goto(f"book/{name}.html")
    copies = page.evaluate(COPY_ALL)
    assert any(">>> " in shown for shown, _ in copies)
    for shown, copied in copies:
        code = "".join(each.source for each in doctest.DocTestParser().get_examples(shown)) or shown
        assert re.findall(".+", copied) == re.findall(".+", code)


def test_after_back_the_sliders_and_their_pictures_agree(page):
    page.goto("notebooks/stability.html")
    boxes = page.locator(".mofo-sliders")
    at_first = boxes.locator(".verdict").all_inner_texts()
    for slider in boxes.locator("input").all():
        slider.press("Home")
    moved = boxes.locator(".verdict").all_inner_texts()
    assert len(moved) == 2 and not set(moved) & set(at_first)
    page.goto("book/notation.html")
    page.go_back()
    expect(boxes.locator(".verdict")).to_have_text(moved)
    assert {slider.input_value() for slider in boxes.locator("input").all()} == {"0"}


def search(page, query):
    page.goto(f"search.html?q={query}")
    return page.locator("#search-results li")  # they come one by one, the best first


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("PCC", "Point of common coupling"),
        ("OFO", "Online Feedback Optimization"),
        ("qp", "Quadratic program"),
        ("DER", "Distributed energy resource"),
        ("OPF", "Optimal power flow"),
        ("KKT", "Karush-Kuhn-Tucker"),
        ("Q(V) droop", "A local rule"),
        ("step size", "The factor"),
        ("set-point", "Set point"),
        ("setpoints", "Set point"),
        ("heavy-ball", "Heavy ball"),
    ],
)
def test_a_search_for_a_term_lands_on_its_definition(page, query, words):
    first = search(page, query).first
    expect(first.locator(".context")).to_contain_text(words)
    first.locator("a").click()
    page.wait_for_url("**/glossary.html#*")
    expect(page.locator("dt:target")).to_be_in_viewport()
    assert words in " ".join(page.locator("dt:target, dt:target + dd").all_inner_texts())


@pytest.mark.parametrize("query", ["install", "installation"])
def test_a_search_for_how_to_install_puts_that_page_first(page, query):
    assert search(page, query).first.locator("a").inner_text() == "Install"


@pytest.mark.parametrize(("query", "name"), [("papermill", "papermill"), ("students", "lecturers")])
def test_a_search_has_the_page_on_its_subject_among_the_first_three(page, query, name):
    results = search(page, query).locator("> a")
    results.nth(2).or_(page.get_by_text("Search finished")).first.wait_for()
    links = results.evaluate_all("all => all.map(a => a.pathname)")
    assert any(link.endswith(f"/book/{name}.html") for link in links[:3]), links


def test_excerpts_show_formulas_and_not_their_source(page):
    excerpts = search(page, "curvature").locator(".context")
    expect(page.locator(".search-summary")).to_contain_text("Search finished")
    page.wait_for_load_state("networkidle")
    expect(excerpts.locator("mjx-container > svg").first).to_be_visible()
    assert not [text for text in excerpts.all_inner_texts() if re.search(r"\\\S|\$.+\$", text)]


def test_every_citation_in_the_chapters_names_its_entry():
    links = [a for name in CHAPTERS for a in soup(name).select("article a[href*=bibliography]")]
    entries = soup("book/bibliography")
    assert len(links) >= 18
    for link in links:
        key = link["href"].partition("#")[2]
        assert key, f"the citation {link.get_text()!r} has no key"
        entry = entries.find(id=key).find_parent(class_="citation").get_text()
        if author_and_year := re.match(r"(?s)([\w-]+)\s.*(\d{4})", link.get_text()):
            assert all(part in entry for part in author_and_year.groups()), link


def test_a_citation_opens_its_entry(page):
    page.set_viewport_size(PHONE)
    page.goto("notebooks/when_momentum_helps.html")
    page.get_by_role("link", name="Polyak 1964").first.click()
    entry = page.locator(".citation:has(:target)")
    expect(entry).to_contain_text("Polyak")
    expect(entry).to_be_in_viewport(ratio=1)


@pytest.mark.parametrize("screen", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_the_sidebar_shows_the_current_page(page, screen):
    page.set_viewport_size(screen)
    for name in ("notebooks/why_feedback", "book/sweeps", "book/bibliography"):
        page.goto(f"{name}.html")
        if screen is PHONE:
            page.locator(".bd-header-article .primary-toggle").click()
        expect(page.locator(".bd-docs-nav a.current")).to_be_in_viewport(ratio=0.9)


def test_a_stacked_table_labels_each_value_and_is_a_table_again_on_a_wide_screen(page):
    page.goto("book/performance.html")
    table = page.locator("table", has_text="with numba").first
    names, values = (
        table.locator(f"tr:first-child {cell}").all_inner_texts() for cell in ("th", "td")
    )
    page.set_viewport_size(PHONE)
    cells = table.locator("tbody tr:first-child td")
    labelled = [f"{name} {value}" for name, value in zip(names, values, strict=True)]
    expect(cells).to_have_text(labelled, use_inner_text=True)
    page.set_viewport_size(DESKTOP)
    expect(cells).to_have_text(values, use_inner_text=True)


def test_the_report_on_a_day_draws_its_limits(page):
    page.set_viewport_size(PHONE)
    page.goto("notebooks/your_grid.html")
    image = page.get_by_alt_text("curtailment over time").first
    page.goto(image.evaluate("image => image.currentSrc"))
    limits = page.locator('g[id^="axes_"] > g[id^="line2d"] > path[style*="stroke: #d55e00"]')
    assert limits.count() >= 3  # on the highest and the lowest voltage, and on the loading
