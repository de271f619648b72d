"""Recognising the formats that store their columns' types."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ghlsim.data import arrow_tables, readstat_files, stata_files
from ghlsim.data.sheet import Sheet
from ghlsim.errors import GhlsimError
from ghlsim.text import on_one_line


class TypedFormat(NamedTuple):
    name: str
    opening: bytes  # a regular expression for its first bytes
    read: Callable[[bytes, Path, str | None], Sheet]


_FORMATS = [
    TypedFormat("Parquet", rb"PAR1\x15", arrow_tables.read_parquet),
    TypedFormat("Feather", rb"ARROW1\0|FEA1\0", arrow_tables.read_feather),
    # Before release 13, a Stata file opens with its version, its byte order and a 1.
    TypedFormat("Stata", rb"<stata_dta>|[\x66-\x73][\1\2]\x01", stata_files.read_stata),
    TypedFormat("SPSS", rb"\$FL[23]", readstat_files.read_spss),
    TypedFormat("SPSS portable", rb".{40}ASCII SPSS PORT FILE", readstat_files.read_spss_portable),
    TypedFormat("SAS", rb"\0{12}\xc2\xea\x81\x60", readstat_files.read_sas),
    TypedFormat("SAS transport", rb"HEADER RECORD\*{7}LIB", readstat_files.read_sas_transport),
]
# Words by which the libraries say that the fault is theirs, and not the file's.
_NOT_SUPPORTED = re.compile("unsupported|not supported|not implemented|supports", re.IGNORECASE)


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
