"""Find the start of each interval in the columns that stand beside a table's profiles.

A column is read only where its cells, or its whole heading, leave it one meaning. If the columns
that are read do not give evenly spaced times, the error names the others.
"""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from mofo.errors import InputError
from mofo.files.stamps import CLOCK, DAY, OFFSET, Stamp, cut, read, respelled
from mofo.files.tables import is_number, to_numbers

END = {"end", "ending", "to", "until", "bis", "ende", "endzeit", "he"}
DATE = {"date", "datum", "datetime", "timestamp", "zeitstempel"}
SECONDS_IN = {"h": 3600, "hr": 3600, "hour": 3600, "hours": 3600, "stunde": 3600, "he": 3600}
SECONDS_IN |= {"min": 60, "minute": 60, "s": 1, "seconds": 1}
TIME = {"t", "time", "stamp", "zeit", "uhrzeit", "unix", "epoch", "utc", "start", "from", "von"}
TIME |= {"index", "unnamed", "step", "timestep", "interval", *END, *DATE, *SECONDS_IN}
LOOKS_LIKE_TIME = rf"{CLOCK}|\d[/.-]\d+[/.-]\d|\d\W+[^\W\d]{{3,}}\W+\d\d|[^\W\d]{{3}} \d+, \d{{4}}"
COMPACT = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}"
REGIONS = {"CET/CEST": "Europe/Berlin", "MEZ/MESZ": "Europe/Berlin"}
REGIONS |= {"WET/WEST": "Europe/Lisbon", "EET/EEST": "Europe/Athens"}
ZONE_IN_HEADING = (
    rf"{'|'.join(REGIONS)}|(?:Europe|America|Asia|Africa|Australia)/\w+"
    rf"|(?:UTC|GMT|(?<![a-z])utc)(?: ?{OFFSET})?"
)

Numbers = dict[str, pd.Series]  # by what they count: "year", ..., "minute", "time" or "rows"


def to_index(
    cells: pd.DataFrame, dayfirst: bool | None, timezone: str | None, notes: list[str]
) -> tuple[pd.Index, float | None, list[str]]:
    """Return the intervals' index, their length in hours if known, and the unused headings."""
    columns: list[pd.Series] = []
    numbers: Numbers = {}  # each is taken out when it is used
    others: list[str] = []
    for name, column in sorted(cells.items(), key=lambda item: _is_end(item[1])):
        if (times := _as_times(column)) is not None:
            columns.append(times)
        elif (kind := _counts(column)) and kind not in numbers:
            numbers[kind] = column
        else:
            others.append(name)
    if {"year", "month", "day"} <= numbers.keys():
        parts = {part: _floats(numbers.pop(part)) for part in ("year", "month", "day")}
        columns.append(pd.to_datetime(parts, errors="coerce").rename(", ".join(parts)))

    def unused() -> list[str]:
        names = [*others, *(column.name for column in numbers.values())]
        return [name for name in names if _words(name) - {"index", "unnamed"}]

    try:
        stamp, by_ends = _joined(columns, others)
        if stamp.keys() - {"zone"}:
            return *_times(stamp, by_ends, numbers, dayfirst, timezone, notes), unused()
        return pd.RangeIndex(len(cells)), _counted(numbers, cells.index), unused()
    except InputError as error:
        hint = (
            f". These columns are not read: {', '.join(unused())}. Put the interval's own date and "
            "time of day first, written like 2024-06-21 13:45"
        )
        raise InputError(f"{error}{hint if unused() else ''}") from None


def _words(heading: object) -> set[str]:
    """Split a heading into words, as in 'Datum von', 'period_end' and 'HourUTC'."""
    return set(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", str(heading)).lower()))


def _is_end(column: pd.Series) -> bool:
    return bool(END & _words(column.name))


def _is_zone(column: pd.Series) -> bool:
    words = _words(column.name)
    return bool(words & {"timezone", "zeitzone", "tz"}) or {"time", "zone"} <= words


def _floats(column: pd.Series) -> pd.Series:
    return to_numbers(column.to_frame(), None, point_is_plain=True).iloc[:, 0]


def _as_times(column: pd.Series) -> pd.Series | None:
    """Return a column of stamps or of their parts, with Unix time and Excel's days as dates."""
    words = _words(column.name)
    first = column.dropna().head(3)
    if first.empty:
        return None
    if not is_number(first.iloc[0]):
        looks = respelled(first).str.contains(LOOKS_LIKE_TIME).any()
        return column if looks or words <= TIME or _is_zone(column) else None
    if not (words <= TIME or words & {"time", *DATE}) or _floats(first).iloc[0] < 20_000:
        return None
    numbers = _floats(column)
    digits = numbers.map("{:.0f}".format)
    if digits.str.fullmatch(COMPACT).all():
        return digits
    if 9 <= len(digits.iloc[0]) <= 19:
        unit = ["s", "ms", "us", "ns"][len(digits.iloc[0]) // 3 - 3]
        return pd.to_datetime(numbers, unit=unit, utc=True, errors="coerce").dt.round("ms")
    has_fractions = (numbers % 1).any() and words <= TIME - SECONDS_IN.keys()
    if numbers.iloc[0] < 80_000 and (has_fractions or DATE & words):
        return pd.to_datetime(numbers, unit="D", origin="1899-12-30", errors="coerce").dt.round("s")
    return None


def _counts(column: pd.Series) -> str | None:
    """Say what a column of numbers counts, if all of its heading says so."""
    if not any(map(is_number, column.head(3))):
        return None
    if (name := column.name.lower()) in ("year", "month", "day", "minute"):
        return name
    kind = {3600: "hour", None: "rows"}.get(_unit(column), "time")
    return kind if _words(column.name) <= TIME else None


def _unit(column: pd.Series) -> int | None:
    """Return the seconds in a heading's one unit. 'Interval (15 min)' does not count minutes."""
    units = {SECONDS_IN[word] for word in _words(column.name) & SECONDS_IN.keys()}
    return units.pop() if len(units) == 1 and not any(map(str.isdigit, column.name)) else None


def _counted(numbers: Numbers, rows: pd.Index) -> float | None:
    """Check that no row is missing, and return the hours per row if a heading has a unit."""
    for kind in "hour", "time", "minute", "rows":
        if (column := numbers.pop(kind, None)) is not None:
            seconds = _spacing(_floats(column), column, tolerance=0.01) * (_unit(column) or 0)
            if seconds > 86_400:
                raise InputError(
                    f"column {column.name!r} puts the rows {seconds / 3600:g} h apart. Write clock "
                    "times like 13:45, or delete the column and pass hours="
                )
            return (round(seconds) if seconds > 36 else seconds) / 3600 or None  # 0.0833 h is 5 min
    if (skipped := rows.diff() > 1).any():
        raise InputError(
            f"row {rows[skipped][0] - 1} is empty, and without times it may be a missing "
            "interval; fill it in or delete it"
        )
    return None


def _joined(columns: list[pd.Series], others: list[str]) -> tuple[Stamp, bool]:
    """Join the first date, the first clock time and the first zone. Say whether they are ends.

    A column that adds nothing goes to `others`, unless its heading makes it the end.
    """
    stamp: Stamp = {}
    by_ends = False
    for column in columns:
        parts = {"zone": column} if _is_zone(column) else cut(column.dropna())
        if zone := re.search(ZONE_IN_HEADING, column.name):
            parts.setdefault("zone", pd.Series(zone[0], column.index))
        given = parts.keys() & {"date", "clock"} or {"zone"}
        is_daily = "date" in given & stamp.keys() and stamp["date"].is_unique
        if given - stamp.keys() and not is_daily:
            if column.hasnans:
                raise InputError(f"row {column.isna().idxmax()} has no time")
            stamp |= parts
            by_ends |= _is_end(column) and "zone" not in given
        elif not _is_end(column):
            others.append(column.name)
        elif "clock" in parts:
            stamp["end"] = parts["clock"]
    return stamp, by_ends


def _clock(numbers: Numbers) -> tuple[pd.Series, bool]:
    """Return the time of day from the hours, and whether they count from 1, and so are ends."""
    hours = _floats(numbers.pop("hour"))
    from_one = hours.min() > 0 and (hours.max() >= 24 or _is_end(hours))
    is_certain = from_one or hours.min() < 1 or "minute" in numbers
    if not (is_certain and hours.between(0, 25).all()):
        raise InputError(
            f"column {hours.name!r} runs from {hours.min():g} to {hours.max():g}, not from 0 to 23 "
            "or from 1 to 24; write it like 13:00"
        )
    if "minute" in numbers:
        hours = hours - from_one + _floats(numbers.pop("minute")) / 60
        from_one = False
    return pd.to_timedelta(hours, unit="h").dt.round("s"), from_one


def _times(
    stamp: Stamp,
    by_ends: bool,
    numbers: Numbers,
    dayfirst: bool | None,
    timezone: str | None,
    notes: list[str],
) -> tuple[pd.DatetimeIndex, float | None]:
    rows = stamp["date" if "date" in stamp else "clock"].index
    from_one = False
    if "clock" not in stamp and "hour" in numbers:
        stamp["clock"], from_one = _clock(numbers)
    clock = stamp["clock"] = pd.Series(stamp.get("clock"), rows, "m8[ns]").fillna(0 * DAY)
    times = read(stamp, dayfirst, notes)
    usual = times.diff().median() if len(times) > 1 else DAY / 24 * int(from_one)
    # An end may be told by the clock of its interval's start, or as the hours since midnight.
    leads = [0 * DAY, usual, clock.values] if by_ends or from_one else []
    region = str(stamp["zone"].iloc[0]) if "zone" in stamp else ""
    if "/" in region and (timezone or region not in REGIONS or times.diff().nunique() > 1):
        times = _in_zone(times, REGIONS.get(region, region), leads)
    if timezone is not None:
        times = _in_zone(times, timezone, leads)

    seconds = pd.Series((times - times[0]).total_seconds())
    step = _spacing(seconds, pd.Series(times, rows), clock_may_change=times.tz is None)
    if "end" in stamp:
        length = ((stamp["end"] - clock) % DAY).quantile(0.5, "lower").total_seconds()
        # A minute's difference is allowed, for ends such as 12:14.
        if step and (step - length + 60) % 86_400 > 120:
            raise InputError(
                f"the intervals last {length / 60:g} min, but start {step / 60:g} min apart; "
                "nothing is filled in"
            )
        step = step or length
    if leads:
        times -= usual
    if by_ends and step:
        notes.append("The profiles' times mark the ends of the intervals; the starts are used.")
    return times.rename("time"), step / 3600 or None


def _in_zone(times: pd.DatetimeIndex, timezone: str, leads: list[Any]) -> pd.DatetimeIndex:
    """Convert times that have a zone. Take those without one as local times in `timezone`.

    They may follow the clock as it was one of the `leads` earlier, if that makes them even.
    """
    for lead in leads:
        with suppress(Exception):
            local = (times - lead).tz_localize(timezone, ambiguous="infer") + lead
            if local.diff().nunique() <= 1:
                return local
    try:
        return times.tz_convert(timezone) if times.tz else times.tz_localize(timezone, "infer")
    except KeyError as error:
        raise InputError(f"timezone {timezone!r} is not a name like 'Europe/Berlin'") from error
    except Exception as error:  # the class depends on the time-zone library under pandas
        raise InputError(
            f"the times do not fit the clock changes of {timezone}: {error}"
        ) from error


def _spacing(
    positions: pd.Series, shown: pd.Series, tolerance: float = 1e-6, clock_may_change: bool = False
) -> float:
    """Return the distance between rows, or 0 for one. Refuse rows that are not evenly spaced."""
    steps = np.diff(positions)
    if not len(steps):
        return 0
    usual = np.quantile(steps, 0.5, method="lower")
    uneven = np.abs(steps - usual) > tolerance * usual
    months = shown.dtype.kind == "M" and 28 <= usual / 86_400 <= 31
    for problem, found in {
        "a repeated time": positions.duplicated().values[1:],
        "the times must increase": steps < 0,
        "months differ in length, so delete the times and pass hours=730": uneven & months,
        "a gap": uneven & (steps > usual),
        "the intervals must be equally long": uneven,
    }.items():
        if found.any():
            at = found.argmax()
            hint = ". If the clocks changed, pass timezone=, such as 'Europe/Berlin'"
            raise InputError(
                f"row {shown.index[at + 1]}: {problem}: {shown.iloc[at + 1]} follows "
                f"{shown.iloc[at]}"
                + hint
                * bool(clock_may_change and abs(steps[at] - usual) == 3600)
            )
    return float(steps.mean())
