"""Sphinx extension: the `lab` directive, and the exercises that are done in the page.

Each is a static block with its data before it. book/labs/page/labs.js replaces the block, if
labs_runtime.py has made its files and the page is served over HTTP.
"""

from __future__ import annotations

import io
import json
import os
import re
import shutil
import sys
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import nbformat
from chapters import tags
from docutils import nodes
from labs_runtime import digest, part
from nbformat.v4 import new_markdown_cell
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from sphinx.util.typing import ExtensionMetadata

import mofo

SOURCE = Path(__file__).parents[1] / "labs"
sys.path.append(str(SOURCE.parents[1]))

STATIC_NOTE = (
    "*This is a static view. The lab runs on the book's website, in a recent browser with "
    "JavaScript. In a clone, it needs npm and `make serve`.*"
)
NO_EDITOR = (
    "*This exercise has no editor in the page. It needs the chapter's own code or all of `mofo`, "
    "and the page runs only NumPy and `mofo.core`. Do it in the "
    '<a href="../students/{name}.ipynb" download>chapter\'s notebook</a>.*'
)


def is_live(app: Sphinx) -> bool:
    return app.builder.format == "html" and (runtime(app) / "files.json").exists()


def runtime(app: Sphinx) -> Path:
    return app.srcdir.parent / "labs/site"


def grids(app: Sphinx) -> Path:
    """Return the folder of the labs' grids. It appears whole, since several processes read it."""
    folder = app.srcdir / "_build/grids"
    if not folder.exists():
        from book.labs.export import write_grids

        write_grids(draft := folder.with_name(f"grids-{os.getpid()}"))
        with suppress(OSError):  # another process was first
            draft.rename(folder)
    return folder


def marker(app: Sphinx, kind: str, data: Any) -> str:
    """Return the HTML that turns the next element into a lab, and note that this page has one."""
    app.env.metadata[app.env.docname]["has_lab"] = True
    text = json.dumps(data, separators=(",", ":")).replace("<", r"\u003c")
    return f'<script type="application/json" data-lab="{kind}">{text}</script>'


class Lab(SphinxDirective):
    """A lab, by its name. Its static view is the directive's content, or else is drawn here."""

    required_arguments = 1
    has_content = True

    def run(self) -> list[nodes.Node]:
        from book.labs import static, stored

        app, name = self.env.app, self.arguments[0]
        if name not in stored.LABS:
            raise self.error(f"there is no lab {name!r}, only {', '.join(stored.LABS)}")
        labs = stored.Labs(grids(app))
        if self.content:
            view = self.parse_content_to_nodes()
        else:
            view = self.parse_text_to_nodes(getattr(static, name)(labs, app.srcdir))
        block = nodes.container("", *view, *self.parse_text_to_nodes(STATIC_NOTE))
        block["classes"].append("lab-static")
        if not is_live(app):
            return [block]
        return [nodes.raw("", marker(app, name, stored.LABS[name](labs)), format="html"), block]


def mark_exercises(app: Sphinx, docname: str, source: list[str]) -> None:
    """Hand each cell tagged `starter` to the page, with the next one tagged `check`.

    In a chapter that has such exercises, each other one says why it has no editor.
    """
    if not (is_live(app) and str(app.env.doc2path(docname)).endswith(".ipynb")):
        return
    notebook, cells, title = nbformat.reads(source[0], as_version=4), [], ""
    has_editors = any("starter" in tags(cell) for cell in notebook.cells)
    for at, cell in enumerate(notebook.cells):
        if heading := re.search(r"(?m)^### Exercise \d+: (.*)", cell.source):
            title = heading[1]  # without its number, so that a new exercise moves no stored answer
            if has_editors and "starter" not in tags(notebook.cells[at + 1]):
                cell.source += "\n\n" + NO_EDITOR.format(name=Path(docname).name)
        if "starter" in tags(cell):
            check = next(later for later in notebook.cells[at:] if "check" in tags(later))
            data = {"name": title, "starter": cell.source + "\n", "check": check.source}
            cells.append(new_markdown_cell(marker(app, "exercise", data)))
        cells.append(cell)
    notebook.cells = cells
    source[0] = nbformat.writes(notebook)


@cache
def code_archive(app: Sphinx) -> tuple[str, bytes]:
    """Zip the package's own files of mofo.core, the worker's Python and the grids."""
    package, archive = Path(mofo.__file__).parent, io.BytesIO()
    core = [package / "__init__.py", *package.glob("core/*.py")]
    groups = {
        package.parent: core,
        SOURCE: SOURCE.glob("worker/*.py"),
        grids(app).parent: grids(app).glob("*.npz"),
    }
    with zipfile.ZipFile(archive, "w") as zipped:
        for folder, paths in groups.items():
            for path in sorted(paths):
                entry = zipfile.ZipInfo(path.relative_to(folder).as_posix())  # with no date
                zipped.writestr(entry, path.read_bytes(), zipfile.ZIP_DEFLATED)
    return f"code-{digest(archive.getvalue())}.zip", archive.getvalue()


def add_loader(app: Sphinx, page: str, template: str, context: dict, doctree: object) -> None:
    if not app.env.metadata.get(page, {}).get("has_lab"):
        return
    files = json.loads((runtime(app) / "files.json").read_bytes())
    files["parts"]["code"] = part(*code_archive(app))
    script = context["pathto"](f"_static/labs/{files['script']}", resource=True)
    app.add_css_file(f"labs/{files['style']}")
    start = f'(await import("./{script}")).start({json.dumps(files)});'
    app.add_js_file(None, type="module", body=f'if (location.protocol !== "file:") {start}')


def copy_files(app: Sphinx, error: Exception | None) -> None:
    if error is None and is_live(app):
        folder = shutil.copytree(runtime(app), app.outdir / "_static/labs", dirs_exist_ok=True)
        name, content = code_archive(app)
        Path(folder, name).write_bytes(content)


def setup(app: Sphinx) -> ExtensionMetadata:
    app.add_directive("lab", Lab)
    app.connect("source-read", mark_exercises, priority=100)  # before the checks are left out
    app.connect("html-page-context", add_loader)
    app.connect("build-finished", copy_files)
    return {"parallel_read_safe": True}
