"""Sphinx extension: let a plain link, `bibliography.md#KEY`, open that entry of references.bib."""

from __future__ import annotations

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.typing import ExtensionMetadata


def declare_keys(app: Sphinx, env: BuildEnvironment) -> None:
    """MyST takes a link's fragment for a heading's slug, and warns of any that it does not know."""
    for entry in env.get_domain("cite").citations:
        slugs = env.metadata[entry.bibliography_key.docname].setdefault("myst_slugs", {})
        slugs[entry.key] = (0, entry.key, entry.key)


def add_anchors(app: Sphinx, doctree: nodes.document, docname: str) -> None:
    works = {work.citation_id: work for work in app.env.get_domain("cite").citations}
    for entry in doctree.findall(nodes.citation):
        work = works[entry["ids"][0]]
        anchor = nodes.target(ids=[work.key])
        if app.builder.format == "latex":  # which moves the entries out of their page
            label = f"{work.bibliography_key.docname}:{work.key}"
            anchor = nodes.raw("", rf"\phantomsection\label{{{label}}}", format="latex")
        entry.next_node(nodes.paragraph).insert(0, anchor)


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("env-updated", declare_keys, priority=900)  # after the entries are collected
    app.connect("doctree-resolved", add_anchors)
    return {"parallel_read_safe": True}
