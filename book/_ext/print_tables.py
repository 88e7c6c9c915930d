"""Sphinx extension: typeset DataFrames in the PDF, and make every table fit its page."""

from __future__ import annotations

import re

import nbformat
from bs4 import BeautifulSoup, Tag
from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

# How many characters fit across the page at each size of type.
SIZES = {r"\small": 100, r"\footnotesize": 112, r"\scriptsize": 128, r"\tiny": 170}
PADDING = 3  # between two columns, in characters
LONGEST_UNWRAPPED = 60
MOST_ROWS_ON_A_PAGE = 12


def read_rows(section: Tag | None) -> list[list[str]]:
    """The text of a table's head or body. A spanning cell fills only its first place."""
    grid: dict[tuple[int, int], str] = {}
    rows = section.find_all("tr") if section else []
    for top, row in enumerate(rows):
        left = 0
        for cell in row.find_all(["th", "td"]):
            while (top, left) in grid:
                left += 1
            for down in range(int(cell.get("rowspan", 1))):
                for across in range(int(cell.get("colspan", 1))):
                    grid[top + down, left + across] = ""
            grid[top, left] = " ".join(cell.get_text().split())
    width = 1 + max((left for _, left in grid), default=0)
    return [[grid.get((top, left), "") for left in range(width)] for top in range(len(rows))]


def as_markdown(table: Tag) -> str:
    def escaped(text: str) -> str:
        """Everything but a formula stays literal."""
        return re.sub(r"(\$[^$]+\$)|([^\w\s]|_)", lambda match: match[1] or f"\\{match[2]}", text)

    head, body = read_rows(table.thead), read_rows(table.tbody or table)
    rows = [[" ".join(filter(None, column)) for column in zip(*head, strict=True)]] if head else []
    items = ["* " + "\n  ".join(f"- {escaped(text)}" for text in row) for row in rows + body]
    return f"```{{list-table}}\n:header-rows: {len(rows)}\n\n" + "\n".join(items) + "\n```"


def convert_dataframes(app: Sphinx, docname: str, source: list[str]) -> None:
    if app.builder.format != "latex" or not str(app.env.doc2path(docname)).endswith(".ipynb"):
        return
    notebook = nbformat.reads(source[0], as_version=4)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            html = output.get("data", {}).get("text/html", "")
            if tables := BeautifulSoup(html, "html.parser").find_all("table"):
                output.data = {"text/markdown": "\n\n".join(map(as_markdown, tables))}
    source[0] = nbformat.writes(notebook)


def measure(entry: nodes.entry) -> list[float]:
    """The width of each unbreakable piece of a cell, in characters."""
    widths = []
    for text in entry.findall(nodes.Text):
        if isinstance(text.parent, nodes.math):
            widths.append(1.2 * len(re.sub(r"\\[a-zA-Z]+", "x", re.sub(r"[{}^_]", "", text))))
        else:
            wide = isinstance(text.parent, nodes.literal)
            heading = isinstance(entry.parent.parent, nodes.thead)
            widths += [len(word) * (1.45 if wide or heading else 1.1) for word in text.split()]
    return widths or [1]


def fit_tables(app: Sphinx, doctree: nodes.document) -> None:
    """Give each column its longest word, and share what is left among those that wrap."""
    if app.builder.format != "latex":
        return
    for table in list(doctree.findall(nodes.table)):
        rows = [[measure(entry) for entry in row.children] for row in table.findall(nodes.row)]
        columns = list(zip(*rows, strict=False))
        least = [max(map(max, column)) + PADDING for column in columns]
        lines = [max(sum(cell) + len(cell) for cell in column) for column in columns]
        extra = [
            max(min(line, LONGEST_UNWRAPPED) + PADDING - need, 0)
            for line, need in zip(lines, least, strict=True)
        ]
        size = next((size for size, room in SIZES.items() if sum(least) <= room), r"\tiny")
        room = max(SIZES[size], sum(least))
        share = min((room - sum(least)) / max(sum(extra), 1), 1)
        spec = "".join(
            rf">{{\raggedright\arraybackslash}}\X{{{int(10 * (need + share * more))}}}"
            rf"{{{int(10 * room)}}}"
            for need, more in zip(least, extra, strict=True)
        )
        if len(rows) > MOST_ROWS_ON_A_PAGE or (share < 1 and len(rows) > 5):
            table["classes"].append("longtable")
        position = table.parent.index(table)
        table.parent[position : position + 1] = [
            nodes.raw("", rf"\begingroup{size}", format="latex"),
            addnodes.tabular_col_spec(spec=spec),
            table,
            nodes.raw("", r"\endgroup", format="latex"),
        ]


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("source-read", convert_dataframes, priority=600)  # after chapters.rewrite
    app.connect("doctree-read", fit_tables)
    return {"parallel_read_safe": True}
