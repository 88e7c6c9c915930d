"""Turn a table's cells into numbers, without guessing what a point or a comma means."""

import re
from numbers import Real

import numpy as np
import pandas as pd

from mofo.errors import InputError

# Spaces and apostrophes can only group digits; the Unicode minus comes from word processors.
PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
SPELLING = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{decimal}]\d*)?|[{decimal}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for decimal, group in [(".", ","), (",", ".")]
}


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
