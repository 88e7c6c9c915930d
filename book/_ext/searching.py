"""Sphinx extension: make a search land on the glossary, and show formulas in its excerpts."""

from __future__ import annotations

import re
from functools import cache

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.search.en import SearchEnglish
from sphinx.util.typing import ExtensionMetadata


class English(SearchEnglish):
    """Stems each word once for the book, where Sphinx does so once for each page."""

    def init(self, options: dict[str, str]) -> None:
        super().init(options)
        self.stem = cache(self.stem)


def short_names(term: str) -> set[str]:
    """For "Quadratic program (QP)", these are "Quadratic program" and "QP"."""
    abbreviations = re.findall(r"\b[A-Z]{2,}\b", term)
    parts = re.split(r", | \(|\)$", term)
    return {*parts, *abbreviations} - {""}


def spellings(name: str) -> set[str]:
    """For "set point", these include "set-point", "setpoint" and their plurals."""
    singulars = {name, *(re.sub(r"[\s-]", joint, name) for joint in (" ", "-", ""))}
    return singulars | {f"{singular}s" for singular in singulars}


def index_other_names(app: Sphinx, doctree: nodes.document) -> None:
    """Index each entry under its short names, and the terms that it defines in italics."""
    for glossary in doctree.findall(addnodes.glossary):
        terms = {term.astext().lower() for term in glossary.findall(nodes.term)}
        for entry in glossary.findall(nodes.definition_list_item):
            italics = {each.astext().lower() for each in entry.findall(nodes.emphasis)} - terms
            for index in entry.findall(addnodes.index):
                kind, term, *place = index["entries"][0]
                names = set().union(*map(spellings, short_names(term) | italics)) - {term}
                index["entries"] += [(kind, name, *place) for name in sorted(names)]


def add_scripts(app: Sphinx, page: str, template: str, context: dict, doctree: object) -> None:
    if page == "search":
        app.add_js_file(app.config.mathjax_path, loading_method="defer")
        app.add_js_file("excerpts.js")


def setup(app: Sphinx) -> ExtensionMetadata:
    app.add_search_language(English)
    app.connect("doctree-read", index_other_names, priority=100)  # before the index is collected
    app.connect("html-page-context", add_scripts)
    return {"parallel_read_safe": True}
