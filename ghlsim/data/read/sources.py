"""From a path or standard input to a sheet. The content decides the format, not the name."""

import bz2
import gzip
import io
import lzma
import re
import sys
import warnings
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import pyarrow as pa

from ghlsim.data.read import arrow_tables, delimited, labelled_tables, workbooks
from ghlsim.data.read.sheet import ReadOptions, Sheet
from ghlsim.errors import GhlsimError, Message, Option, abridged
from ghlsim.support.text import on_one_line, require_encoding

# Words by which the libraries say that the fault is theirs, and not the file's.
_NOT_SUPPORTED = re.compile("unsupported|not supported|not implemented|supports", re.IGNORECASE)
MAX_BYTES = 200_000_000
_TOO_LARGE = (
    f"a data file may have {MAX_BYTES // 10**6} MB, once unpacked. Fit larger data in Python."
)
# How to open compressed content, by its first bytes.
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_ZIP = b"PK\x03\x04"
# What to say of the formats that are not read, by their first bytes.
_NOT_READ = {
    (b"X\n\0\0", b"RDX2\n", b"RDX3\n"): (
        "it is an R data file (.rds or .RData). Export it from R with "
        'write.csv(data, "data.csv", row.names = FALSE).'
    ),
    (b"**COMPRESSED** **COMPRESSED**",): (
        "it is a file of SAS's PROC CPORT, which only SAS reads. Export it as .sas7bdat or CSV."
    ),
}


class TypedFormat(NamedTuple):
    name: str
    opening: bytes  # a regular expression for its first bytes
    read: Callable[[bytes, Path, str | None], Sheet]


_FORMATS = [
    TypedFormat("Parquet", rb"PAR1\x15", arrow_tables.read_parquet),
    TypedFormat("Feather", rb"ARROW1\0|FEA1\0", arrow_tables.read_feather),
    # Before release 13, a Stata file opens with its version, its byte order and a 1.
    TypedFormat("Stata", rb"<stata_dta>|[\x66-\x73][\1\2]\x01", labelled_tables.read_stata),
    TypedFormat("SPSS", rb"\$FL[23]", labelled_tables.read_spss),
    TypedFormat("SPSS portable", rb".{40}ASCII SPSS PORT FILE", labelled_tables.read_spss_portable),
    TypedFormat("SAS", rb"\0{12}\xc2\xea\x81\x60", labelled_tables.read_sas),
    TypedFormat("SAS transport", rb"HEADER RECORD\*{7}LIB", labelled_tables.read_sas_transport),
]


def _failure(file_format: TypedFormat, error: Exception) -> GhlsimError:
    cause = on_one_line(str(error))[:120].rstrip(".") or type(error).__name__
    if isinstance(error, NotImplementedError) or _NOT_SUPPORTED.search(str(error)):
        return GhlsimError(
            f"this {file_format.name} file cannot be read ({cause}). If its own program opens it, "
            "export it as CSV."
        )
    return GhlsimError(f"it is a damaged {file_format.name} file ({cause}). Save it again.")


def read_typed(content: bytes, path: Path, encoding: str | None) -> Sheet | None:
    """Read the content, or return None if it is in none of these formats."""
    for file_format in _FORMATS:
        if not re.match(file_format.opening, content, re.DOTALL):
            continue
        try:
            with warnings.catch_warnings(action="ignore"):  # about things that are not read
                sheet = file_format.read(content, path, encoding)
        except (GhlsimError, MemoryError):
            raise
        except Exception as error:  # each library has its own errors
            raise _failure(file_format, error) from None
        if len(sheet.rows) == 0:
            raise GhlsimError("it has no rows.")
        return sheet
    return None


def _content(path: Path) -> bytes:
    if str(path) == "-":
        content = sys.stdin.buffer.read(MAX_BYTES + 1)
    elif path.is_dir():
        raise GhlsimError("it is a folder, not a file.")
    elif not path.exists():
        raise GhlsimError("there is no such file.")
    elif path.stat().st_size > MAX_BYTES:
        raise GhlsimError(_TOO_LARGE)
    elif path.is_file():
        content = path.read_bytes()
    else:
        with path.open("rb") as pipe:  # it has no size to go by
            content = pipe.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise GhlsimError(_TOO_LARGE)
    return content


def _expanded(open_stream: Callable[[], Any]) -> bytes:
    """Read a compressed stream. It is measured first, so that too large a file costs no memory."""
    size = 0
    with open_stream() as stream:
        for block in iter(lambda: stream.read(2**22), b""):
            size += len(block)
            if size > MAX_BYTES:
                raise GhlsimError(_TOO_LARGE)
    with open_stream() as stream:
        return bytes(stream.read())


def _from_zip(content: bytes) -> bytes:
    """Return the archive's one file, or the archive itself if it is a workbook."""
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


def _decompressed(content: bytes) -> bytes:
    for first_bytes in _DECOMPRESSORS:
        if content.startswith(first_bytes):
            break
    else:
        return content
    return _expanded(lambda: _DECOMPRESSORS[first_bytes](io.BytesIO(content)))


def _unpacked(content: bytes) -> bytes:
    try:
        content = _decompressed(content)
        if content.startswith(_ZIP):
            return _from_zip(content)
        return content
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise GhlsimError(
            "it is a damaged or encrypted archive. Unpack it, or save it again."
        ) from None


def read_sheet(path: Path, wanted: str, options: ReadOptions, notes: list[str]) -> Sheet:
    """Read a file of any format. `wanted` is text that names columns, which finds the header."""
    if options.encoding is not None:
        require_encoding(options.encoding)
    content = _unpacked(_content(path))
    for first_bytes, advice in _NOT_READ.items():
        if content.startswith(first_bytes):
            raise GhlsimError(advice)

    sheet: Sheet | None
    if content.startswith((_ZIP, workbooks.OLD_EXCEL)):
        sheet = workbooks.read_workbook(content, wanted, options, notes)
        meaningless_options = ["delimiter"]
        if content.startswith(_ZIP):  # it is always Unicode
            meaningless_options.append("encoding")
    else:
        sheet = read_typed(content, path, options.encoding)
        meaningless_options = ["delimiter", "header_row", "sheet"]
    if sheet is None:
        sheet = delimited.read_plain(content, wanted, options, notes)
        if sheet is None:
            sheet = delimited.read_any(content, wanted, options, notes)
        meaningless_options = ["sheet"]

    for name in meaningless_options:
        if getattr(options, name) is not None:
            notes.append(
                Message(Option(name), " has no meaning for this kind of file, and was ignored.")
            )
    return sheet.without(options)
