"""What mofo's own files share: a safe way to write them, a version, and errors that name them."""

import glob
import json
import os
import platform
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from mofo.core.checks import Array
from mofo.errors import FilePath, InputError, as_path

MAX_UNPACKED_BYTES = 4_000_000_000


@cache
def versions(*more: str) -> dict[str, str]:
    """Return the versions of Python and of the libraries that a result depends on."""
    packages = "mofo", "pandapower", "numpy", "scipy", *more
    return {name: version(name) for name in packages} | {"python": platform.python_version()}


def new_folder(parent: Path, name: str) -> Path:
    """Make the subfolder ``name-1``, or the one with the next free number."""
    folder = next(new for n in count(1) if not (new := parent / f"{name}-{n}").exists())
    folder.mkdir()
    return folder


@contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    """Yield a file beside `target`, which takes its place once it is whole and on disk."""
    target = target.resolve()  # write through a link, as `open` does
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            with suppress(OSError, AttributeError):  # a new file, another's group, or Windows
                shutil.copymode(target, partial)
                os.chown(partial, -1, target.stat().st_gid)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if partial.exists() or not target.exists():  # or a save at the same time has won
            partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    for left_by_a_kill in target.parent.glob(f".{glob.escape(target.name)}.{'?' * 32}.partial"):
        with suppress(OSError):
            left_by_a_kill.unlink()


class Format(NamedTuple):
    """A kind of zip file with a `manifest.json`, which says what it is."""

    kind: str  # such as "run"
    version: int

    @contextmanager
    def writing(self, path: FilePath, manifest: dict[str, Any]) -> Iterator[zipfile.ZipFile]:
        """Yield the archive. The `manifest` is written last, so the caller may still add to it."""
        target = as_path("path", path)
        if target.is_dir() or not target.parent.is_dir():
            raise InputError(f"cannot save to {target}: name a file in a folder that exists")
        header = {"format": f"mofo {self.kind}", "format_version": self.version}
        with (
            replacing(target) as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            yield archive
            archive.writestr(
                "manifest.json", json.dumps(header | {"mofo": version("mofo")} | manifest)
            )

    @contextmanager
    def reading(self, path: FilePath) -> Iterator[tuple[zipfile.ZipFile, dict[str, Any]]]:
        """Yield the archive and its manifest. Any error in the caller's block names the file."""
        source = as_path("path", path)
        if not source.is_file():
            raise InputError(f"there is no file {source}")
        try:
            with zipfile.ZipFile(source) as archive:
                yield archive, self._manifest(archive)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        except Exception as error:  # zip, zlib, JSON, NumPy and pandapower each have their own
            raise InputError(
                f"{source} is damaged, or not a saved {self.kind}: {error!s:.300}"
            ) from error

    def _manifest(self, archive: zipfile.ZipFile) -> dict[str, Any]:
        if (size := sum(member.file_size for member in archive.infolist())) > MAX_UNPACKED_BYTES:
            raise InputError(f"it unpacks to {size:,} bytes; the limit is {MAX_UNPACKED_BYTES:,}")
        manifest = json.loads(archive.read("manifest.json"))
        if manifest["format"] != f"mofo {self.kind}":
            raise InputError(f"it holds {manifest['format']!r}, not a {self.kind}")
        if manifest["format_version"] not in range(1, self.version + 1):
            raise InputError(
                f"it has format version {manifest['format_version']}, from mofo "
                f"{manifest['mofo']}; this mofo reads up to version {self.version}. Upgrade mofo "
                "to open it"
            )
        return manifest


def write_array(archive: zipfile.ZipFile, name: str, array: Array) -> None:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
        np.save(file, array, allow_pickle=False)


def read_array(archive: zipfile.ZipFile, name: str) -> Array:
    """Reading a member to its end lets the zip format's checksum reveal any damage."""
    with archive.open(f"{name}.npy") as file:
        array = np.lib.format.read_array(file, allow_pickle=False)
        if file.read(1):
            raise ValueError(f"{name}.npy is longer than its header says")
    return array
