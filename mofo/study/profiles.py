"""Time series of load and available generation."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from mofo.errors import FilePath, InputError, as_path, one_of, positive, whole_number
from mofo.files.tables import is_number, read_table, to_numbers
from mofo.files.times import to_index

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MAX_VALUES = 200_000_000
TABLES = ("load", "sgen", "storage", "gen")
HEADING = re.compile(
    r"(.+?)[\s._:-]+(p[ _-]mw(?: ?[(\[]MW[)\]])?|q[ _-]mvar(?: ?[(\[]Mvar[)\]])?)", re.IGNORECASE
)
BY_INDEX = re.compile(rf"(.+/)?({'|'.join(TABLES)})\.(\d+)", re.IGNORECASE)
# Headings that are probably meant as a profile, and so must not be passed over.
MISNAMED = re.compile(
    rf"(.+/)?({'|'.join(TABLES)})[ ._]?\d.*|.*[._ ][pq]_\w+.*|.+\.[pq]\b.*", re.IGNORECASE
)
NAMING = "name columns like 'load.3.p_mw', 'load.3.q_mvar' or 'PV 3.p_mw', in MW and Mvar"


class Profiles:
    """Load and available generation over time, for `Study(net, objective, profiles=...)`.

    Parameters
    ----------
    source
        A DataFrame, or the path of a CSV or Excel file, with one row per interval. A column is
        named after an element and a quantity: ``load.3.p_mw``, or ``PV 3.p_mw`` by the element's
        name, with ``LAYER/`` in front for a lower layer. Values are actual MW and Mvar: `scaling`
        is not applied to them. ``interface.p_mw`` and ``interface.q_mvar`` are the target of
        `TrackInterface`. Times are optional, in the index or in a column.
    steps_per_interval
        Control steps in each interval.
    hours
        The length of an interval, for a table without times.
    decimal, dayfirst
        The decimal mark and the order of a date, for a file that leaves them ambiguous.
    timezone
        Such as ``"Europe/Berlin"``, for local times that cross a clock change.
    sheet
        The sheet to read, for a workbook with profiles on several.

    Attributes
    ----------
    table : pandas.DataFrame
        The checked values, indexed by time or else by the interval's number.
    hours : float or None
        The length of an interval, if known.
    notes : tuple of str
        What the file holds that is not used, and how an ambiguous time was read.

    Examples
    --------
    >>> import pandas as pd
    >>> import mofo
    >>> table = pd.DataFrame({"time": ["12:00", "12:15"], "sgen.0.p_mw": [0.8, 0.9]})
    >>> mofo.Profiles(table, steps_per_interval=3)
    Profiles(2 intervals of 15 min, 1 columns, 3 steps per interval)
    """

    notes: tuple[str, ...] = ()
    _unused: tuple[str, ...] = ()

    def __init__(
        self,
        source: pd.DataFrame | FilePath,
        steps_per_interval: int = 5,
        *,
        hours: float | None = None,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        timezone: str | None = None,
        sheet: str | None = None,
    ) -> None:
        self.steps_per_interval = whole_number("steps_per_interval", steps_per_interval, low=1)
        self.hours = None if hours is None else positive("hours", hours)
        if decimal is not None:
            one_of("decimal", decimal, (".", ","))
        if dayfirst not in (None, True, False):
            raise InputError(f"dayfirst must be True, False or None, not {dayfirst!r}")
        if isinstance(source, pd.DataFrame):
            origin = "profiles"
            cells = _as_cells(source)
            delimiter = None
        else:
            path = as_path("profiles", source, "a DataFrame or a path")
            origin = str(source)
            (cells, delimiter) = read_table(path, HEADING, sheet)
        notes: list[str] = []
        try:
            values, others = _split(cells, notes)
            self.table = to_numbers(values, decimal, point_is_plain=delimiter in (",", None))
            self.table.index, spacing, unused = to_index(others, dayfirst, timezone, notes)
        except InputError as error:
            raise InputError(f"{origin}: {error}") from None
        if spacing is not None:
            if hours is not None and abs(hours - spacing) > 1e-6:
                raise InputError(f"hours is {hours}, but the times are {spacing:g} h apart")
            self.hours = spacing
        if unused:
            notes.append(f"These columns of the profiles are not read: {', '.join(unused)}.")
        if notes:  # otherwise a stored sweep would no longer recognise its profiles
            self.notes, self._unused = tuple(notes), tuple(unused)

    def __repr__(self) -> str:
        length = f" of {self.hours * 60:g} min" if self.hours else ""
        return (
            f"Profiles({len(self.table)} intervals{length}, {self.table.shape[1]} columns, "
            f"{self.steps_per_interval} steps per interval)"
        )

    @classmethod
    def from_simbench(
        cls,
        net: pandapowerNet,
        day: str | dt.date | None = None,
        days: int = 1,
        steps_per_interval: int = 5,
    ) -> Profiles:
        """Take `days` days from the profiles that come with a SimBench net, or the whole year.

        `day` is a date in 2016, such as ``"2016-05-26"``. SimBench's profiles are relative to each
        element's `p_mw` and `q_mvar`, so these must still be the rated values.
        """
        stored = net.get("profiles")
        if not isinstance(stored, dict) or "load" not in stored:
            raise InputError("the net has no SimBench profiles; read it from a SimBench code")
        # SimBench's stamps are German local time, with both clock changes.
        stamps = pd.DatetimeIndex(pd.to_datetime(stored["load"]["time"], dayfirst=True))
        rows = stamps.notna()
        if day is not None:
            if not re.fullmatch(r"\d{4}-\d\d-\d\d( 00:00:00)?", str(day)):
                raise InputError(f"day must be a date like '2016-05-26', not {day!r}")
            days = whole_number("days", days, low=1, high=366)
            offset = (stamps - pd.to_datetime(day, errors="coerce")).days
            rows = (offset >= 0) & (offset < days)
            if offset[rows].nunique() != days:
                raise InputError(
                    f"the profiles run from {stamps[0]:%Y-%m-%d} to {stamps[-1]:%Y-%m-%d}, "
                    f"which does not cover {days} day(s) from {day}"
                )
        wanted = [("load", "p_mw", "_pload"), ("load", "q_mvar", "_qload")]
        wanted += [(table, "p_mw", "") for table in TABLES[1:]]
        _check_size(int(rows.sum()) * sum(len(net[table]) for table, _, _ in wanted))
        columns = {}
        for table, quantity, suffix in wanted:
            # One name may stand for both the generation and the storage of a lower grid.
            parts = [table] if table in ("load", "storage") else ["powerplants", "renewables"]
            shapes = {name: shape for part in parts for name, shape in stored.get(part, {}).items()}
            rated = net[table][quantity] * net[table]["scaling"]
            for index, name in net[table].get("profile", pd.Series()).dropna().items():
                if name + suffix not in shapes:
                    raise InputError(f"{table} {index}, column profile: no profile {name!r}")
                columns[f"{table}.{index}.{quantity}"] = shapes[name + suffix][rows] * rated[index]
        absolute = pd.DataFrame(columns).set_axis(stamps[rows])
        return cls(absolute, steps_per_interval, timezone="Europe/Berlin")

    def labelled(self, nets: Mapping[str, pandapowerNet]) -> pd.DataFrame:
        """Return the table with every column named like ``LAYER/table.index.quantity``.

        `nets` holds each layer's net by the layer's name, which is ``""`` for the top layer.
        """
        spellings: dict[str, dict[str, str]] = defaultdict(dict)
        for layer, net in nets.items():
            prefix = f"{layer}/" if layer else ""
            for table in TABLES:
                for index, name in net[table]["name"].items():
                    label = f"{prefix}{table}.{index}"
                    spellings[_folded(label)][label] = table
                    if pd.notna(name):
                        for spelling in (f"{prefix}{name}", f"{prefix}{table}.{name}"):
                            spellings[_folded(_element(spelling))][label] = table
        for column in self._unused:
            if spellings[_folded(column)]:
                raise InputError(
                    f"profiles: column {column!r} names a unit but no quantity; {NAMING}"
                )
        labels: dict[str, str] = {}
        for column in self.table.columns:
            element, _, quantity = column.rpartition(".")
            found = spellings[_folded(element)]
            found = {element: found[element]} if element in found else found
            if not found and _folded(element) == "interface":
                found = {"interface": "interface"}
            if not found:
                raise InputError(
                    f"profiles: column {column!r} matches no load, sgen, storage or gen of the "
                    "grid, by index or by name"
                )
            if len(found) > 1:
                raise InputError(
                    f"profiles: column {column!r} may mean {' or '.join(list(found)[:5])}; "
                    "name it by table and index"
                )
            ((element, table),) = found.items()
            if (table, quantity) == ("gen", "q_mvar"):
                raise InputError(f"profiles: column {column!r}: a gen holds its voltage, not its Q")
            label = f"{element}.{quantity}"
            if labels.setdefault(label, column) != column:
                raise InputError(
                    f"profiles: columns {labels[label]!r} and {column!r} both set {label}"
                )
        return self.table.set_axis(list(labels), axis="columns")


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def _element(spelling: str) -> str:
    if found := BY_INDEX.fullmatch(spelling):
        return f"{found[1] or ''}{found[2].lower()}.{int(found[3])}"
    return spelling


def _check_size(values: int) -> None:
    if values > MAX_VALUES:
        raise InputError(f"the profiles hold {values:,} values; the limit is {MAX_VALUES:,}")


def _as_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """Give a DataFrame the shape of a file's table, in which the index is a column."""
    _check_size(frame.size)
    names = [".".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in frame.columns]
    cells = frame.set_axis([name.strip() for name in names], axis="columns", copy=False)
    if isinstance(frame.index, pd.PeriodIndex):
        cells = cells.to_timestamp()
    labels = [str(name or "") for name in frame.index.names]
    # Beside other columns, unnamed numbers may only be what a filter has left.
    drop = labels == [""] and cells.index.dtype.kind in "iuf" and not all(map(HEADING.match, cells))
    return cells.reset_index(drop=drop, names=labels, allow_duplicates=True)


def _split(cells: pd.DataFrame, notes: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the columns of values, under tidy labels, and the other columns."""
    found = [HEADING.fullmatch(name) for name in cells.columns]
    if not any(found):
        raise InputError(f"found no column of profiles; {NAMING}")
    rows = len(cells)
    while rows and not found[0] and _is_remark(cells.iloc[rows - 1]):
        rows -= 1
    if rows < len(cells):
        notes.append(f"The text under the profiles, from row {cells.index[rows]} on, is not read.")
        cells = cells.iloc[:rows]
    if cells.empty:
        raise InputError("there are no rows under the header")
    labels = pd.Index(
        f"{_element(each[1])}.{'p_mw' if each[2][0] in 'pP' else 'q_mvar'}"
        for each in found
        if each
    )
    if labels.has_duplicates:
        raise InputError(f"column {labels[labels.duplicated()][0]!r} appears twice")
    others = cells.loc[:, [not each for each in found]]
    for position, (name, column) in enumerate(others.items()):
        if (
            not name
            and (position > 0 or found[0])
            and (row := column.first_valid_index()) is not None
        ):
            raise InputError(f"row {row} has a value, {column[row]!s:.40}, under no heading")
        if MISNAMED.fullmatch(name):
            raise InputError(f"unknown column {name!r}; {NAMING}")
    return cells.loc[:, [bool(each) for each in found]].set_axis(labels, axis="columns"), others


def _is_remark(row: pd.Series) -> bool:
    """Say whether a row is a legend or a source: words, with no time and no number."""
    starts_with_word = isinstance(row.iloc[0], str) and not row.iloc[0][:1].isdigit()
    return starts_with_word and not any(is_number(c) or re.search(r"\d:\d\d", str(c)) for c in row)
