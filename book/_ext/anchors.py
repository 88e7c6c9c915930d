r"""Sphinx extension: let a plain link open an equation, a figure, a claim or a glossary term.

| In a chapter | Its anchor |
|---|---|
| A displayed formula with `\tag{5}` | `equation-5` |
| The figure of a cell tagged `paper-figure-7` | `figure-7` |
| A paragraph that opens with `**Claim 3.` | `claim-3` |
"""

from __future__ import annotations

import re

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

TAG = re.compile(r"\\tag\{(\d+)\}")


def declare(app: Sphinx, name: str) -> None:
    """MyST takes a link's fragment for a heading's slug, and warns of any that it does not know."""
    app.env.metadata[app.env.docname].setdefault("myst_slugs", {})[name] = (0, name, name)


def put_anchor(app: Sphinx, node: nodes.Element, name: str) -> None:
    anchor = nodes.target(ids=[name])
    if app.builder.format == "latex":  # which drops a target before a figure or a formula
        label = rf"\phantomsection\label{{{app.env.docname}:{name}}}"
        anchor = nodes.raw("", label, format="latex")
    node.parent.insert(node.parent.index(node), anchor)
    declare(app, name)


def number_equations(app: Sphinx, doctree: nodes.document) -> None:
    """Set the number beside the formula: Sphinx would wrap the tag in `split`, which forbids it."""
    for formula in list(doctree.findall(nodes.math_block)):
        if not (tag := TAG.search(formula.astext())):
            continue
        put_anchor(app, formula, f"equation-{tag[1]}")
        tex = TAG.sub("", formula.astext()).strip()
        if app.builder.format == "latex":
            formula["nowrap"] = True
            formula[:] = [nodes.Text(rf"\begin{{equation*}}{tex}{tag[0]}\end{{equation*}}")]
        else:
            formula[:] = [nodes.Text(tex)]
            row = nodes.container(classes=["numbered-equation"])
            formula.parent.replace(formula, row)
            row += [formula, nodes.paragraph(text=f"({tag[1]})")]


def mark_figures_and_claims(app: Sphinx, doctree: nodes.document) -> None:
    for cell in list(doctree.findall(nodes.container)):
        for tag in cell.get("cell_metadata", {}).get("tags", []):
            if tag.startswith("paper-figure-"):
                put_anchor(app, cell.next_node(nodes.figure), tag.removeprefix("paper-"))
    for paragraph in list(doctree.findall(nodes.paragraph)):
        if claim := re.match(r"Claim (\d+)\. ", paragraph.astext()):
            put_anchor(app, paragraph, f"claim-{claim[1]}")


def add_anchors(app: Sphinx, doctree: nodes.document) -> None:
    number_equations(app, doctree)
    mark_figures_and_claims(app, doctree)
    for term in doctree.findall(nodes.term):
        for name in term["ids"]:
            declare(app, name)


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("doctree-read", add_anchors)
    return {"parallel_read_safe": True}
