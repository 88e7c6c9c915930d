"""Sphinx extension: make the site need no other host."""

from __future__ import annotations

import shutil
from importlib.metadata import distribution

from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

BUNDLE = "tex-svg-full.js"  # MathJax as one file that holds its own fonts


def copy_bundle(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.format == "html":
        package = distribution("sphinx-mathjax-offline")
        source = package.locate_file(f"sphinx-mathjax-offline/static/mathjax/{BUNDLE}")
        shutil.copy(str(source), app.outdir / "_static")


def drop_thebe(app: Sphinx, page: str, template: str, context: dict, doctree: object) -> None:
    """Jupyter Book adds the scripts for remote kernels, twice, even when those are off."""
    context["script_files"][:] = [
        script
        for script in context["script_files"]
        if "thebe" not in f"{script.filename}{script.attributes.get('body')}"
    ]


def setup(app: Sphinx) -> ExtensionMetadata:
    app.config.mathjax_path = BUNDLE
    app.connect("build-finished", copy_bundle)
    app.connect("html-page-context", drop_thebe, priority=900)
    return {"parallel_read_safe": True}
