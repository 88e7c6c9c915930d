"""Sphinx extension: offer the library's wheel, each chapter, and its copy for students."""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
import yaml
from bs4 import BeautifulSoup
from docutils import nodes
from handouts import BIBLIOGRAPHY, side_by_side, stand_alone
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell, new_notebook
from sphinx.application import Sphinx
from sphinx.errors import ExtensionError
from sphinx.util.docutils import SphinxDirective
from sphinx.util.typing import ExtensionMetadata
from student_copy import below_exercises_heading, has_exercises, student_copy

LOCAL_SITE = "http://localhost:8000/"  # that of `make serve`
ARCHIVE = "students/mofo-students.zip"
BOOK_ARCHIVE = "downloads/mofo-book.zip"
COPY_SCRIPT = "downloads/student_copy.py"

INSTALLATION = """\
```sh
python3 -m venv .venv
source .venv/bin/activate
pip install {wheel} simbench power-grid-model papermill jupyterlab
jupyter lab
```

The first line makes a *virtual environment*: a folder with its own Python packages. The second line
activates it, so repeat that line in each new terminal. On Debian and Ubuntu, first run
`sudo apt install python3-venv`. On Windows, the first two lines are `py -m venv .venv` and
`.venv\\Scripts\\activate`. The package `simbench` holds the grids of some chapters,
`power-grid-model` is a simulator that one chapter uses, and `papermill` reruns a chapter with other
parameters."""

README = """\
# {title}

These are the book's chapters, {kind}. They need Python 3.11 or later. Open a terminal in
this folder, and run:

{installation}

The chapters, in the order of the book:

{contents}
"""


def wheel_path(source: Path) -> str:
    project = tomllib.loads((source / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    return f"downloads/{project['name']}-{project['version']}-py3-none-any.whl"


def build_wheel(source: Path, target: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:  # setuptools writes beside its sources
        shutil.copytree(source / "mofo", Path(folder, "mofo"))
        for name in ("pyproject.toml", "README.md", "LICENSE"):
            shutil.copy(source / name, folder)
        command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", target.parent]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if not target.is_file():
        raise ExtensionError(f"{target.name} was not built:\n{done.stdout[-2000:]}{done.stderr}")


def chapters(source: Path) -> dict[str, NotebookNode]:
    """Return the chapters by file name, in the order of the book."""
    toc = yaml.safe_load((source / "_toc.yml").read_text(encoding="utf-8"))
    pages = [entry["file"] for part in toc.get("parts", [toc]) for entry in part["chapters"]]
    paths = [source / f"{page}.ipynb" for page in pages]
    return {path.name: nbformat.read(path, as_version=4) for path in paths if path.is_file()}


def write_downloads(app: Sphinx, error: Exception | None) -> None:
    if error is not None or app.builder.format != "html":
        return
    source, site = Path(app.srcdir), Path(app.outdir)
    for folder in ("downloads", "students"):
        (site / folder).mkdir(exist_ok=True)
    shutil.copy(Path(__file__).with_name("student_copy.py"), site / COPY_SCRIPT)
    wheel, whole = site / wheel_path(source), chapters(source)
    with ThreadPoolExecutor() as pool:  # another process builds the wheel, and zlib frees the GIL
        building = pool.submit(build_wheel, source, wheel)
        write_single_chapters(app, whole)
        copies = {file: student_copy(each) for file, each in whole.items() if has_exercises(each)}
        building.result()
        students = pool.submit(write_archive, app, ARCHIVE, copies, wheel, "with no solutions")
        write_archive(app, BOOK_ARCHIVE, whole, wheel, "with their solutions", "notebooks/")
        students.result()


def write_single_chapters(app: Sphinx, whole: dict[str, NotebookNode]) -> None:
    address, wheel = app.config.site_url or LOCAL_SITE, wheel_path(Path(app.srcdir))
    install = address + wheel if app.config.site_url else f"./{Path(wheel).name}"
    for file, chapter in whole.items():
        page = f"{address}notebooks/{Path(file).stem}.html"
        notebook = stand_alone(chapter, page, app.config.html_title, install)
        nbformat.write(notebook, app.outdir / "_sources/notebooks" / file)
        if has_exercises(notebook):
            nbformat.write(student_copy(notebook), app.outdir / "students" / file)


def write_archive(
    app: Sphinx,
    path: str,
    lessons: dict[str, NotebookNode],
    wheel: Path,
    kind: str,
    folder: str = "",
) -> None:
    """Zip notebooks, in `folder`, with all that they need, so that they work with no site."""
    site, title, top = Path(app.outdir), app.config.html_title, Path(path).stem
    readme = README.format(
        title=title,
        kind=kind,
        installation=INSTALLATION.format(wheel=wheel.name),
        contents="\n".join(f"{at}. [{file}]({folder}{file})" for at, file in enumerate(lessons, 1)),
    )
    notebooks = lessons | {BIBLIOGRAPHY: bibliography(site)}
    install = f"../{wheel.name}" if folder else f"./{wheel.name}"
    with zipfile.ZipFile(site / path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(wheel, f"{top}/{wheel.name}")
        archive.writestr(f"{top}/README.md", readme)
        for file, copy in side_by_side(notebooks, app.config.site_url, title, install).items():
            archive.writestr(f"{top}/{folder}{file}", nbformat.writes(copy))


def bibliography(site: Path) -> NotebookNode:
    """Return the site's list of works as a notebook, with each work's key as its heading."""
    cells = [new_markdown_cell("# Bibliography", id="title")]
    for page in site.glob("book/bibliography.html"):
        for entry in BeautifulSoup(page.read_bytes(), "html.parser").select("div.citation"):
            key = entry.select_one(".target")["id"]
            cells.append(new_markdown_cell(f"### {key}\n\n{entry.p.get_text()}", id=key))
    return new_notebook(cells=cells)


def link(app: Sphinx, path: str, text: str) -> str:
    """Return Markdown for a file of the site. Every page lies one folder below its top."""
    return f'<a href="../{path}" download>{text}</a>' if app.builder.format == "html" else text


def offer_student_copy(app: Sphinx, docname: str, source: list[str]) -> None:
    if app.builder.format != "html" or not str(app.env.doc2path(docname)).endswith(".ipynb"):
        return
    notebook = nbformat.reads(source[0], as_version=4)
    if has_exercises(notebook):
        offer = link(app, f"students/{Path(docname).name}.ipynb", "student copy of this chapter")
        about = "It is a notebook with no solutions, and with a check for each answer."
        below_exercises_heading(notebook, f"To work in Jupyter, download the {offer}. {about}")
        source[0] = nbformat.writes(notebook)


class StudentCopies(SphinxDirective):
    """Link the archive of all student copies."""

    def run(self) -> list[nodes.Node]:
        notebooks = chapters(Path(self.env.srcdir)).values()
        checks = [c for n in notebooks for c in n.cells if "check" in c.metadata.get("tags", [])]
        archive = link(self.env.app, ARCHIVE, Path(ARCHIVE).name)
        return self.parse_text_to_nodes(
            f"The site's file {archive} holds the student copies of "
            f"{sum(map(has_exercises, notebooks))} chapters, with {len(checks)} exercises, and the "
            "library. Students unpack it, and run in its folder:\n\n"
            + installation(Path(self.env.srcdir))
        )


class CopyScript(SphinxDirective):
    """Link the script that makes a student copy."""

    def run(self) -> list[nodes.Node]:
        script = link(self.env.app, COPY_SCRIPT, Path(COPY_SCRIPT).name)
        return self.parse_text_to_nodes(
            f"Download the site's file {script}, and run:\n\n"
            "```sh\npython student_copy.py mine.ipynb for_students.ipynb\n```"
        )


class Wheel(SphinxDirective):
    """Link the archive of the chapters and the library, and say how to install it."""

    def run(self) -> list[nodes.Node]:
        path = wheel_path(Path(self.env.srcdir))
        archive, wheel = (link(self.env.app, at, Path(at).name) for at in (BOOK_ARCHIVE, path))
        return self.parse_text_to_nodes(
            f"The site's file {archive} holds the folder `notebooks`, with all chapters, and the "
            f"library that this book was built with, {wheel}. Unpack it, and run in its folder:\n\n"
            + installation(Path(self.env.srcdir))
        )


def installation(source: Path) -> str:
    return INSTALLATION.format(wheel=Path(wheel_path(source)).name)


def correct_the_address_in_the_browser(app: Sphinx) -> None:
    if not app.config.site_url:
        app.add_js_file("downloads.js", loading_method="defer", **{"data-assumed": LOCAL_SITE})


def setup(app: Sphinx) -> ExtensionMetadata:
    app.add_config_value("site_url", "", "html")
    app.add_directive("student-copies", StudentCopies)
    app.add_directive("copy-script", CopyScript)
    app.add_directive("wheel", Wheel)
    app.connect("builder-inited", correct_the_address_in_the_browser)
    app.connect("source-read", offer_student_copy, priority=100)  # while the tags are all there
    app.connect("build-finished", write_downloads)
    return {"parallel_read_safe": True}
