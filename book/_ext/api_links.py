"""Sphinx extension: on the API page, link each name in backticks to its entry."""

from __future__ import annotations

import re
from collections.abc import Iterator

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

NAME_OR_CALL = re.compile(r"([A-Za-z][\w.]*)(\([^()]*\))?")


def entries_around(node: nodes.Element) -> Iterator[addnodes.desc_signature]:
    """Yield the signature of a method, and then that of its class."""
    while (node := node.parent) is not None:
        if isinstance(node, addnodes.desc):
            yield node[0]


def meanings(name: str, around: list[addnodes.desc_signature]) -> list[str]:
    """Return the full names that it may stand for, the nearest first."""
    arguments = [each.astext() for sig in around for each in sig.findall(addnodes.desc_parameter)]
    if name in (argument.split("=")[0] for argument in arguments):
        return []
    scopes = [*(each for sig in around for each in sig["ids"]), *(sig["module"] for sig in around)]
    names = [*(f"{scope}.{name}" for scope in scopes), f"mofo.{name}", f"mofo.core.{name}", name]
    if name[0].isupper():  # an attribute has no entry, and is listed in that of its class
        names.append(f"mofo.{name.split('.')[0]}")
    return names


def link_names(app: Sphinx, doctree: nodes.document, docname: str) -> None:
    known = app.env.get_domain("py").objects
    for literal in list(doctree.findall(nodes.literal)):
        around, found = list(entries_around(literal)), NAME_OR_CALL.fullmatch(literal.astext())
        if not (around and found) or isinstance(literal.parent, nodes.reference):
            continue
        if name := next((name for name in meanings(found[1], around) if name in known), None):
            link = nodes.reference("", "", literal.deepcopy(), refid=known[name].node_id)
            literal.parent.replace(literal, link)


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("doctree-resolved", link_names)
    return {"parallel_read_safe": True}
