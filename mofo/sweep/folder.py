"""A sweep's output folder: its settings in one file, and a line for each finished run in another.

Lines are only ever appended, so a kill can spoil the last one alone. That run is then done again.
"""

import json
import os
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mofo.errors import InputError
from mofo.files.replacing import replacing
from mofo.study import Study
from mofo.sweep.fingerprint import fingerprint
from mofo.sweep.plan import Job, Plan
from mofo.sweep.work import STUDY, Row, Runner

HEADER = {"format": "mofo sweep", "format_version": 1}


class Folder:
    def __init__(self, path: Any, plan: Plan, runner: Runner) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"output_dir must be a path, not {path!r}")
        self._path, self._plan, self._runner = Path(path).expanduser(), plan, runner
        self._settings, self._rows = self._path / "sweep.json", self._path / "sweep_rows.jsonl"

    def resume(self) -> dict[int, Row]:
        """Return the finished rows by their numbers, or refuse if they are another sweep's."""
        values = {name: axis.values for name, axis in self._plan.axes.items()}
        # A function that makes studies is judged by what it makes, further down.
        values["study"] = [each if isinstance(each, Study) else None for each in values["study"]]
        settings = {name: fingerprint(each) for name, each in values.items()}
        settings["measure"] = fingerprint(self._runner.measure)
        settings["the version of mofo"] = version("mofo")
        try:
            if self._settings.exists() or self._rows.exists():
                self._compare(settings)
            else:
                self._path.mkdir(parents=True, exist_ok=True)
                with replacing(self._settings) as file:
                    file.write(json.dumps(HEADER | {"settings": settings}, indent=1).encode())
            return self._finished()
        except OSError as error:
            raise InputError(f"output_dir {self._path} cannot be used: {error}") from None

    def add(self, job: Job, row: Row) -> None:
        with self._rows.open("a") as file:
            # The line break comes first, to cut off what a kill may have left.
            file.write("\n" + json.dumps({"run": job.key, "row": row}))

    def _compare(self, settings: dict[str, str]) -> None:
        try:
            stored = json.loads(self._settings.read_bytes())
            known, before = all(stored[key] == HEADER[key] for key in HEADER), stored["settings"]
            differ = sorted(
                name for name in {*settings, *before} if settings.get(name) != before.get(name)
            )
        except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
            known = False
        if not known:
            raise InputError(
                f"{self._settings} is missing, damaged or of another format version; "
                "choose another output_dir"
            )
        if differ:
            self._refuse(", ".join(differ))

    def _finished(self) -> dict[int, Row]:
        stored = {}
        with self._rows.open("a+b") as file:
            file.seek(0)
            for line in file:
                with suppress(ValueError, KeyError, TypeError):
                    entry = json.loads(line)
                    stored[tuple(entry["run"])] = dict(entry["row"])
        jobs = [job for job in self._plan.jobs if job.key in stored]
        for job in jobs:
            if stored[job.key].get(STUDY) != self._runner.digest(job.recipe):
                self._refuse("study")
        return {job.row: stored[job.key] for job in jobs}

    def _refuse(self, what: str) -> None:
        raise InputError(
            f"{self._path} holds a sweep with other settings ({what}); choose another output_dir"
        )
