"""Every figure, in one style that is safe for colour-blind readers."""

from mofo.plots.style import COLOURS, STYLE, figure, glue, show

__all__ = ["COLOURS", "STYLE", "figure", "glue", "show"]
