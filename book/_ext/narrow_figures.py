"""Sphinx extension: on a narrow screen, show NAME.narrow.svg in place of the picture NAME.png."""

from __future__ import annotations

import shutil
from pathlib import Path
from xml.etree import ElementTree

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.osutil import relative_uri
from sphinx.util.typing import ExtensionMetadata

SCREENS = "(max-width: 640px)"  # as in book.css


def html(text: str) -> nodes.raw:
    return nodes.raw("", text, format="html")


def offer_narrow_versions(app: Sphinx, doctree: nodes.document, docname: str) -> None:
    if app.builder.format != "html":
        return
    folder = relative_uri(app.builder.get_target_uri(docname), "_images")
    for image in list(doctree.findall(nodes.image)):
        narrow = (app.srcdir / image["uri"]).with_suffix(".narrow.svg")
        if not narrow.is_file():
            continue
        wide = Path(app.env.images[image["uri"]][1])
        name = wide.with_suffix(".narrow.svg")
        (app.outdir / "_images").mkdir(exist_ok=True)
        shutil.copy(narrow, app.outdir / "_images" / name)
        *_, width, height = map(float, ElementTree.parse(narrow).getroot().get("viewBox").split())
        size = f'width="{width:.0f}" height="{height:.0f}"'
        opening = (
            f'<a class="image-reference" href="{folder}/{wide}"><picture>'
            f'<source media="{SCREENS}" srcset="{folder}/{name}" {size}>'
        )
        image["classes"].append("no-scaled-link")  # Sphinx's own link would go inside the picture
        image.parent.replace(image, [html(opening), image, html("</picture></a>")])


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("doctree-resolved", offer_narrow_versions)
    return {"parallel_read_safe": True}
