"""Find the table in a CSV or Excel file, whatever stands around it, and read its numbers.

What a point or a comma means is never guessed.
"""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import islice
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd

from mofo.errors import InputError
from mofo.files.opening import open_workbook, read_text

MAX_CSV_MB = 100
MAX_CELLS = 10_000_000
HEADER_WITHIN = 50  # rows
DELIMITERS = ";\t,|"

Rows = Iterable[Sequence[object]]

# Spaces and apostrophes can only group digits; the Unicode minus comes from word processors.
PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
SPELLING = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{decimal}]\d*)?|[{decimal}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for decimal, group in [(".", ","), (",", ".")]
}


def read_table(
    path: Path, heading: re.Pattern[str], sheet: str | None = None
) -> tuple[pd.DataFrame, str | None]:
    """Return the unconverted cells under the header, indexed by row number, and the delimiter.

    The header is the row with the most cells that match `heading`. The table is empty, with no
    columns, if there is no such row.
    """
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsb", ".ods", ".numbers"):
        raise InputError(f"{path}: {suffix} files are not read; save it as .xlsx or .csv")
    if suffix in (".xlsx", ".xlsm"):
        return _read_workbook(path, heading, sheet), None
    if sheet is not None:
        raise InputError(f"sheet={sheet!r} was given, but {path} is not an Excel workbook")
    text = read_text(path, MAX_CSV_MB)

    def rows(delimiter: str) -> Rows:
        return csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )

    def fit(delimiter: str) -> tuple[int, int]:
        with suppress(csv.Error):  # with the wrong one, a long line is one field that is too long
            return _find_header(rows(delimiter), heading)[0]
        return 0, 0

    try:
        delimiter = max(DELIMITERS, key=fit)
        return find_table(path, lambda: rows(delimiter), heading), delimiter
    except csv.Error as error:
        raise InputError(f"{path} is not a readable CSV file: {error}") from error


def _read_workbook(path: Path, heading: re.Pattern[str], sheet: str | None) -> pd.DataFrame:
    book = open_workbook(path)
    if sheet is not None and sheet not in book.sheetnames:
        raise InputError(f"{path} has no sheet {sheet!r}; it has {book.sheetnames}")
    try:
        pages = book.worksheets if sheet is None else [book[sheet]]
        titles = [page.title for page in pages if _find_header(page.values, heading)[1] is not None]
        if len(titles) == 1:
            return find_table(path, lambda: book[titles[0]].values, heading)
    except InputError:
        raise
    except Exception as error:  # a sheet's XML is parsed only now
        raise InputError(f"{path} is not a readable .xlsx workbook: {error}") from error
    if titles:
        raise InputError(f"{path} has tables on the sheets {titles}; choose with sheet=")
    return pd.DataFrame()


def _tidy(cell: object) -> object:
    return (cell.strip().strip("\ufeff\u200b") or None) if isinstance(cell, str) else cell


def _find_header(rows: Rows, heading: re.Pattern[str]) -> tuple[tuple[int, int], int | None]:
    """Return how good the best header is (matching cells, then cells) and its position."""
    best, position = (0, 0), None
    for number, row in enumerate(islice(rows, HEADER_WITHIN)):
        cells = [_tidy(cell) for cell in row]
        matches = sum(isinstance(cell, str) and bool(heading.fullmatch(cell)) for cell in cells)
        score = (matches, len(cells))
        if matches and score > best:
            best, position = score, number
    return best, position


def find_table(path: Path, rows: Callable[[], Rows], heading: re.Pattern[str]) -> pd.DataFrame:
    """Return the cells under the header. Each call of `rows` starts again from the first row."""
    if (header := _find_header(rows(), heading)[1]) is None:
        return pd.DataFrame()
    kept, width = {}, 0
    for number, row in islice(enumerate(rows(), start=1), header, None):
        cells = [_tidy(cell) for cell in row]
        while cells and cells[-1] is None:
            cells.pop()
        if cells:
            kept[number] = cells
            width = max(width, len(cells))
        if len(kept) * width > MAX_CELLS:
            raise InputError(f"{path} has more than {MAX_CELLS:,} cells, which is the limit")
    table = pd.DataFrame(list(kept.values()), index=list(kept), dtype=object)
    table = table.loc[:, table.notna().any()]
    names = ["" if pd.isna(name) else str(name) for name in table.iloc[0]]
    return table.iloc[1:].set_axis(names, axis="columns")


def is_number(cell: object) -> bool:
    """Say whether a cell holds a plain number, in any spelling."""
    if isinstance(cell, str):
        return any(spelling.fullmatch(cell) for spelling in SPELLING.values())
    return isinstance(cell, Real) and not pd.isna(cell)


def to_numbers(cells: pd.DataFrame, decimal: str | None, point_is_plain: bool) -> pd.DataFrame:
    """Return `cells` as finite floats, or raise with the row and column of the first that is not.

    With `point_is_plain`, as in a comma-separated file, "1.234" alone is not ambiguous.
    """
    if all(dtype.kind in "fiu" for dtype in cells.dtypes):
        values = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        raw = cells.to_numpy(dtype=object).ravel()
        texts = dict.fromkeys(cell for cell in raw if isinstance(cell, str))
        decimal = decimal or _find_decimal(cells, list(texts), point_is_plain)
        known = {text: _value(text, decimal) for text in texts}
        values = np.array(
            [known[cell] if isinstance(cell, str) else _typed(cell) for cell in raw]
        ).reshape(cells.shape)
    if not np.isfinite(values).all():
        bad = np.argwhere(~np.isfinite(values))
        row, column = bad[0]
        cell = cells.iat[row, column]
        problem = (
            "is empty" if pd.isna(cell) is True else f"holds {cell!s:.40}, not a finite number"
        )
        if isinstance(cell, str) and any(np.isfinite(_value(cell, mark)) for mark in SPELLING):
            problem += f" with the decimal mark {decimal!r}"
        others = f" ({len(bad):,} cells in all are unusable)" if len(bad) > 1 else ""
        raise InputError(f"{_place(cells, row, column)} {problem}{others}")
    return pd.DataFrame(values, index=cells.index, columns=cells.columns)


def _place(cells: pd.DataFrame, row: int, column: int) -> str:
    return f"row {cells.index[row]}, column {cells.columns[column]!r}"


def _typed(cell: object) -> float:
    return float(cell) if isinstance(cell, Real) and not isinstance(cell, bool) else np.nan


def _value(text: str, decimal: str) -> float:
    text = text.strip().translate(PLAIN)
    if not SPELLING[decimal].fullmatch(text):
        return np.nan
    digits = text.replace(" ", "").replace("'", "").replace("," if decimal == "." else ".", "")
    return float(digits.replace(",", "."))


def _find_decimal(cells: pd.DataFrame, texts: list[str], point_is_plain: bool) -> str:
    """Take the mark from the first number that can be read in only one way."""
    doubtful = None
    for text in texts:
        point, comma = _value(text, "."), _value(text, ",")
        if np.isnan(point) != np.isnan(comma):
            return "," if np.isnan(point) else "."
        if not np.isnan(point) and point != comma and not (point_is_plain and "," not in text):
            doubtful = doubtful or text
    if doubtful:
        row, column = np.argwhere(cells.isin([doubtful]).to_numpy())[0]
        raise InputError(
            f"{_place(cells, row, column)}: {doubtful} may mean {_value(doubtful, '.'):g} or "
            f"{_value(doubtful, ','):g}; pass decimal='.' or decimal=','"
        )
    return "."
