"""Read time stamps, however they are spelled.

A stamp is cut into a date, a clock time and a zone for pandas. Given a whole stamp, pandas
guesses: it takes 12:00-12:15 for a UTC offset, reverses the sign of UTC+1 and drops CET.
"""

import datetime as dt
import re

import pandas as pd

from mofo.errors import InputError

DAY = pd.Timedelta(days=1)
CLOCK = r"(?<![\d:+])\d{1,5}:[0-5]?\d(?::[0-5]?\d(?:\.\d+)?)?(?!\d)"
OFFSET = r"[+-]\d\d?(?::?\d\d)?"
# A stamp is one clock time, perhaps with AM or PM and a zone. What stands around them is the date.
STAMP = (
    rf"(?P<date>.*?)(?P<clock>{CLOCK})(?: ?(?P<half>[AaPp])\.? ?[Mm]\b\.?| ?Uhr| ?h(?:rs)?\b)?"
    rf"(?: ?[(\[]?(?P<zone>[A-Za-z]+/[\w/+-]+|(?:UTC|GMT)? ?{OFFSET}|[A-Za-z]{{2,5}}|[Zz])"
    r"(?:(?<=\d)[ )\]\[]\D*|[)\]]?(?= \d{4}$|$)))?(?P<rest>[^:]*)$"
)
UNTIL = r"(?: - | to | bis |[/-](?=\d{4}-\d\d-|\d\d?[./]\d\d?[./]))"
RANGE = rf"^(.*?{CLOCK}.*?|[^:]{{8,}}(?=[^:]*$)){UNTIL}(.*{CLOCK}.*|[^:]{{8,}})$"
RESPELLINGS = {
    r" ?[\u2013\u2014] ?": " - ",
    r"\u2212": "-",
    r"(?<![^ ])(\d\d?) ?- ?(\d\d?)$": r"\1:00 - \2:00",  # 12-13
    r"(?<=\d{4} )(\d\d?)\.(\d\d)$|\b(\d\d?)h(\d\d)\b": r"\1\3:\2\4",  # 12.15 and 12h15
    r"(?<![^ ])(\d\d?)(?= ?([AaPp]\.?[Mm]|Uhr|h)\b)": r"\1:00",  # 1 PM
    r"(:\d\d:\d\d),(?=\d)": r"\1.",
    # 20240621:1210
    r"(?<!\d)(\d{8}|\d{4}[./-]\d\d[./-]\d\d|\d\d?[./-]\d\d?[./-]\d{4})"
    r"[ T:_-]?(\d\d)(\d\d)?(\d\d)?(?![\d:])": lambda at: "{} {}:{}:{}".format(*at.groups("00")),
}
NUMERIC_DATE = (
    r"^\W*(?:[^\W\d]+\W+)?"  # a weekday
    r"(\d{1,4}(?:[./ -] ?\d\d?)?[./ -] ?\d{1,4}|\d{8})(?:[ ,._TZ-]|at|um|UTC)*$"
)
MONTH = r"(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
WITH_YEAR = r"(?!.*[:+]).*(?:\d{4}|\d{1,2}[ -][^\W\d]{3,}\.?[ -]\d{2})"
GERMAN = {
    r"(?i)\b(jan|feb|jun|jul)(?:uar|ruar|i)\b": r"\1", r"(?i)\b(?:märz?|mrz)\b": "Mar",
    r"(?i)\bmai\b": "May", r"(?i)\bokt(?:ober)?\b": "Oct", r"(?i)\bdez(?:ember)?\b": "Dec",
}  # fmt: skip
# By what comes first.
ORDERS = {"day": ["%d-%m-%Y", "%d-%m-%y"], "month": ["%m-%d-%Y", "%m-%d-%y"], "year": ["%y-%m-%d"]}
# CST and IST are left out, because each names several zones.
HOURS_EAST = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2,
    "MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8,
    "PDT": -7,
}  # fmt: skip

Stamp = dict[str, pd.Series]  # any of "date", "clock", "zone" and "end", the clock at the end


def respelled(column: pd.Series) -> pd.Series:
    """Write every clock time with colons, and every range with a spaced hyphen."""
    texts = column.map(_text)
    for pattern, replacement in RESPELLINGS.items():
        texts = texts.str.replace(pattern, replacement, regex=True)
    # After a hyphen, a UTC offset changes twice a year, and the end of a range in every row.
    hyphen = rf"({CLOCK}(?: ?[AaPp][Mm])?) ?-({CLOCK})"
    tails = texts.str.extract(hyphen)[1].dropna()
    is_offset = tails.str.fullmatch(r"(0?\d|1[0-2]):[03]0")
    if not is_offset.all() or (tails != tails.shift()).iloc[1:].mean() > 0.5:
        return texts.str.replace(hyphen, r"\1 - \2", regex=True)
    return texts


def _text(cell: object) -> str:
    # Excel's times come back a millisecond off, and its 24:00 as a date in 1900.
    if isinstance(cell, dt.time):
        cell = dt.datetime.combine(dt.date(1899, 12, 31), cell)
    if isinstance(cell, dt.datetime) and cell.year <= 1900:
        cell -= dt.datetime(1899, 12, 31)
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, dt.datetime) and cell.tzinfo is None:
        return str(pd.Timestamp(cell).round("s")).removesuffix(" 00:00:00")
    return " ".join(str(cell).split())[:120]  # no time is longer


def cut(column: pd.Series) -> Stamp:
    """Return the parts that a column gives."""
    if column.dtype.kind == "M":
        local = column.dt.tz_localize(None)
        clock = local - local.dt.normalize()
        return {"date": column - clock} | ({"clock": clock} if clock.any() else {})
    texts = respelled(column)
    halves = texts.str.extract(RANGE)
    start = _parts(halves[0].fillna(texts))
    end = _parts(halves[1].dropna())
    _refuse_unread(texts, start.date.isna() != start.date.isna().iloc[0])
    parts = start.assign(zone=start.zone.combine_first(end.zone), end=end.clock)
    return dict(parts.dropna(axis="columns", how="all").items())


def _parts(texts: pd.Series) -> pd.DataFrame:
    parts = texts.str.extract(STAMP)
    date = (parts.date + parts.rest).where(parts.clock.notna(), texts).str.strip()
    clock = pd.to_timedelta(parts.clock.str.replace(r"^(\d+:\d+)$", r"\1:00", regex=True))
    afternoon = parts.half.isin(["p", "P"]) | (clock >= DAY * 13 / 24)
    clock = clock.where(parts.half.isna(), clock % (DAY / 2) + afternoon * (DAY / 2))
    return pd.DataFrame({"date": date.where(date != ""), "clock": clock, "zone": parts.zone})


def _refuse_unread(texts: pd.Series, unread: pd.Series) -> None:
    if unread.any():
        raise InputError(
            f"row {unread.idxmax()}: {texts[unread.idxmax()]!r:.60} is not a time that can be "
            "read; write times like 2024-06-21 13:45"
        )


def read(stamp: Stamp, dayfirst: bool | None, notes: list[str]) -> pd.DatetimeIndex:
    """Return the times, with their UTC offsets if the zones state any."""
    clocks = stamp["clock"]
    dates = stamp.get("date")
    if dates is None:  # any day will do, and the next one after midnight
        dates = pd.Timestamp("2000-01-01") + DAY * (clocks.diff() < -DAY / 2).cumsum()
    is_text = dates.dtype.kind != "M"
    times = pd.DatetimeIndex(
        _in_any_order(dates, clocks, dayfirst, notes) if is_text else dates + clocks
    )
    zones = stamp["zone"] if "zone" in stamp and not times.tz else pd.Series()
    offsets = {name: _offset(name) for name in zones.dropna().unique()}
    unknown = [name for name, offset in offsets.items() if offset is None]
    if unknown and "/" not in unknown[0]:
        notes.append(f"The zone {unknown[0]} is not known, so the profiles' times are local times.")
    if unknown or not offsets:
        return times
    if (bare := zones.isna()).any():
        raise InputError(f"row {bare.idxmin()} has a UTC offset, but row {bare.idxmax()} has none")
    east = pd.TimedeltaIndex(zones.map(offsets))
    return (times - east).tz_localize("UTC").tz_convert(dt.timezone(east[0].to_pytimedelta()))


def _offset(zone: str) -> dt.timedelta | None:
    if found := re.fullmatch(r"[^/]*([+-])([01]?\d):?([0-5]\d)?", zone):
        return int(f"{found[1]}1") * dt.timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
    return dt.timedelta(hours=HOURS_EAST[zone.upper()]) if zone.upper() in HOURS_EAST else None


def _days(texts: pd.Series, order: str) -> pd.Series:
    """Read dates in one order, with NaT for those that do not fit."""
    unique = pd.Series(texts.unique(), texts.unique()).replace(GERMAN, regex=True)
    has_month = unique.str.contains(MONTH)
    worded = unique.str.strip(" ,-").where(has_month & unique.str.match(WITH_YEAR))
    days = pd.to_datetime(worded, format="mixed", errors="coerce", utc=True).dt.tz_localize(None)
    numeric = unique.str.extract(NUMERIC_DATE)[0].str.replace(r"[./ -]+", "-", regex=True)
    for layout in "%Y-%m-%d", "%Y%m%d", "%Y-%m", "%m-%Y", *ORDERS[order]:
        days = days.fillna(pd.to_datetime(numeric.mask(has_month), format=layout, errors="coerce"))
    return texts.map(days)


def _in_any_order(
    dates: pd.Series, clocks: pd.Series, dayfirst: bool | None, notes: list[str]
) -> pd.Series:
    """Try each order of day, month and year. Ask if more than one gives a plausible profile."""
    orders = [order for order in ORDERS if dayfirst in (None, order == "day")]
    if dayfirst is None and dates.str.contains(r"\d\. ?\d").any():
        orders.remove("month")  # no country puts the month first between points
    readings = {order: _days(dates, order) + clocks for order in orders}
    _refuse_unread(dates, min(map(pd.isna, readings.values()), key=sum))
    whole = pd.DataFrame(readings).dropna(axis="columns")
    likely = [order for order in whole if _plausible(whole[order])] or list(whole)
    if len(likely) > 1 and "-" not in dates.iloc[0].strip(" -"):  # 21/06/24 has the year last
        likely = [order for order in likely if order != "year"]
    chosen = whole[likely[0]]
    for order in *likely, *whole:
        if (differs := whole[order] != chosen).any():
            row = differs.idxmax()
            place = f"row {row}: {dates[row]!r}"
            taken = f"{chosen[row]:%d %B %Y}"
            if order in likely:
                raise InputError(
                    f"{place} may be {taken} or {whole[order][row]:%d %B %Y}; pass dayfirst=True "
                    "or dayfirst=False, or write dates like 2024-06-21"
                )
            notes.append(f"In the profiles, {place} was read as {taken}.")
            break
    return chosen


def _plausible(times: pd.Series) -> bool:
    """Say whether the times are evenly spaced, or monthly. A wrong order jumps at midnight."""
    steps = times.diff()
    return (steps.nunique() <= 1 and not steps.max() > 31 * DAY) or times.dt.is_month_start.all()
