"""From a path or standard input to a sheet. The content decides the format, not the name."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from ghlsim.advice import Message, Option
from ghlsim.data import delimited, workbooks
from ghlsim.data.sheet import ReadOptions, Sheet
from ghlsim.data.typed_files import read_typed
from ghlsim.errors import GhlsimError, abridged

MAX_BYTES = 200_000_000
_TOO_LARGE = (
    f"a data file may have {MAX_BYTES // 10**6} MB, once unpacked. Fit larger data in Python."
)
_PACKED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_OF_R = (b"X\n\0\0", b"RDX2\n", b"RDX3\n")


def _content(path: Path) -> bytes:
    if str(path) == "-":
        content = sys.stdin.buffer.read(MAX_BYTES + 1)
    elif path.is_dir() or not path.exists():
        raise GhlsimError(
            "it is a folder, not a file." if path.is_dir() else "there is no such file."
        )
    elif path.stat().st_size > MAX_BYTES:
        raise GhlsimError(_TOO_LARGE)
    else:
        with path.open("rb") as file:  # a pipe has no size to go by
            content = file.read() if path.is_file() else file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise GhlsimError(_TOO_LARGE)
    return content


def _expanded(opener: Callable[[], Any]) -> bytes:
    """It is measured first, so that too large a file costs no memory."""
    size = 0
    with opener() as stream:
        while block := stream.read(2**22):
            if (size := size + len(block)) > MAX_BYTES:
                raise GhlsimError(_TOO_LARGE)
    with opener() as stream:
        return bytes(stream.read())


def _from_zip(content: bytes) -> bytes:
    """The archive's one file; or the archive itself, if it is a workbook."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    names = archive.namelist()
    if "mimetype" in names and "content.xml" in names:
        raise GhlsimError("it is an OpenDocument spreadsheet (.ods). Save it as .xlsx or CSV.")
    if "[Content_Types].xml" in names:
        if sum(member.file_size for member in archive.infolist()) > workbooks.MAX_UNPACKED_BYTES:
            raise GhlsimError(workbooks.TOO_LARGE)
        return content
    files = [
        n for n in names if not n.endswith(("/", ".DS_Store")) and not n.startswith("__MACOSX")
    ]
    if len(files) != 1:
        raise GhlsimError(
            f"a zip file must hold one data file, but it has: {abridged(files)}. Unpack it."
        )
    return _expanded(partial(archive.open, files[0]))


def _unpacked(content: bytes) -> bytes:
    try:
        for mark, opener in _PACKED.items():
            if content.startswith(mark):
                content = _expanded(lambda: opener(io.BytesIO(content)))  # noqa: B023
                break
        return _from_zip(content) if content.startswith(_ZIP) else content
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise GhlsimError(
            "it is a damaged or encrypted archive. Unpack it, or save it again."
        ) from None


def read_sheet(path: Path, wanted: str, options: ReadOptions, notes: list[str]) -> Sheet:
    """`wanted` is text that names columns, which finds the header."""
    content = _unpacked(_content(path))
    if content.startswith(_OF_R):
        raise GhlsimError(
            "it is an R data file (.rds or .RData). Export it from R with "
            'write.csv(data, "data.csv", row.names = FALSE).'
        )
    if content.startswith((_ZIP, _OLD_EXCEL)):
        sheet = workbooks.read_workbook(content, wanted, options, notes)
        unused = ["encoding", "delimiter"]
    elif (typed := read_typed(content, path)) is not None:
        sheet, unused = typed, ["encoding", "delimiter", "header_row", "sheet"]
    else:
        plain = delimited.read_plain(content, wanted, options, notes)
        sheet, unused = plain or delimited.read_any(content, wanted, options, notes), ["sheet"]
    notes += [
        Message(Option(name), " has no meaning for this kind of file, and was ignored.")
        for name in unused
        if getattr(options, name) is not None
    ]
    return sheet.without(options)
