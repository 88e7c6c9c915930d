"""Sphinx extension: show a small picture of a chapter's figure on a prose page."""

from __future__ import annotations

import base64

import nbformat
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from sphinx.util.typing import ExtensionMetadata


class ChapterThumbnail(SphinxDirective):
    """Takes the chapter, and the name under which it passes the figure to `outputs.figure`."""

    required_arguments = 2

    def run(self) -> list[nodes.Node]:
        chapter, name = self.arguments
        notebook = nbformat.read(self.env.srcdir / f"notebooks/{chapter}.ipynb", as_version=4)
        cells = [cell for cell in notebook.cells if f'outputs.figure("{name}"' in cell.source]
        outputs = [output for cell in cells for output in cell.get("outputs", [])]
        pictures = [output for output in outputs if "image/png" in output.get("data", {})]
        if len(pictures) != 1:
            raise self.error(f"{chapter} must have exactly one figure named {name!r}")
        path = self.env.srcdir / f"_build/figures/{chapter}-{name}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(base64.b64decode(pictures[0].data["image/png"]))
        uri = f"/{path.relative_to(self.env.srcdir).as_posix()}"
        alt = pictures[0].metadata["image/png"]["alt"]
        stay_with_the_label = nodes.raw("", r"\par\nopagebreak", format="latex")
        return [stay_with_the_label, nodes.image(uri=uri, alt=alt, width="330px")]


def setup(app: Sphinx) -> ExtensionMetadata:
    app.add_directive("chapter-thumbnail", ChapterThumbnail)
    return {"parallel_read_safe": True}
