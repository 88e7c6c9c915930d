"""The checks and the decoding that every user's file goes through."""

import codecs
import zipfile
from pathlib import Path

from mofo.errors import InputError

MAX_FILE_MB = 200
MAX_WORKBOOK_MB = 200  # unzipped: a workbook's size on disk says little about the work to read it
BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def check_file(path: Path, max_mb: int = MAX_FILE_MB) -> None:
    """Refuse a file that is missing, empty or too large."""
    if path.is_dir():
        raise InputError(f"{path} is a folder, not a file")
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path} is empty")
    if size > max_mb * 1e6:
        raise InputError(f"{path} has {size / 1e6:,.0f} MB; the limit is {max_mb} MB")


def check_workbook(path: Path) -> None:
    """Refuse a file that is not an .xlsx workbook, or that unpacks to too much."""
    check_file(path)
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    except (zipfile.BadZipFile, OSError) as error:
        raise InputError(
            f"{path} is not a readable .xlsx workbook ({error}): it is damaged, "
            "protected by a password, or in another format"
        ) from error
    if size > MAX_WORKBOOK_MB * 1e6:
        raise InputError(
            f"{path} unpacks to {size / 1e6:,.0f} MB; the limit is {MAX_WORKBOOK_MB} MB"
        )


def read_text(path: Path, max_mb: int = MAX_FILE_MB) -> str:
    """Return a file's text, from UTF-8, UTF-16 or UTF-32 or else from Windows-1252."""
    check_file(path, max_mb)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error
    marked = [encoding for mark, encoding in BYTE_ORDER_MARKS if data.startswith(mark)]
    for encoding in marked[:1] or ["utf-8-sig", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.rstrip("\x1a")  # DOS tools end a file with this
    raise InputError(f"{path} is not a text file in UTF-8, UTF-16 or Windows-1252")
