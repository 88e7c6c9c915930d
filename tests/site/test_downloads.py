"""What the built site offers to download: the wheel, the chapters, and the student copies."""

import os
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest

from tests.site.audit import PREFIX, broken_links, keep_inside, serve
from tests.site.test_pages import CHAPTERS, HTML, PAGES, ROOT, WITH_EXERCISES, soup


def prose(notebook):
    return "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")


def code(notebook):
    return [cell.source for cell in notebook.cells if cell.cell_type == "code"]


def links_in(text):
    return re.findall(r"\]\((\S+?)\)", re.sub(r"(?s)`[^`]*`|\$\$.*?\$\$", "", text))


def offered(page, ending):
    return (HTML / page).parent / soup(page).select_one(f"article a[href$='{ending}']")["href"]


@pytest.mark.parametrize("page", CHAPTERS)
def test_every_link_of_a_downloaded_chapter_leads_to_a_place_on_the_site(page):
    student_copies = [offered(page, ".ipynb")] if page in WITH_EXERCISES else []
    for path in HTML / f"_sources/{page}.ipynb", *student_copies:
        notebook = nbformat.read(path, as_version=4)
        nbformat.validate(notebook)
        address = re.search(r"\[a chapter\]\((\S+/)notebooks/", prose(notebook))[1]
        wheel = re.search(r"%pip install (\S+)", prose(notebook))[1]
        assert (
            HTML / "downloads" / wheel.rpartition("/")[2]
        ).is_file() and "localhost" not in wheel

        site = SimpleNamespace(folder=HTML, url=f"http://site{PREFIX}")
        links = links_in(prose(notebook))
        assert all(link.startswith("http") for link in links)
        assert not list(broken_links(site, [link.replace(address, site.url) for link in links]))


@pytest.fixture(scope="module")
def archive():
    with zipfile.ZipFile(offered("book/lecturers", ".zip")) as zipped:
        return {name.rpartition("/")[2]: zipped.read(name) for name in zipped.namelist()}


def test_the_lecturers_archive_holds_each_chapters_student_copy_and_the_library(archive):
    wheel = offered("book/install", ".whl")
    copies = [offered(page, ".ipynb") for page in WITH_EXERCISES]
    names = {path.name for path in [wheel, *copies]}
    assert archive.keys() == names | {"README.md", "bibliography.ipynb"}
    assert archive[wheel.name] == wheel.read_bytes()
    for path in copies:
        zipped = nbformat.reads(archive[path.name].decode(), as_version=4)
        nbformat.validate(zipped)
        assert code(zipped) == code(nbformat.read(path, as_version=4))
        assert f"%pip install ./{wheel.name} " in prose(zipped)
    assert not [name for name, content in archive.items() if b"**Solution**" in content]


def test_the_archives_notebooks_link_to_each_others_headings_and_never_to_localhost(archive):
    texts = {
        name: prose(nbformat.reads(content.decode(), as_version=4))
        for name, content in archive.items()
        if name.endswith(".ipynb")
    }
    anchors = 0
    for name, text in texts.items():
        assert "localhost" not in text
        for link in links_in(text):
            if not link.startswith("https://"):
                file, _, anchor = link.partition("#")
                headings = re.findall(r"(?m)^#+ (.+)", texts[file or name].replace("`", ""))
                assert anchor in {"", *(words.replace(" ", "-") for words in headings)}
                anchors += bool(anchor)
    assert anchors > 25
    assert re.search(r"### haberle2020\s+V\.\sHäberle.*2020", texts["bibliography.ipynb"])


def test_each_page_that_offers_the_library_first_makes_a_virtual_environment(archive):
    for page in ("book/install", "book/lecturers"):
        commands = soup(page).select_one("pre:-soup-contains('.whl')").get_text()
        assert commands.startswith("python3 -m venv") and commands in archive["README.md"].decode()


def test_the_wheel_is_this_library_and_runs_away_from_the_clone(tmp_path):
    with zipfile.ZipFile(offered("book/install", ".whl")) as wheel:
        wheel.extractall(tmp_path)
    for source in (ROOT / "mofo").rglob("*.py"):
        assert (tmp_path / source.relative_to(ROOT)).read_bytes() == source.read_bytes()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert (tmp_path / f"mofo-{project['version']}.dist-info").is_dir()
    use = "import mofo; mofo.cases.flexibility_dispatch(); print(mofo.__file__)"
    found = subprocess.check_output([sys.executable, "-c", use], cwd=tmp_path, text=True)
    assert found.startswith(str(tmp_path))


def test_a_click_downloads_a_student_copy_that_links_to_where_the_site_is(browser):
    with serve(HTML) as site, browser.new_context() as context:
        keep_inside(context, site)
        page = context.new_page()
        page.goto(f"{site.url}notebooks/why_feedback.html")
        with page.expect_download() as started:
            page.get_by_role("link", name="student copy").click()
        assert started.value.suggested_filename == "why_feedback.ipynb"
        text = prose(nbformat.read(started.value.path(), as_version=4))

    built = prose(nbformat.read(HTML / "students/why_feedback.ipynb", as_version=4))
    built = built.replace("%pip install ./", f"%pip install {site.url}downloads/")
    assert text == built.replace("http://localhost:8000/", site.url)


def test_the_copied_papermill_commands_run_in_the_folder_that_install_offers(tmp_path):
    with zipfile.ZipFile(offered("book/install", ".zip")) as zipped:
        zipped.extractall(tmp_path)
    folder = tmp_path / "mofo-book"
    blocks = [block.get_text() for page in PAGES for block in soup(page).select("article pre")]
    commands = [block for block in blocks if block.startswith("papermill ")]
    named = set(re.findall(r"papermill (\S+\.ipynb)", "\n".join(commands)))
    assert len(named) >= 4 and all((folder / name).is_file() for name in named)
    wheel = re.search(r"pip install (\S+\.whl)", "\n".join(blocks))[1]
    assert (folder / wheel).is_file()

    command = next(block for block in commands if "controller.ipynb" in block)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(
        ["bash", "-euc", command], cwd=folder, env=os.environ | {"PATH": path}, check=True
    )
    assert list(folder.glob("*/closed_loop.png"))


def test_the_offered_script_makes_a_student_copy_of_a_lecturers_notebook(tmp_path):
    def make(source, target):
        command = [sys.executable, "-I", offered("book/lecturers", ".py"), source, target]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    cell, printed = nbformat.v4.new_code_cell, [nbformat.v4.new_output("stream", text="42")]
    cells = [
        nbformat.v4.new_markdown_cell("What is six times seven?"),
        cell("answer = 42", metadata={"tags": ["Solution"]}, outputs=printed),
        cell("print(answer)", metadata={"tags": ["check"]}, outputs=printed),
    ]
    mine = nbformat.writes(nbformat.v4.new_notebook(cells=cells))
    (tmp_path / "mine.ipynb").write_text(mine, "utf-8-sig")  # as some editors on Windows save it
    assert make("mine.ipynb", "copy.ipynb").returncode == 0
    copy = nbformat.read(tmp_path / "copy.ipynb", as_version=4)
    assert code(copy) == ["", "# Run this cell to check Exercise 1.\nprint(answer)"]
    assert not any(each.get("outputs") for each in copy.cells)

    assert "exists" in make("mine.ipynb", "mine.ipynb").stderr
    assert "answer = 42" in (tmp_path / "mine.ipynb").read_text()
    assert "has the tag 'solution'" in make("copy.ipynb", "again.ipynb").stderr
    assert not (tmp_path / "again.ipynb").exists()
