"""Sphinx extension: build on several cores. `jupyter-book build` has no option for that."""

from __future__ import annotations

import gc
import os

from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.util.typing import ExtensionMetadata


def use_cores(app: Sphinx, config: Config) -> None:
    if (jobs := int(os.environ.get("MOFO_JOBS", 1))) > 1:
        app.parallel = jobs + 1  # Sphinx counts its main process, which mostly waits
        # It does not say that it is safe, but it numbers the chapters only after all are read.
        app.extensions["sphinx_multitoc_numbering"].parallel_read_safe = True


def setup(app: Sphinx) -> ExtensionMetadata:
    gc.set_threshold(200_000)  # the pages' trees stay alive, and each collection walks them all
    app.connect("config-inited", use_cores)
    return {"parallel_read_safe": True}
