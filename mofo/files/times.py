"""Turn a column of times into an evenly spaced index, without guessing the order of a date."""

import datetime as dt
import re
from numbers import Real

import numpy as np
import pandas as pd

from mofo.errors import InputError
from mofo.files.numbers import SPELLING, to_numbers

YEAR_LAST = re.compile(r"(?<![\d:./-])(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?![\d:])")
CLOCK_ONLY = re.compile(r"\d{1,2}:\d{2}(:\d{2}(\.\d+)?)?\s*([ap]\.?m\.?)?", re.IGNORECASE)
END_OF_DAY = re.compile(r"(?<=[ T])24:00(:00)?")
HAS_YEAR = re.compile(r"\d{4}|\d{1,2}[ -][^\W\d]{3,}\.?[ -]\d{2}(?![\d:])")
UTC_OFFSET = re.compile(
    r"(?:\d:\d{2}|T\d{4,6})(?:\.\d+)?\s*(?:Z|UTC|GMT|(?:UTC)?[+-]\d{2}(?::?\d{2})?)$"
)
ANY_DAY = "2000-01-01"  # for files that give only the time of day


def to_index(cells: pd.DataFrame, dayfirst: bool | None, timezone: str | None) -> pd.Index:
    """Return the index that one column of times, or a date and a time column, stand for.

    A column of plain numbers only counts the rows, and gives a RangeIndex.
    """
    if cells.isna().any(axis=None):
        raise InputError(f"row {cells.index[cells.isna().any(axis=1)][0]} has no time")
    first = cells.iloc[:, 0]
    if cells.shape[1] == 1 and first.dtype.kind == "M":
        times = pd.DatetimeIndex(first)
    elif cells.shape[1] == 1 and is_number(first.iloc[0]):
        counts = to_numbers(cells, None, point_is_plain=True).iloc[:, 0].to_numpy()
        if not (20_000 < counts[0] < 80_000 and (counts % 1).any()):
            _check_spacing(counts, first, tolerance=0.01)
            return pd.RangeIndex(len(cells))
        # A spreadsheet's dates, saved without their format.
        times = pd.to_datetime(counts, unit="D", origin="1899-12-30", errors="coerce").round("s")
    else:
        texts = first.map(_text)
        if cells.shape[1] == 2:
            if CLOCK_ONLY.fullmatch(texts.iloc[0]):
                cells = cells.iloc[:, ::-1]
            days = cells.iloc[:, 0].map(_text).str.removesuffix(" 00:00:00")
            texts = days + " " + cells.iloc[:, 1].map(_text)
        times = _parse_either_order(texts, dayfirst)
    if timezone is not None:
        times = _in_zone(times, timezone)
    seconds = (times - times[0]).total_seconds().to_numpy()
    _check_spacing(seconds, pd.Series(times, cells.index), clock_may_change=times.tz is None)
    return times.rename("time")


def is_number(cell: object) -> bool:
    """Say whether a cell holds a plain number, in any spelling."""
    if isinstance(cell, str):
        return any(spelling.fullmatch(cell) for spelling in SPELLING.values())
    return isinstance(cell, Real)


def _text(cell: object) -> str:
    # Excel keeps times as fractions of a day, which come back a millisecond off.
    if isinstance(cell, dt.time):
        cell = dt.datetime.combine(dt.date.min, cell) - dt.datetime.min
        return str(pd.Timedelta(cell).round("s").to_pytimedelta())
    if isinstance(cell, dt.timedelta):
        cell = pd.Timestamp(ANY_DAY) + cell
    if isinstance(cell, dt.datetime):
        return str(pd.Timestamp(cell).round("s") if cell.tzinfo is None else cell)
    return " ".join(str(cell).split())


def _parse_either_order(texts: pd.Series, dayfirst: bool | None) -> pd.DatetimeIndex:
    marks = {found[2] for found in map(YEAR_LAST.search, texts) if found}
    if dayfirst is None and marks <= {"."}:  # no country puts the month first between points
        dayfirst = True
    orders = [True, False] if dayfirst is None else [dayfirst]
    readings = sorted((_parse(texts, order) for order in orders), key=lambda t: t.isna().sum())
    if readings[0].hasnans:
        row = int(np.argmax(readings[0].isna()))
        raise InputError(
            f"row {texts.index[row]}: {texts.iloc[row]!r:.40} is not a time that can be read; "
            "write times like 2024-06-21 13:45"
        )
    if readings[-1].hasnans or readings[0].equals(readings[-1]):
        return readings[0]
    # Over midnight, the wrong order jumps by a month.
    even = [times for times in readings if len(set(np.diff(times.asi8))) == 1]
    if len(even) == 1:
        return even[0]
    row = int(np.argmax(readings[0] != readings[1]))
    raise InputError(
        f"row {texts.index[row]}: {texts.iloc[row]!r} may be {readings[0][row]:%d %B} or "
        f"{readings[1][row]:%d %B}; pass dayfirst=True or dayfirst=False"
    )


def _parse(texts: pd.Series, dayfirst: bool) -> pd.DatetimeIndex:
    """Read the times, with NaT for those that cannot be read."""

    def year_first(found: re.Match[str]) -> str:
        day, month = (found[1], found[3]) if dayfirst else (found[3], found[1])
        year = found[4] if len(found[4]) == 4 else f"20{found[4]}"
        return f"{year}-{month:0>2}-{day:0>2}" if int(month) <= 12 else "no such month"

    def complete(text: str) -> str:
        text = (
            f"{ANY_DAY} {text}" if CLOCK_ONLY.fullmatch(text) else YEAR_LAST.sub(year_first, text)
        )
        return text if HAS_YEAR.search(text) else ""  # pandas would fill in from today's date

    texts = texts.map(complete)
    zoned = texts.map(lambda text: bool(UTC_OFFSET.search(text)))
    if zoned.any() and not zoned[texts != ""].all():
        raise InputError(
            f"row {zoned.idxmax()} has a UTC offset, but row {zoned.idxmin()} has none"
        )
    late = texts.map(lambda text: bool(END_OF_DAY.search(text))).to_numpy(dtype=int)
    texts = texts.str.replace(END_OF_DAY, "00:00", regex=True)
    times = pd.DatetimeIndex(pd.to_datetime(texts, format="mixed", errors="coerce", utc=True))
    times += pd.to_timedelta(late, unit="D")
    if not zoned.any():
        return times.tz_localize(None)
    return times if times.hasnans else times.tz_convert(pd.Timestamp(texts.iloc[0]).tz)


def _in_zone(times: pd.DatetimeIndex, timezone: str) -> pd.DatetimeIndex:
    try:
        if times.tz is not None:
            return times.tz_convert(timezone)
        return times.tz_localize(timezone, ambiguous="infer")
    except KeyError as error:
        raise InputError(f"timezone {timezone!r} is not a name like 'Europe/Berlin'") from error
    except Exception as error:  # the class depends on the time-zone library under pandas
        raise InputError(
            f"the times do not fit the clock changes of {timezone}: {error}"
        ) from error


def _check_spacing(
    positions: np.ndarray, shown: pd.Series, tolerance: float = 1e-6, clock_may_change: bool = False
) -> None:
    """Refuse repeated, unordered and unevenly spaced times."""
    steps = np.diff(positions)
    if not len(steps):
        return
    usual = np.quantile(steps, 0.5, method="lower")
    repeated = pd.Index(positions).duplicated()[1:]
    uneven = np.abs(steps - usual) > tolerance * usual
    for problem, found in [
        ("a repeated time", repeated),
        ("the times must increase", steps < 0),
        ("a gap", uneven & (steps > usual)),
        ("the intervals must be equally long", uneven),
    ]:
        if found.any():
            at = int(np.argmax(found))
            hint = ""
            if clock_may_change and abs(steps[at] - usual) == 3600:
                hint = ". If the clocks changed, pass timezone=, such as 'Europe/Berlin'"
            raise InputError(
                f"row {shown.index[at + 1]}: {problem}: {shown.iloc[at + 1]} follows "
                f"{shown.iloc[at]}{hint}"
            )
