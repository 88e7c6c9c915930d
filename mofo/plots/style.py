"""The one style of every figure, and how a figure is shown with its caption."""

from __future__ import annotations

import base64
import io
from dataclasses import dataclass
from html import escape
from typing import Any

import matplotlib.pyplot as plt
from cycler import cycler
from matplotlib.figure import Figure
from PIL import Image

from mofo.errors import InputError
from mofo.notebook import shell

#: The Okabe-Ito palette, which stays distinct under the common kinds of colour blindness.
COLOURS: dict[str, str] = {
    "blue": "#0072B2",
    "vermillion": "#D55E00",
    "green": "#009E73",
    "orange": "#E69F00",
    "purple": "#CC79A7",
    "sky": "#56B4E9",
    "black": "#000000",
    "yellow": "#F0E442",
    "grey": "#777777",
}

#: Matplotlib settings that `figure` applies to its own axes, never globally.
STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=list(COLOURS.values())),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#555555",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.6,
}

_WIDTH_INCHES = 7.2
_DOTS_PER_INCH = 150
_CSS_PIXELS_PER_INCH = 100


def figure(
    nrows: int = 1,
    ncols: int = 1,
    *,
    figsize: tuple[float, float] | None = None,
    layout: str | None = "constrained",
    **options: Any,
) -> tuple[Figure, Any]:
    """Make a figure and its axes in the book's style, as ``plt.subplots`` does.

    Parameters
    ----------
    nrows, ncols
        The grid of axes.
    figsize
        Width and height in inches. The default is as wide as the book's text.
    layout
        Matplotlib's layout engine.
    **options
        Passed to ``Figure.subplots``, such as ``sharex`` or ``width_ratios``.

    Examples
    --------
    >>> import mofo
    >>> fig, (left, right) = mofo.plots.figure(1, 2, sharey=True)
    >>> left.plot([0, 1])[0].get_color() == mofo.plots.COLOURS["blue"]
    True
    """
    size = figsize or (_WIDTH_INCHES, 1.4 + 1.9 * nrows)
    # Outside rc_context, which would undo the set-up that a first figure does in a notebook.
    fig = plt.figure(figsize=size, layout=layout)
    with plt.rc_context(STYLE):
        return fig, fig.subplots(nrows, ncols, **options)


def show(
    fig: Figure, *, caption: str, alt: str, html: str | None = None, narrow: Figure | None = None
) -> None:
    """Show a figure with its caption and alt text, then close it.

    Outside a notebook the caption is printed and pyplot shows the figure.

    Parameters
    ----------
    fig
        The figure. It can still be saved afterwards.
    caption
        The finding, as one paragraph of Markdown with ``$..$`` for formulas.
    alt
        What is drawn, in plain text, for a reader who cannot see it.
    html
        A self-contained interactive version for browsers. `fig` stands in for it in print.
    narrow
        Another drawing for the book to show on a phone. By default, it stacks the panels of `fig`.
    """
    caption, alt = " ".join(caption.split()), " ".join(alt.split())
    if not caption or not alt:
        raise InputError("a figure needs both a caption and an alt text")
    if narrow is not None:
        plt.close(narrow)
    if not _in_notebook():
        print(caption)
        plt.show()
        plt.close(fig)
        return

    from IPython.display import display

    display(Picture(fig, alt, html, narrow))
    plt.close(fig)
    display({"text/markdown": caption}, metadata={"mofo": {"role": "caption"}}, raw=True)


def glue(name: str, value: object) -> None:
    """Store ``str(value)`` unseen in a notebook, for the book's prose pages to quote.

    It writes what ``myst_nb.glue`` writes, so that a chapter runs without the book's tools.
    """
    if _in_notebook():
        from IPython.display import display

        prefix = "application/papermill.record/"
        display(
            {prefix + "text/plain": str(value)},
            metadata={"scrapbook": {"name": name, "mime_prefix": prefix}},
            raw=True,
        )


def _in_notebook() -> bool:
    return hasattr(shell(), "kernel")


@dataclass
class Picture:
    """What `show` displays. An IPython formatter for this class can add to what is stored."""

    fig: Figure
    alt: str
    html: str | None
    narrow: Figure | None

    def _repr_mimebundle_(self, **_: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        picture = _small_png(self.fig)
        alt = self.alt
        png = base64.b64encode(picture).decode()
        width = Image.open(io.BytesIO(picture)).width * _CSS_PIXELS_PER_INCH // _DOTS_PER_INCH
        # JupyterLab gives a bare PNG no alt text, so the picture also goes out as HTML.
        image = f'<img alt="{escape(alt)}" width="{width}" src="data:image/png;base64,{png}">'
        role = "interactive" if self.html else "figure"
        return (
            {"image/png": png, "text/html": self.html or image, "text/plain": alt},
            {"image/png": {"alt": alt, "width": width}, "mofo": {"role": role}},
        )


def _small_png(fig: Figure) -> bytes:
    """Render with a palette of 256 colours, which takes a third of the bytes."""
    full, small = io.BytesIO(), io.BytesIO()  # the first is a TIFF, which takes no time to pack
    fig.savefig(full, format="tiff", dpi=_DOTS_PER_INCH, facecolor="white", bbox_inches="tight")
    with Image.open(full) as image:
        palette = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
    palette.save(small, format="png", optimize=True)
    return small.getvalue()
