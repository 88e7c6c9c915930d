"""Sphinx extension: give plain notebooks the book's numbered figures and folded solutions.

Notebooks hold no MyST, so that they read well in JupyterLab. It is added here as Sphinx reads them.
"""

from __future__ import annotations

import base64
import gzip
import hashlib
import re
from itertools import groupby
from pathlib import Path

import nbformat
from docutils import nodes
from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from sphinx.util.typing import ExtensionMetadata


def tags(cell: NotebookNode) -> list[str]:
    return cell.metadata.get("tags", [])


def role(output: NotebookNode) -> str | None:
    """What `mofo.plots.show` meant by an output."""
    return output.get("metadata", {}).get("mofo", {}).get("role")


def figure_directive(app: Sphinx, image: NotebookNode, caption: NotebookNode) -> str:
    png = base64.b64decode(image.data["image/png"])
    path = f"_build/figures/{hashlib.sha256(png).hexdigest()[:16]}.png"
    (app.srcdir / path).parent.mkdir(parents=True, exist_ok=True)
    (app.srcdir / path).write_bytes(png)
    if narrow := image.metadata["mofo"].get("narrow"):  # for narrow_figures.py
        svg = gzip.decompress(base64.b64decode(narrow))
        (app.srcdir / path).with_suffix(".narrow.svg").write_bytes(svg)
    if role(image) == "interactive" and app.builder.format == "html":
        app.env.temp_data.setdefault("interactive", {})[Path(path).name] = image.data["text/html"]
    details = image.metadata["image/png"]
    alt = details["alt"].replace("'", "''")
    return (
        f"````{{figure}} /{path}\n:alt: '{alt}'\n:width: {details['width']}px\n\n"
        f"{caption.data['text/markdown']}\n````"
    )


def number_figures(app: Sphinx, cell: NotebookNode) -> None:
    outputs = []
    for output in cell.outputs:
        if role(output) == "caption":
            output.data = {"text/markdown": figure_directive(app, outputs.pop(), output)}
        outputs.append(output)
    cell.outputs = outputs


def fold_solutions(cells: list[NotebookNode], html: bool) -> list[NotebookNode]:
    """Put each solution, text and code together, in one drop-down. Print shows it open.

    A check is left out, since it has no answer of the reader's to check. So is a starter's output.
    """
    folded = []
    cells = [cell for cell in cells if "check" not in tags(cell)]
    for is_solution, group in groupby(cells, lambda cell: "solution" in tags(cell)):
        run = list(group)
        if is_solution and html:
            run[0].source = run[0].source.removeprefix("**Solution**")
            opening = '<details class="solution"><summary>Solution</summary>'
            run = [new_markdown_cell(opening), *run, new_markdown_cell("</details>")]
        folded += run
    for cell in folded:
        if "starter" in tags(cell):
            cell.outputs = []
    return folded


def join_set_up(cells: list[NotebookNode]) -> None:
    """Show folded parameters and the cell that checks them as one drop-down."""
    for at, cell in enumerate(cells):
        if {"parameters", "hide-cell"} <= set(tags(cell)):
            cells[at + 1].source = f"{cell.source}\n\n{cells[at + 1].source}"
            del cells[at]
            return


def typeset_formulas_in_tables(cell: NotebookNode) -> None:
    """Render ``$..$`` in a DataFrame, as JupyterLab does."""
    for output in cell.outputs:
        html = output.get("data", {}).get("text/html", "")
        if "<table" in html:
            formula = r'<span class="math">\\(\1\\)</span>'
            output.data["text/html"] = re.sub(r"\$([^$<]+)\$", formula, html)


def rewrite(app: Sphinx, docname: str, source: list[str]) -> None:
    if not str(app.env.doc2path(docname)).endswith(".ipynb"):
        return
    html = app.builder.format == "html"
    notebook = nbformat.reads(source[0], as_version=4)
    notebook.cells = fold_solutions(notebook.cells, html)
    join_set_up(notebook.cells)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":  # JupyterLab hides the comment, and so its MyST
            cell.source = re.sub(r"(?s)<!-- in the book\n(.*?)\n-->", r"\1", cell.source)
        elif cell.cell_type == "code":
            number_figures(app, cell)
            if html:
                typeset_formulas_in_tables(cell)
            elif {"hide-input", "hide-cell"} & set(tags(cell)):
                cell.metadata.tags.append("remove-input")
    source[0] = nbformat.writes(notebook)


def swap_in_sliders(app: Sphinx, doctree: nodes.document) -> None:
    interactive = app.env.temp_data.get("interactive", {})
    for image in list(doctree.findall(nodes.image)):
        if html := interactive.get(Path(image["uri"]).name):
            wrapped = f'<div class="interactive">{html}</div>'
            image.parent.replace(image, nodes.raw("", wrapped, format="html"))


class ChapterFigure(SphinxDirective):
    """Repeat the figure of the cell with a given tag in a given chapter."""

    required_arguments = 2

    def run(self) -> list[nodes.Node]:
        chapter, tag = self.arguments
        notebook = nbformat.read(self.env.srcdir / f"notebooks/{chapter}.ipynb", as_version=4)
        cells = [cell for cell in notebook.cells if tag in tags(cell)]
        outputs = [output for cell in cells for output in cell.get("outputs", []) if role(output)]
        if len(outputs) != 2:
            raise self.error(f"{chapter} must have exactly one figure in cells tagged {tag!r}")
        return self.parse_text_to_nodes(figure_directive(self.env.app, *outputs))


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("source-read", rewrite)
    app.connect("doctree-read", swap_in_sliders, priority=100)  # before images are collected
    app.add_directive("chapter-figure", ChapterFigure)
    return {"parallel_read_safe": True}
