"""Sphinx extension: give the PDF a preface and the same parts and chapter numbers as the site."""

from __future__ import annotations

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx


def latex(text: str) -> nodes.raw:
    return nodes.raw("", text, format="latex")


def arrange_front_page(app: Sphinx, doctree: nodes.document) -> None:
    if app.builder.format != "latex" or app.env.docname != app.config.root_doc:
        return
    page, *sections = doctree.findall(nodes.section)
    page.insert(1, latex(r"\chapter*{Preface}\markboth{Preface}{Preface}"))
    for section in reversed(sections):  # or each would take a chapter's number
        title, *body = section.children
        heading = nodes.rubric("", "", *title.children, ids=section["ids"])
        section.parent.replace(section, [heading, *body])
    for part in list(doctree.findall(addnodes.toctree)):
        part.parent.insert(part.parent.index(part), latex(rf"\part{{{part['caption']}}}"))


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", arrange_front_page, priority=900)
