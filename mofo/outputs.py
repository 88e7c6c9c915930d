"""What a parameterised notebook needs: checked parameters in, and files out."""

import ast
import gc
import inspect
import json
import math
import os
import re
import uuid
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib import rc_context

from mofo import simulation
from mofo.errors import FilePath, InputError, did_you_mean, number, whole_number
from mofo.files.stored import new_folder, replacing, versions
from mofo.notebook import shell
from mofo.simulation.run import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
CHECKS = {name: simulation.CHECKS[name] for name in ("alpha", "beta", "solver", "plant")} | {
    "steps": lambda name, value: whole_number(name, value, 1, simulation.MAX_STEPS),
    "p_set_mw": number,
    "q_set_mvar": number,
}

SUMMARY = "summary.json"
SUMMARY_KEYS = {"format_version", "parameters", "settling_step", "results", "files"}
UNFINISHED = ".unfinished.json"  # lists a run's files until its summary does


class Outputs:
    """Check a notebook's parameters, and write its results to a folder if it is given one.

    Make it in the first code cell after the parameters. It refuses any parameter that papermill
    passed and the notebook does not have, where papermill itself only warns.

    Parameters
    ----------
    output_dir
        The folder, made if need be. With None, nothing is written. The files of an earlier run
        move to a subfolder, ``earlier-1`` or the next free number, when this run first writes.
    optional, lists
        The names of the parameters that may be None, and of those that may be lists.
    setup_of
        The function whose keywords the parameter `setup` gives, as a dict.
    **parameters
        All the notebook's other parameters. `alpha`, `beta`, `steps`, `solver`, `plant`,
        `p_set_mw` and `q_set_mvar` are checked here.

    Examples
    --------
    >>> import mofo
    >>> mofo.outputs.Outputs(None, alpha=1.5, steps=300)
    Traceback (most recent call last):
    mofo.errors.InputError: alpha must lie in (0, 1], not 1.5
    """

    def __init__(
        self,
        output_dir: FilePath | None,
        *,
        optional: Collection[str] = (),
        lists: Collection[str] = (),
        setup_of: Callable[..., Any] | None = None,
        **parameters: Any,
    ) -> None:
        keywords = list(inspect.signature(setup_of).parameters) if setup_of else []
        gc.freeze()  # or a notebook spends a tenth of its time seeking garbage among the imports
        for name in _injected_names():
            _require_known("this notebook", name, [*parameters, "output_dir"], keywords)
        if setup_of:
            if not isinstance(setup := parameters["setup"], Mapping):
                raise InputError(f"setup must be a dict, not {setup!r}. {_as_setup(keywords[-1])}")
            for name in setup:
                _require_known("setup", str(name), keywords)
        for name, value in parameters.items():
            if name not in CHECKS or (value is None and name in optional):
                continue
            values = list(value) if name in lists and pd.api.types.is_list_like(value) else [value]
            if not values:
                raise InputError(f"{name} must hold at least one value")
            for each in values:
                CHECKS[name](name, each)
        self._parameters = parameters
        self._folder = None if output_dir is None else RunFolder(_make_folder(output_dir))

    def table(self, name: str, table: pd.DataFrame, *, index: bool = True) -> None:
        """Write ``name.csv``."""
        if self._folder:
            write_csv(table, self._folder.claim(f"{name}.csv"), index=index)

    def run(self, run: Run, prefix: str = "") -> None:
        """Write a run's tables, each as ``prefix`` + its name."""
        for name in ("history", "vm_pu", "loading_percent", "set_points", "delivered", "inputs"):
            self.table(prefix + name, getattr(run, name))
        for name in ("soc_percent", "positions"):
            if not getattr(run, name).empty:
                self.table(prefix + name, getattr(run, name))
        flows = {name: layer.interface for name, layer in run.layers.items()}
        if flows := {name: table for name, table in flows.items() if table is not None}:
            self.table(prefix + "interfaces", pd.concat(flows, names=["layer"]))

    def figure(self, name: str, fig: "Figure") -> None:
        """Write ``name.png``, and ``name.pdf`` with its fonts embedded as TrueType.

        The figure keeps the layout that it then has.
        """
        if self._folder is None:
            return
        fig.draw_without_rendering()
        fig.set_layout_engine(None)  # or each format would lay it out again
        box = fig.get_tightbbox().padded(0.1)
        with rc_context({"pdf.fonttype": 42}):  # many publishers refuse the default, Type 3
            for file in f"{name}.png", f"{name}.pdf":
                fig.savefig(self._folder.claim(file), dpi=200, facecolor="white", bbox_inches=box)

    def summary(self, *, settling_step: int | None = None, **results: Any) -> None:
        """Write ``summary.json``. Call it last: a folder that has one is complete."""
        if self._folder is None:
            return
        summary = {
            "format_version": FORMAT_VERSION,
            "parameters": self._parameters,
            "versions": versions("pandas", "cvxpy", "osqp", "daqp", "piqp"),
            "settling_step": settling_step,
            "results": results,
            "files": sorted(self._folder.files),
        }
        self._folder.finish(json.dumps(_plain(summary), indent=2, allow_nan=False))


def gather(folder: FilePath) -> pd.DataFrame:
    """Return one row for each finished rerun in or below `folder`, from its ``summary.json``.

    The index is the rerun's folder. The columns are its parameters, its `settling_step` and its
    results. A dict gives a column for each key, such as ``setup.band``, and a result with the name
    of a parameter is called ``results.name``. Runs that moved to ``earlier-1`` and so on are left
    out. So is a rerun that stopped before its end, with a warning.
    """
    top = Path(folder).expanduser()
    rows = {}
    for path in sorted([*top.rglob(SUMMARY), *top.rglob(UNFINISHED)]):
        place = path.parent.relative_to(top)
        record = _ours(path.read_bytes())
        if not record or re.fullmatch(r"earlier-\d+", place.name):
            continue
        if path.name == UNFINISHED:
            warnings.warn(f"the rerun in {path.parent} has not finished", stacklevel=2)
            continue
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer mofo. Upgrade mofo to read it")
        row = rows[place.as_posix()] = record["parameters"]
        for name, value in {"settling_step": record["settling_step"], **record["results"]}.items():
            row[f"results.{name}" if name in row else name] = value
    if not rows:
        raise InputError(f"{top} holds no finished rerun. Give each rerun an output_dir below it")
    return pd.json_normalize(list(rows.values())).set_axis(pd.Index(rows, name="folder"))


def write_csv(table: pd.DataFrame, path: FilePath, *, index: bool = True) -> None:
    """Write a table, with an apostrophe before any text that a spreadsheet would run."""
    safe = table.reset_index(allow_duplicates=True) if index else table.copy()
    for at, kind in enumerate(safe.dtypes):
        if kind.kind == "O":
            safe.isetitem(at, safe.iloc[:, at].astype(object).map(_as_text).to_numpy())
    safe.rename(columns=_as_text).to_csv(path, index=False, encoding="utf-8")


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and re.match(r"[\t\r]|\s*[=+@-]", value)
    return f"'{value}" if risky else value


def _plain(value: Any) -> Any:
    """Convert to what strict JSON can hold. A missing or infinite number becomes null."""
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if pd.api.types.is_list_like(value):
        return [_plain(item) for item in value]
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if pd.isna(value) or (isinstance(value, float) and math.isinf(value)):
        return None
    return value if isinstance(value, int | float) else str(value)


def _make_folder(output_dir: object) -> Path:
    if not isinstance(output_dir, str | os.PathLike) or output_dir == "":
        raise InputError(
            f"output_dir must be a folder's name or None, not {output_dir!r} "
            "(papermill's -r passes a value as text)"
        )
    folder = Path(output_dir).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"output_dir {str(folder)!r} cannot be made: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"output_dir {str(folder)!r} cannot be written to")
    return folder


def _require_known(owner: str, name: str, known: list[str], in_setup: Collection[str] = ()) -> None:
    if name not in known:
        hint = did_you_mean(name, [*known, *in_setup])
        for keyword in set(in_setup).difference(known):
            if repr(keyword) in hint:
                hint = f" {_as_setup(keyword)}"
        raise InputError(f"{owner} has no parameter {name!r}.{hint} It has: {', '.join(known)}")


def _as_setup(keyword: str) -> str:
    return f'Give a value of the set-up as -y "setup: {{{keyword}: ...}}".'


def _injected_names() -> list[str]:
    """Return the names that papermill's cell set, if it is the cell that ran just before this one.

    Reading that cell, and not the namespace, leaves a reader free to define and rerun anything.
    """
    cells = shell().history_manager.input_hist_raw if shell() else []
    if len(cells) < 2 or not cells[-2].startswith("# Parameters\n"):
        return []
    try:
        lines = ast.parse(cells[-2]).body
    except SyntaxError:
        return []
    return [ast.unparse(line.targets[0]) for line in lines if isinstance(line, ast.Assign)]


class RunFolder:
    """Before this run's first file is written, the earlier run moves to a new subfolder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files = set[str]()
        self._id = uuid.uuid4().hex
        self._record: bytes | None = None  # what this run last wrote to SUMMARY or UNFINISHED
        self._earlier: Path | None = None

    def claim(self, file: str) -> Path:
        """Return the path for one of this run's files."""
        self._take_over()
        if file not in self.files:
            self._make_room(file)
        self.files.add(file)
        self._write(UNFINISHED, json.dumps({"run": self._id, "files": sorted(self.files)}))
        (self.path / SUMMARY).unlink(missing_ok=True)  # this run's own, which is now out of date
        return self.path / file

    def finish(self, summary: str) -> None:
        """Write the summary, which marks the folder as complete."""
        self._take_over()
        self._write(SUMMARY, summary)
        (self.path / UNFINISHED).unlink(missing_ok=True)

    def _write(self, name: str, text: str) -> None:
        self._record = f"{text}\n".encode()
        with replacing(self.path / name) as file:
            file.write(self._record)

    def _take_over(self) -> None:
        paths = [self.path / name for name in (SUMMARY, UNFINISHED)]
        records = {path.name: path.read_bytes() for path in paths if path.is_file()}
        if self._record is None:
            for name, record in records.items():
                if earlier := _ours(record):
                    for file in [name, *earlier["files"]]:
                        self._set_aside(str(file))
                self._make_room(name)
        elif any(record != self._record for record in records.values()):
            raise InputError(
                f"another run has written to {self.path} since this one began. Give each run an "
                "output_dir of its own, or start this run again from its first cell"
            )

    def _make_room(self, file: str) -> None:
        if self._set_aside(file):
            message = f"{file} was not from the last run in {self.path}; it is now in "
            warnings.warn(f"{message}{self._earlier}", stacklevel=5)

    def _set_aside(self, file: str) -> bool:
        source = self.path / file
        if not source.is_file() or Path(file).is_absolute() or ".." in Path(file).parts:
            return False
        self._earlier = self._earlier or new_folder(self.path, "earlier")
        (self._earlier / file).parent.mkdir(parents=True, exist_ok=True)
        source.rename(self._earlier / file)
        return True


def _ours(record: bytes) -> dict[str, Any] | None:
    """Parse a record that a run wrote. A user's own summary.json gives None."""
    try:
        stored = json.loads(record)
        keys = set(stored.keys())
    except (ValueError, AttributeError):
        return None
    return stored if keys == {"run", "files"} or keys >= SUMMARY_KEYS else None
