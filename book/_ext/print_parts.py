"""Sphinx extension: choose the parts of the PDF, and number its chapters as the site does.

Sphinx still reads the other pages, so that a wrong link to one of them stops this build too.
"""

from __future__ import annotations

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx.util.typing import ExtensionMetadata

NUMBERS, NO_NUMBERS = r"\setcounter{secnumdepth}{2}", r"\setcounter{secnumdepth}{-1}"
LETTERS = r"\appendix\renewcommand{\thefigure}{\thechapter.\arabic{figure}}"
# The PDF has the numbered parts and these, each with the commands that open it.
OTHER_PARTS = {"Appendix": LETTERS, "Reference": NO_NUMBERS}


def latex(text: str) -> nodes.raw:
    return nodes.raw("", text, format="latex")


def arrange_front_page(app: Sphinx, doctree: nodes.document) -> None:
    if app.builder.format != "latex" or app.env.docname != app.config.root_doc:
        return
    page, *sections = doctree.findall(nodes.section)
    site = app.config.site_url
    elsewhere = f"The labs, the guides and the manual are on the book's site{site and ': '}"
    address = [nodes.reference(text=site, refuri=site)] if site else []
    end_of_opening = page.index(sections[0]) if sections else 1
    page.insert(end_of_opening, nodes.paragraph("", elsewhere, *address, nodes.Text(".")))
    page.insert(1, latex(NO_NUMBERS + r"\chapter*{Preface}\markboth{Preface}{Preface}"))
    for section in reversed(sections):  # or each would take a chapter's number
        title, *body = section.children
        heading = nodes.rubric("", "", *title.children)
        section.parent.replace(section, [heading, nodes.target(ids=section["ids"]), *body])
    for part in list(doctree.findall(addnodes.toctree)):
        if opening := NUMBERS if part["numbered"] else OTHER_PARTS.get(part["caption"]):
            part.parent.insert(
                part.parent.index(part), latex(rf"\part{{{part['caption']}}}{opening}")
            )
        else:
            part.parent.remove(part)


class LinksToTheSite(SphinxPostTransform):
    """Lead a link to a page that is not printed to the site. With no address, keep its words."""

    default_priority = 5  # before MyST resolves the links
    formats = ("latex",)

    def run(self, **kwargs: object) -> None:
        left_out = self.env.found_docs - self.app.builder.docnames
        for link in list(self.document.findall(addnodes.pending_xref)):
            if link.get("refdomain") != "doc" or (page := link["reftarget"]) not in left_out:
                continue
            anchor = link["reftargetid"] or ""
            slugs = self.env.metadata[page].get("myst_slugs", {})
            if anchor and anchor not in slugs:
                continue  # for MyST to report
            words = link.children
            if site := self.config.site_url:
                address = f"{site}{page}.html" + (anchor and f"#{slugs[anchor][1]}")
                words = [nodes.reference("", "", *words, refuri=address)]
            link.parent.replace(link, words)


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("doctree-read", arrange_front_page, priority=900)
    app.add_post_transform(LinksToTheSite)
    return {"parallel_read_safe": True}
