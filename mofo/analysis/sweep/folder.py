"""A sweep's folder, as book/sweeps.md describes it, and which of its rows belong to a call.

Lines are only ever appended, so a kill can spoil the last one alone. That run is then done again.
A row is used again only if the digests of all that it depends on are the same.
"""

import json
import math
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from mofo.analysis.sweep.plan import Job, Plan
from mofo.analysis.sweep.work import RESULTS, STUDY, Measure, Row, results_table
from mofo.control.settings import described
from mofo.errors import FilePath, InputError, as_path, some
from mofo.files.fingerprint import fingerprint, outline
from mofo.files.stored import new_folder, replacing, versions
from mofo.study import Study

FORMAT, FORMAT_VERSION = "mofo sweep", 2
HEADER, ROWS = "sweep.json", "sweep_rows.jsonl"
FIELDS = {"run", "values", "row", "versions"}  # of a line, beside its checksum
VERSION_IN_1 = "the version of mofo"  # version 1 kept it among the settings

# The place of each argument's value, with the arguments in alphabetical order.
Key = tuple[int, ...]

RunJobs = Callable[[list[Job]], Iterable[tuple[Job, Row]]]


class Folder:
    def __init__(self, path: Any) -> None:
        self.path = as_path("output_dir", path)

    def is_new(self) -> bool:
        return not (self.path / HEADER).exists() and not (self.path / ROWS).exists()

    def header(self) -> dict[str, Any]:
        """Return the header, with one of version 1 in the form of version 2."""
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            stored = json.loads((self.path / HEADER).read_bytes())
            if stored["format"] == FORMAT and stored["format_version"] in (1, FORMAT_VERSION):
                digests = dict(stored["settings" if stored["format_version"] == 1 else "digests"])
                if stored["format_version"] == FORMAT_VERSION:
                    return stored | {"swept": dict(stored["swept"])}
                older = {"mofo": digests.pop(VERSION_IN_1)}
                return stored | {"digests": digests, "swept": {}, "versions_of_older_rows": older}
        raise InputError(
            f"{self.path / HEADER} is missing, damaged or of another format version. "
            f"This mofo reads the versions 1 to {FORMAT_VERSION}"
        )

    def write_header(self, **content: Any) -> None:
        header = {"format": FORMAT, "format_version": FORMAT_VERSION} | content
        with replacing(self.path / HEADER) as file:
            file.write(json.dumps(header, indent=1, default=str).encode())

    def entries(self, runs: float) -> dict[Key, dict[str, Any]]:
        """Return each run's last sound line. Warn if any of the `runs` may be lost to damage."""
        found, damaged = {}, []
        with suppress(FileNotFoundError), (self.path / ROWS).open("rb") as file:
            for number, line in enumerate(file, start=1):
                if entry := _sound(line):
                    found[tuple(entry["run"])] = entry
                elif line.strip():
                    damaged.append(number)
        if damaged and len(found) < runs:
            _tell(
                f"{self.path / ROWS} is damaged in {some('line', damaged)}. The rows there are "
                "left out, and the sweep runs them again"
            )
        return found

    def add(self, key: Key, values: dict[str, Any], row: Row) -> None:
        entry = {"run": key, "values": values, "row": row, "versions": versions()}
        line = json.dumps({**entry, "checksum": _checksum(entry)}, default=str)
        with (self.path / ROWS).open("a") as file:
            # The line break comes first, to cut off what a kill may have left.
            file.write("\n" + line)

    def set_aside(self) -> Path:
        """Move both files into a new subfolder, and return that."""
        aside = new_folder(self.path, "outdated")
        for name in (ROWS, HEADER):
            with suppress(FileNotFoundError):  # no run had finished
                (self.path / name).rename(aside / name)
        return aside


def _sound(line: bytes) -> dict[str, Any] | None:
    """Return a line's entry, unless it is damaged. Of one with no checksum, only the form tells."""
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        entry = json.loads(line)
        if "checksum" in entry:
            return entry if entry["checksum"] == _checksum(entry) else None
        needed = {*RESULTS, STUDY} if "versions" in entry else set(RESULTS)
        is_placed = all(type(place) is int for place in entry["run"])
        if is_placed and entry.keys() <= FIELDS and needed <= entry["row"].keys():
            return entry
    return None


def _checksum(entry: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps([entry["run"], entry["row"], entry["versions"]]).encode())


def read_sweep(folder: FilePath) -> pd.DataFrame:
    """Return the finished rows in the `output_dir` of a sweep, as they were stored.

    Nothing is run or checked. The columns are those of `sweep`, and `versions`, which names the
    libraries that gave each row. A folder of format version 1 does not hold the swept values. For
    it, a column such as ``alpha_index`` gives each value's place in its list.
    """
    stored = Folder(folder)
    header = stored.header()
    sizes = [len(values) for values in header["swept"].values()]
    entries = stored.entries(math.prod(sizes) if header["format_version"] > 1 else math.inf)
    names = sorted(header["digests"].keys() - {"measure"})
    places = pd.DataFrame(list(entries), columns=names)
    if header["format_version"] == 1:
        labels = places.loc[:, places.any()].add_suffix("_index")
    else:
        places = places.sort_values(list(header["swept"]) or names)
        swept = {
            name: [values[at] for at in places[name]] for name, values in header["swept"].items()
        }
        labels = pd.DataFrame(swept, index=places.index)
    rows = [
        {name: value for name, value in entry["row"].items() if name != STUDY}
        | {"versions": _listed(entry.get("versions") or header["versions_of_older_rows"])}
        for entry in entries.values()
    ]
    return results_table(labels, rows).reset_index(drop=True)


def _listed(used: dict[str, str]) -> str:
    return ", ".join(f"{name} {number}" for name, number in used.items())


@contextmanager
def alone_in(folder: Folder) -> Iterator[None]:
    """Keep any other sweep out of the folder. The lock ends with the process, even on a kill."""
    try:
        folder.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder.path / ".sweep.lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            _tell(f"another sweep is using {folder.path}; this one waits until that has ended")
            lock.acquire()
    except OSError as error:
        raise InputError(f"output_dir {folder.path} cannot be used: {error}") from None
    try:
        yield
    finally:
        lock.release()


def resume(folder: Folder, plan: Plan, measure: Measure | None, run: RunJobs) -> dict[int, Row]:
    """Return the finished rows by their numbers, or refuse if the folder is another sweep's."""
    values = {name: axis.values for name, axis in plan.axes.items()}
    # Each row has the digest of its study, so a function counts only by what it makes.
    studies = [each if isinstance(each, Study) else None for each in values.pop("study")]
    given = values | {"study": studies, "measure": measure}
    digests = {name: outline(each) for name, each in given.items()}
    code = fingerprint([values, measure, versions(), _source()])
    done: dict[int, Row] = {}
    if not folder.is_new():
        stored = folder.header()
        differ = {name for name, _ in digests.items() ^ stored["digests"].items()}
        if differ and stored["format_version"] > 1:  # version 1 had other digests
            _refuse(folder, ", ".join(sorted(differ)))
        if stored.get("code") != code:
            _tell(
                f"the code has changed since {folder.path} was written: yours, a value that it "
                "refers to, or the version of mofo or of a library. All runs are done again. "
                f"mofo.read_sweep reads the old rows from {folder.set_aside()}"
            )
        entries = folder.entries(len(plan.jobs))
        done = {job.row: entries[job.key]["row"] for job in plan.jobs if job.key in entries}
        one_each = {
            job.recipe: job._replace(arguments=None) for job in plan.jobs if job.row in done
        }
        for job, made in list(run(list(one_each.values()))):
            if made.get(STUDY) != done[job.row][STUDY]:
                _refuse(folder, made.get("reason", "study"))
    folder.write_header(
        swept={name: axis.labels for name, axis in plan.axes.items() if axis.labels},
        fixed={name: _text(axis.values[0]) for name, axis in plan.axes.items() if not axis.labels}
        | {"measure": _text(measure)},
        digests=digests,
        code=code,
    )
    return done


@cache
def _source() -> list[bytes]:
    """Return mofo's own code, which can change under one version number."""
    return [file.read_bytes() for file in sorted(Path(__file__).parents[2].rglob("*.py"))]


def _text(value: Any) -> Any:
    return value if value is None or isinstance(value, int | float) else described(value)[:200]


def _refuse(folder: Folder, what: str) -> None:
    raise InputError(
        f"{folder.path} holds a sweep with other settings ({what}); choose another output_dir"
    )


def _tell(message: str) -> None:
    warnings.warn(message, stacklevel=5)
