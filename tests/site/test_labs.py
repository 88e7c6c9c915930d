"""The live labs of the built book, in a browser that can reach nothing but the site.

Starting Python takes seconds, so the tests of one lab share a page.
"""

import json
import re
import time
import zipfile
from contextlib import contextmanager
from pathlib import Path

import nbformat
import pytest
from playwright.sync_api import expect

import mofo
from tests.site.audit import DESKTOP, PHONE, keep_inside, serve
from tests.site.conftest import QUICK_START, QUIET, chromium
from tests.site.test_pages import soup

ROOT = Path(__file__).parents[2]
HTML = ROOT / "_build/html"
FILES = HTML / "_static/labs"
LAB_PAGES = ["book/index", "book/lab_congestion", "book/lab_law"]
WITH_EDITORS = sorted(
    path.stem for path in ROOT.glob("notebooks/*.py") if '"starter"' in path.read_text("utf-8")
)
# The browser keeps a reader's code under these titles, so a new title would lose it.
RELEASED_TITLES = {
    "sensitivities": ["how much fits", "the point of collapse"],
    "why_feedback": ["the best gain", "how wrong may the slope be?"],
    "controller": ["the second step, and a better gain", "curtail less", "a cost on the output"],
    "stability": ["predict, then look", "a factor of two", "a late measurement"],
}
PAPERS_COUNTS = [244, 36, 18, 50, 111]
PATIENCE_MS = 90_000
FINGER_PX = 44
# The next run's time between two drawings is up after each step, on a machine of any speed.
HURRY_THE_NEXT_RUN = """() => {
  const send = Worker.prototype.postMessage;
  Worker.prototype.postMessage = function ([method, json]) {
    Worker.prototype.postMessage = send;
    const values = JSON.parse(json);
    if (values.seconds < 1) values.seconds = -1;
    this.postMessage([method, JSON.stringify(values)]);
  };
}"""
# The page presses the button itself, since a press from outside could come after the run's end.
PRESS_AT_THE_THIRD_DRAWING = """button => {
  const chart = document.querySelector(".lab-chart:last-child");
  window.drawings = {};
  chart.addEventListener("drawn", () => {
    const words = document.querySelector(".lab-verdict b").textContent;
    drawings[words] = chart.querySelector("polyline.main").points.length;
    if (words === "is at step 2…") button.click();
  });
}"""

expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def site():
    assert FILES.is_dir(), "the book was built without its labs: they need npm"
    with serve(HTML) as server:
        yield server


@contextmanager
def visit(browser, site, name, **options):
    """Open a page. Fail afterwards if a script threw an error or a request left the site."""
    faults = []
    with browser.new_context(**{"viewport": DESKTOP} | options) as context:
        outside = keep_inside(context, site)
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error.message))
        page.goto(f"{site.url}{name}.html")
        page.locator(".lab").first.wait_for()
        yield page
    assert faults + outside == []


def on_phone(browser, site, name):
    options = {"viewport": PHONE, "has_touch": True, "is_mobile": True, "color_scheme": "dark"}
    return visit(browser, site, name, **options)


def keep_python_loading(page):
    """Typing starts Python, which a test of the editor alone does not need."""
    page.context.route("**/numpy.zip", lambda route: None)


def finished(page):
    expect(page.locator(".lab[aria-busy=true]")).to_have_count(0)
    assert not page.locator(".lab-failed").all_inner_texts()
    return page


def verdict(page):
    return finished(page).inner_text(".lab-verdict")


def slide(page, **values):
    for name, value in values.items():
        page.get_by_role("slider", name=name).fill(str(value))


def press(where, name):
    where.get_by_role("button", name=name, exact=True).click()


def scroll(control, edge):
    control.evaluate("(it, block) => it.scrollIntoView({ block, behavior: 'instant' })", edge)


def charts_in_view(page):
    """Return the names of the charts that are whole in the window, and clear of the result."""
    bottom = min(page.viewport_size["height"], page.locator(".lab-result").bounding_box()["y"])
    return [
        chart.get_attribute("aria-label")
        for chart in page.locator(".lab-picture").all()
        if 0 <= (place := chart.bounding_box())["y"] <= bottom - place["height"]
    ]


def type_in(lab, code):
    lab.get_by_role("textbox").press("ControlOrMeta+a")
    lab.page.keyboard.insert_text(code)


def code_in(lab):
    return "\n".join(lab.locator(".cm-line").all_text_contents()).strip()


def stored_text(chapter):
    """Return all the text that a chapter's stored outputs hold."""
    cells = nbformat.read(ROOT / f"notebooks/{chapter}.ipynb", as_version=4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    return "\n".join(o.get("text") or o["data"].get("text/markdown", "") for o in outputs)


def test_the_runtime_is_at_most_15_mb_and_holds_the_packages_own_core(site):
    assert sum(path.stat().st_size for path in FILES.rglob("*") if path.is_file()) <= 15e6
    with zipfile.ZipFile(next(FILES.glob("code-*.zip"))) as archive:
        shipped = {n: archive.read(n) for n in archive.namelist() if n.startswith("mofo/core/")}
    package = ROOT.glob("mofo/core/*.py")
    assert shipped == {path.relative_to(ROOT).as_posix(): path.read_bytes() for path in package}


@pytest.mark.parametrize("name", LAB_PAGES)
def test_a_page_opened_as_a_file_shows_the_static_figure(browser, site, name):
    with browser.new_context() as context:
        page, errors = context.new_page(), []
        page.on("pageerror", lambda error: errors.append(error.message))
        page.goto((HTML / f"{name}.html").as_uri())
        expect(page.locator(".lab-static img").first).to_be_visible()
        assert "make serve" in page.inner_text(".lab-static")
        assert page.locator(".lab").count() == 0 and errors == []


@pytest.mark.parametrize("name", LAB_PAGES)
def test_a_lab_shows_at_once_fits_a_dark_phone_and_loads_no_python(browser, site, name):
    site.requested.clear()
    with on_phone(browser, site, name) as page:
        expect(page.locator(".lab polyline.line:not(.rule)").first).to_be_attached()
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        sizes = page.locator(".lab svg text").evaluate_all(
            """texts => texts.map(text => parseFloat(getComputedStyle(text).fontSize)
                * Math.hypot(text.getScreenCTM().a, text.getScreenCTM().b))"""
        )
        assert min(sizes) >= 9
        ink, paper = (
            page.locator(selector).first.evaluate(f"each => getComputedStyle(each).{colour}")
            for selector, colour in ((".lab-chart text", "fill"), (".lab-chart", "backgroundColor"))
        )
        assert max(map(int, re.findall(r"\d+", paper))) < 50 < 150 < int(re.findall(r"\d+", ink)[0])
    assert not [path for path in site.requested if "runtime-" in path]


def test_the_first_screen_shows_two_charts_and_the_whole_lab_fits_the_window(browser, site):
    with visit(browser, site, "book/index") as page:
        page.evaluate("MathJax.startup.promise")
        assert len(charts_in_view(page)) == 2
        scroll(page.locator(".lab"), "end")
        assert len(charts_in_view(page)) == 3
        expect(page.get_by_role("slider", name="Gain")).to_be_in_viewport(ratio=1)


@pytest.mark.xdist_group("FrontPage")
class TestFrontPage:
    @pytest.fixture(scope="class")
    @classmethod
    def phone(cls, browser, site):
        with on_phone(browser, site, "book/index") as page:
            yield page

    @pytest.fixture
    def page(self, phone):
        phone.get_by_role("radio", name="default").check()
        phone.get_by_role("button", name="run of 18 steps").tap()
        return finished(phone)

    def test_the_live_count_is_the_chapters(self, page):
        count = re.search(r"settling step: (\d+)", stored_text("flexibility_dispatch"))[1]
        assert f"The loop settles in {count} steps" in verdict(page)
        assert "Computed in your browser" in page.inner_text(".lab-status")

    def test_the_keyboard_reaches_the_papers_five_counts(self, page):
        for count in PAPERS_COUNTS:
            page.get_by_role("radio", name="default").check()
            page.get_by_role("button", name=f"run of {count} steps").press("Enter")
            assert f"The loop settles in {count} steps" in verdict(page)
            fit = page.get_by_role("radio", checked=True).input_value()
            assert f"Set-up “{fit}”, fitted to the paper's {count}." in verdict(page)

    def test_an_unstable_run_is_called_so_and_is_seen_to_swing(self, page):
        def swing_px(style):
            points = page.locator(f".lab-strip polyline.{style}").get_attribute("points").split()
            heights = [float(point.split(",")[1]) for point in points[-20:]]
            return max(heights) - min(heights)

        assert "With no momentum, it is unstable" in verdict(page)
        assert swing_px("other") > 50 and swing_px("main") < 1
        slide(page, Weight=1)
        assert "The loop is unstable" in verdict(page) and swing_px("main") > 50
        assert page.locator(".note.strong").all_text_contents() == ["unstable"] * 2
        scroll(page.get_by_role("slider", name="Gain"), "start")
        assert {"distance", "active"} <= {name.split()[1] for name in charts_in_view(page)}

    def test_another_set_up_says_which_one_gives_the_papers_count(self, page):
        page.get_by_role("button", name="run of 111 steps").tap()
        page.get_by_role("radio", checked=True).press("ArrowLeft")
        assert "111 steps" not in verdict(page)
        assert "The paper's 111 needs the set-up “five counts”" in verdict(page)
        assert page.get_by_role("button", pressed=True).count() == 0

    def test_a_slow_run_is_drawn_as_it_grows_and_gives_way_to_the_next(self, page):
        page.evaluate(HURRY_THE_NEXT_RUN)
        page.get_by_role("button", name="run of 36 steps").evaluate(PRESS_AT_THE_THIRD_DRAWING)
        field = page.get_by_role("spinbutton", name="Target Q")
        field.fill("-2")  # out of reach
        field.press("Enter")
        assert "The loop settles in 36 steps" in verdict(page)
        drawings = page.evaluate("drawings")
        assert [drawings.get(f"is at step {k}…") for k in range(3)] == [1, 2, 3]
        assert not [words for words in drawings if words.startswith("stops")]  # it was left

    def test_the_live_count_is_the_librarys_where_a_voltage_limit_binds(self, page):
        study = mofo.cases.flexibility_dispatch(p_set_mw=24, q_set_mvar=7)
        run = mofo.simulate(study, alpha=0.05, beta=0.9)
        assert run.layers["MV"].vm_pu.loc[30].min() == pytest.approx(0.95, abs=1e-4)
        slide(page, Gain=0.05)
        for name, value in (("Target P", "24"), ("Target Q", "7")):
            page.get_by_role("spinbutton", name=name).fill(value)
            page.keyboard.press("Enter")
        assert f"The loop settles in {run.settling_step} steps" in verdict(page)

    def test_a_finger_and_the_arrow_keys_move_the_target(self, page):
        def target():
            return [float(each.input_value()) for each in page.get_by_role("spinbutton").all()]

        handle = page.get_by_role("button", name="Target:")
        handle.press("ArrowRight")
        handle.press("Shift+ArrowUp")
        assert target() == [10.5, 3.1]

        place, scrolled = handle.bounding_box(), page.evaluate("scrollY")
        touch = page.context.new_cdp_session(page)
        for kind, shift in (("touchStart", 0), ("touchMove", 15), ("touchMove", 30)):
            point = {"x": place["x"] + 24 + 2 * shift, "y": place["y"] + 24 - shift}
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [point]})
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        expect(page.locator(".lab-dragging")).to_have_count(0)
        p_mw, q_mvar = target()
        assert p_mw > 15 and q_mvar > 5 and page.evaluate("scrollY") == scrolled
        study = mofo.cases.flexibility_dispatch(p_set_mw=p_mw, q_set_mvar=q_mvar)
        count = mofo.simulate(study, alpha=0.081, beta=0.9).settling_step
        assert f"The loop settles in {count} steps" in verdict(page)

    def test_a_target_out_of_range_is_brought_back_and_said_to_be_out_of_reach(self, page):
        field = page.get_by_role("spinbutton", name="Target Q")
        field.fill("-500")
        field.press("Enter")
        assert field.input_value() == "-2"
        assert re.search(r"The loop stops [\d.]+ MVA from the target", verdict(page))


@pytest.mark.xdist_group("CaseOne")
class TestCaseOne:
    @pytest.fixture(scope="class")
    @classmethod
    def page(cls, browser, site):
        with visit(browser, site, "book/lab_congestion") as page:
            page.get_by_role("switch", name="wind plant").press("Space")
            yield finished(page)

    def test_the_run_plays_from_just_before_the_trip(self, page):
        expect(page.locator(".unit.off")).to_have_count(1)
        expect(page.get_by_role("slider", name="Step")).to_have_value(re.compile(r"^[3-7]\d$"))

    @pytest.mark.parametrize("beta", [1, 0.9])
    def test_the_live_counts_are_the_chapters_where_the_limit_binds(self, page, beta):
        pattern = rf"\\beta = {beta}\$ settles in (\d+) step"
        stored = re.findall(pattern, stored_text("congestion_management"))
        slide(page, Weight=beta)
        assert len(stored) == 2 and re.findall(r"settles in (\d+) step", verdict(page)) == stored

    def test_a_run_that_the_trip_cuts_short_is_not_called_unsettled(self, page):
        slide(page, Weight=1, Gain=0.85)
        assert "is in the band from step" in verdict(page).partition("From the trip")[0]
        slide(page, Weight=0.9, Gain=0.05)
        assert "is still approaching the band at step 23" in verdict(page)
        slide(page, Gain=0.8)

    def test_the_diagram_shows_the_librarys_run_with_delay_and_noise(self, page):
        imperfections = [mofo.imperfections.Delay(2), mofo.imperfections.Noise(vm_pu=0.002)]
        study = mofo.cases.congestion_management()
        run = mofo.simulate(study, alpha=0.8, beta=0.9, steps=40, imperfections=imperfections)
        slide(page, Weight=0.9, Delay=2, Noise=0.002)
        assert "has not settled by step 70" in verdict(page)
        for step in (24, 40):
            slide(page, Step=step)
            voltages = run.vm_pu.loc[step]
            assert page.locator(".voltage").all_text_contents() == [f"{v:.3f}" for v in voltages]
            assert page.locator(".bus.broken").count() == (voltages < 0.9495).sum()
            closed = run.loading_percent.loc[step].drop(["line.12", "line.13", "line.14"])
            assert page.locator(".branch text").all_text_contents() == [f"{x:.0f}%" for x in closed]


@pytest.mark.xdist_group("WriteALaw")
class TestWriteALaw:
    @pytest.fixture(scope="class")
    @classmethod
    def lab(cls, browser, site):
        with visit(browser, site, "book/lab_law") as page:
            yield page.locator(".lab")

    def run(self, lab, code):
        type_in(lab, code)
        lab.page.keyboard.press("ControlOrMeta+Enter")
        finished(lab.page)
        return lab.locator("td:last-child > b").all_inner_texts()

    def test_the_papers_law_gives_the_stored_counts_and_another_gives_the_librarys(self, lab):
        papers, stored = code_in(lab), lab.locator("td:nth-child(2)").all_inner_texts()
        assert self.run(lab, papers) == stored and len(stored) == 3

        mine = self.run(lab, papers.replace("    g = ", "    beta = 0.8\n    g = "))
        run = mofo.simulate(mofo.cases.flexibility_dispatch(), alpha=0.081, beta=0.8)
        assert mine[1] == str(run.settling_step) != stored[1]

    def test_an_error_shows_its_line_and_markup_stays_text(self, lab):
        assert self.run(lab, "print('<img src=x>')\nraise ValueError('<i>no</i>')") == []
        output = lab.locator(".lab-output")
        assert re.search(r"(?s)<img src=x>.*line 2.*ValueError: <i>no</i>", output.inner_text())
        assert output.locator("img, i").count() == 0
        assert lab.locator(".lab-error-line").inner_text() == "raise ValueError('<i>no</i>')"

    @pytest.mark.parametrize("result", ["now.u * float('nan')", "now.project(now.u / 0)"])
    def test_set_points_that_are_no_numbers_mark_the_line_that_gave_them(self, lab, result):
        self.run(lab, f"def law(now, memory, alpha, beta):\n    pass\n    return {result}, None")
        assert re.search(
            r"(?s)Error in line 3.*(NaN|finite)", lab.locator(".lab-message").inner_text()
        )
        assert result in lab.locator(".lab-error-line").inner_text()

    def test_an_endless_loop_stops_and_python_restarts_from_the_cache(self, lab, site):
        self.run(lab, "pass")
        type_in(lab, "print('so far')\nwhile True: pass")
        press(lab, "Run")
        expect(lab.locator(".lab-printed")).to_have_text("so far")
        site.requested.clear()
        press(lab, "Stop")
        expect(lab.locator(".lab-output")).to_contain_text(re.compile(r"so far\s*Stopped"))
        assert code_in(lab) == "print('so far')\nwhile True: pass"

        self.run(lab, "print(6 * 7)")
        assert "42" in lab.locator(".lab-printed").inner_text()
        assert [path for path in site.requested if not path.endswith(".js")] == []

    def test_tab_passes_the_editor_unless_the_reader_is_typing(self, lab):
        keyboard, run = lab.page.keyboard, lab.get_by_role("button", name="Run")
        type_in(lab, "x")
        keyboard.press("Tab")
        assert lab.locator(".cm-line").text_content() == "    x"
        keyboard.press("Escape")
        keyboard.press("Tab")
        expect(run).to_be_focused()
        keyboard.press("Shift+Tab")
        keyboard.press("Tab")
        expect(run).to_be_focused()
        keyboard.press("Shift+Tab")
        keyboard.type("/")  # the theme's shortcut for the search
        assert lab.locator(".cm-line").text_content() == "    x/"


def exercises(chapter):
    """Return the starter and the solution's code of each exercise that is done in the page."""
    found, is_in_page = [], False
    for cell in nbformat.read(ROOT / f"notebooks/{chapter}.ipynb", as_version=4).cells:
        tags = cell.metadata.get("tags", [])
        if "starter" in tags:
            found.append([cell.source, ""])
        is_in_page = "starter" in tags or (is_in_page and "check" not in tags)
        if is_in_page and "solution" in tags and cell.cell_type == "code":
            found[-1][1] += f"{cell.source}\n"
    return found


@pytest.mark.parametrize("chapter", WITH_EDITORS)
def test_each_starter_fails_its_check_and_each_solution_passes(browser, site, chapter):
    with visit(browser, site, f"notebooks/{chapter}") as page:
        expect(page.locator(".lab")).to_have_count(len(exercises(chapter)))
        for lab, (_, solution) in zip(page.locator(".lab").all(), exercises(chapter), strict=True):
            press(lab, "Check")
            assert lab.locator(".lab-message").inner_text().startswith("Not yet.")
            type_in(lab, solution)
            press(lab, "Check")
            finished(page)
            assert lab.locator(".lab-message").inner_text().startswith("✓")


def test_an_answer_survives_a_reload_and_a_reset_can_be_undone(browser, site):
    with on_phone(browser, site, "notebooks/controller") as page:
        keep_python_loading(page)
        first, second = page.locator(".lab").nth(0), page.locator(".lab").nth(1)
        first.scroll_into_view_if_needed()
        starter, other = code_in(first), second.locator(".cm-line").first.text_content()
        type_in(first, "mine = 1")
        page.reload()
        expect(first.locator(".cm-content")).to_have_text("mine = 1")
        assert second.locator(".cm-line").first.text_content() == other

        for name, code in ("Reset", starter), ("Undo the reset", "mine = 1"), ("Reset", starter):
            first.get_by_role("button", name=name, exact=True).tap()
            assert code_in(first) == code
        page.reload()
        first.scroll_into_view_if_needed()
        assert code_in(first) == starter
        first.get_by_role("button", name="Undo the reset").tap()
        assert code_in(first) == "mine = 1"


def test_on_a_phone_a_trip_is_in_view_and_runs_when_a_failed_download_is_tried_again(browser, site):
    with on_phone(browser, site, "book/lab_congestion") as page:
        page.emulate_media(reduced_motion="reduce")  # the lab then stands at the step of the trip
        page.context.route("**/numpy.zip", lambda route: route.abort(), times=1)
        trip = page.get_by_role("button", name="Trip the wind plant", exact=True)
        trip.tap()
        expect(page.get_by_role("alert")).to_contain_text("Failed to fetch. Try again.")
        scroll(trip, "center")
        trip.tap()
        assert "From the trip" in verdict(page)
        bar, red = page.locator(".lab-result").bounding_box(), page.locator(".bus.broken").all()
        places = [bus.bounding_box() for bus in red]
        assert len(places) > 5
        assert all(0 < place["y"] < bar["y"] - place["height"] for place in places)


def test_a_failed_download_can_be_tried_again_and_no_damaged_file_is_kept(browser, site):
    list_the_cache = """async () => {
      const cache = await caches.open((await caches.keys())[0]);
      return (await cache.keys()).map((file) => file.url.split("/").pop());
    }"""
    spoil_the_cache = """async () => {
      const cache = await caches.open((await caches.keys())[0]);
      for (const file of await cache.keys()) await cache.put(file, new Response("damaged"));
    }"""
    with visit(browser, site, "book/index") as page:
        page.context.route("**/python_stdlib.zip", lambda route: route.fulfill(status=503), times=1)
        slide(page, Gain=0.05)
        expect(page.get_by_role("alert")).to_contain_text("503")
        page.context.route("**/python_stdlib.zip", lambda route: route.fulfill(body="?"), times=2)
        slide(page, Gain=0.054)
        expect(page.get_by_role("alert")).to_contain_text("python_stdlib.zip arrived damaged")
        assert "python_stdlib.zip" not in page.evaluate(list_the_cache)
        slide(page, Weight=1)
        assert f"The loop settles in {PAPERS_COUNTS[1]} steps" in verdict(page)

        assert "python_stdlib.zip" in page.evaluate(list_the_cache)
        page.evaluate(spoil_the_cache)
        page.reload()
        page.context.route("**/pyodide.asm.mjs", lambda route: route.fulfill(body="?"), times=1)
        slide(page, Gain=0.054, Weight=1)
        assert f"The loop settles in {PAPERS_COUNTS[1]} steps" in verdict(page)


@pytest.mark.parametrize("name", [*LAB_PAGES, "notebooks/controller"])
def test_on_a_phone_each_control_fits_a_finger_and_the_loading_moves_none(browser, site, name):
    with on_phone(browser, site, name) as page:
        controls = page.locator(
            ".lab :is(button, input:not([type=radio]), .unit, label:has(input))"
        )
        places = """all => all.map(each => each.getBoundingClientRect())
            .map(({ x, y, width, height }) => [x, y + scrollY, width, height].map(Math.round))"""
        page.evaluate("MathJax.startup.promise")
        page.wait_for_load_state("networkidle")
        for slider in page.locator(".lab input[type=range]").all():
            for edge in ("start", "center"):
                scroll(slider, edge)
                expect(page.locator(".lab-verdict")).to_be_in_viewport(ratio=0.99)
        first_touch = page.locator(".lab :is(.lab-primary, .lab-chip)").last
        scroll(first_touch, "center")
        first_touch.tap(trial=True)  # waits until it stands still: an editor grows as it is seen
        before = controls.evaluate_all(places)
        assert min(min(size) for _, _, *size in before) >= FINGER_PX

        keep_python_loading(page)
        first_touch.tap()
        expect(page.locator(".lab-loading").first).to_contain_text("Loading Python")
        assert controls.evaluate_all(places) == before


def test_a_first_click_at_the_foot_of_the_window_is_not_lost(browser, site):
    with visit(browser, site, "book/lab_congestion") as page:
        keep_python_loading(page)
        unit = page.get_by_role("button", name="Trip the wind plant", exact=True)
        scroll(unit, "end")
        place = unit.bounding_box()
        page.mouse.click(place["x"] + 20, place["y"] + 20, delay=300)
        expect(page.get_by_role("switch", name="wind plant")).to_be_checked(timeout=5000)


def test_an_exercise_that_waits_names_the_other_and_can_stop_it(browser, site):
    with visit(browser, site, "notebooks/why_feedback") as page:
        first, second = page.locator(".lab").nth(0), page.locator(".lab").nth(1)
        type_in(first, "print('mine')\nwhile True: pass")
        press(first, "Check")
        expect(first.locator(".lab-printed")).to_have_text("mine")
        press(second, "Check")
        expect(second).to_contain_text("“the best gain” is still running")
        press(second, "Stop")
        expect(second).to_contain_text("Stopped.")
        expect(first.locator(".lab-status")).to_contain_text("Running…")

        press(second, "Check")
        press(second, "Stop it")
        expect(first.locator(".lab-output")).to_contain_text(re.compile(r"mine\s*Stopped"))
        expect(second).to_contain_text("Not yet.")


def test_two_tabs_both_hold_the_newest_code(browser, site):
    with visit(browser, site, "book/lab_law") as page:
        keep_python_loading(page)
        other = page.context.new_page()
        other.goto(page.url)
        one, two = page.locator(".lab"), other.locator(".lab")
        starter = code_in(one)
        type_in(one, "a = 1")
        expect(two.locator(".cm-content")).to_have_text("a = 1")
        type_in(two, "b = 2")
        other.keyboard.type("345")
        expect(one.locator(".cm-content")).to_have_text("b = 2345")
        press(one, "Reset")
        expect(two.locator(".cm-line").first).to_have_text(starter.splitlines()[0])


def test_a_page_that_back_restores_holds_the_newest_code(browser, site):
    # Playwright and the headless shell each turn off the cache that keeps a page alive for Back.
    options = {
        "ignore_default_args": ["--disable-back-forward-cache"],
        "args": [*QUIET, *QUICK_START, "--enable-bfcache"],
    }
    with browser.browser_type.launch(executable_path=chromium(), **options) as keeping:
        page = keeping.new_page()
        page.goto(f"{site.url}book/lab_law.html")
        type_in(page.locator(".lab"), "older = 1")
        page.evaluate("window.isTheFirstVisit = true")
        press(page, "Run")  # it ends after the downloads, during which no page is kept alive
        expect(page.locator(".lab[aria-busy=true]")).to_have_count(0, timeout=PATIENCE_MS)
        page.goto(f"{site.url}book/notation.html")
        page.goto(f"{site.url}book/lab_law.html")
        type_in(page.locator(".lab"), "newer = 2")
        page.evaluate("history.go(-2)")
        session = page.context.new_cdp_session(page)  # Playwright loses track of a restored page
        code = "window.isTheFirstVisit && document.querySelector('.cm-content').textContent"
        for _ in range(100):
            time.sleep(0.1)
            found = session.send("Runtime.evaluate", {"expression": code})["result"].get("value")
            if found == "newer = 2":
                break
        assert found == "newer = 2"


@pytest.mark.parametrize("chapter", WITH_EDITORS)
def test_each_exercise_has_an_editor_or_says_why_not_and_keeps_its_title(chapter):
    titles = []
    for exercise in soup(f"notebooks/{chapter}").select("section[id^=exercise-]"):
        editors = exercise.select("script[data-lab]")
        assert len(editors) + ("has no editor in the page" in exercise.get_text()) == 1
        titles += [json.loads(editor.string)["name"] for editor in editors]
    assert titles and set(RELEASED_TITLES.get(chapter, [])) <= set(titles)


@pytest.mark.parametrize("name", LAB_PAGES)
def test_a_browser_with_no_webassembly_says_so_and_keeps_the_figure(browser, site, name):
    with browser.new_context() as context:
        context.add_init_script("delete window.WebAssembly")
        page = context.new_page()
        page.goto(f"{site.url}{name}.html")
        expect(page.locator(".lab-unsupported")).to_contain_text("It has no WebAssembly")
        expect(page.locator(".lab-static img").first).to_be_visible()


def test_a_browser_that_cannot_start_python_says_so_and_shows_the_figure_again(browser, site):
    def with_old_webassembly(route):
        script = f"WebAssembly.validate = () => false; {route.fetch().text()}"
        route.fulfill(body=script, content_type="text/javascript")

    with visit(browser, site, "book/index") as page:
        page.context.route("**/worker-*.js", with_old_webassembly)
        slide(page, Gain=0.054)
        expect(page.locator(".lab-unsupported")).to_contain_text("WebAssembly is too old")
        expect(page.locator(".lab-static img").first).to_be_visible()
        assert page.locator(".lab").count() == 0
