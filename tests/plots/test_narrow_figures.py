"""A figure's version for phones, read back from its SVG. tests/site checks it in a browser."""

import io
import re
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest

from book._ext.narrow_layout import narrow_svg
from mofo import plots


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def texts(fig):
    """Each text that is drawn, from the top down."""
    svg = narrow_svg(fig)
    *_, width, height = map(float, ElementTree.fromstring(svg).get("viewBox").split())
    found = re.findall(r"<!-- (.*?) --><g[^>]*translate\((\S+) (\S+)\)", svg)
    assert all(0 <= float(x) <= width and 0 <= float(y) <= height for _, x, y in found)
    return [words for words, _, y in sorted(found, key=lambda text: float(text[2]))]


def words(fig):
    return [text for text in texts(fig) if text.isalpha()]


def pixels(fig):
    fig.savefig(buffer := io.BytesIO(), format="raw")
    return np.frombuffer(buffer.getvalue(), np.uint32).reshape(-1, int(fig.bbox.width))[::-1]


def test_panels_are_stacked_and_each_gets_the_labels_that_it_shared():
    fig, axes = plots.figure(2, 2, sharex=True, sharey="row")
    for column, title in zip(axes.T, ("one", "two"), strict=True):
        column[0].set_title(title)
        column[1].set_xlabel("step")
    axes[0, 0].set_ylabel("volts")
    axes[1, 0].set_ylabel("amps")
    column = ["volts", "step", "amps", "step"]
    assert words(fig) == ["one", *column, "two", *column]


def test_titles_legends_colour_bars_and_twins_are_kept():
    fig, (left, right) = plots.figure(1, 2)
    left.plot([0, 1], label="own")
    left.legend()
    left.twinx().set_ylabel("twin")
    fig.colorbar(right.imshow([[0, 1]]), label="scale")
    fig.legend(left.lines, ["shared"], loc="outside lower center")
    fig.suptitle("title")
    assert words(fig) == ["title", "own", "twin", "scale", "shared"]


def test_the_figure_is_left_as_it_was_and_gives_the_same_svg_again():
    fig, (left, right) = plots.figure(1, 2, layout=None)
    left.plot([0, 1], label="line")
    left.legend()
    before = pixels(fig)
    assert narrow_svg(fig) == narrow_svg(fig)
    assert np.array_equal(pixels(fig), before)
    assert plt.get_fignums() == [fig.number]
