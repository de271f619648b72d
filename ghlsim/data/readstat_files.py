"""The files of SPSS and SAS, by way of pyreadstat."""

import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ghlsim.data.arrow_tables import require_table_size
from ghlsim.data.labelled_tables import LabelledTable, TimeFormat
from ghlsim.data.sheet import Sheet
from ghlsim.data.stored_text import BYTE_FOR_BYTE, Decoder
from ghlsim.errors import GhlsimError

_WIDTH = r"\d*(\.\d*)?"
# SPSS's WKDAY and MONTH show the numbers 1 to 7 and 1 to 12, which are not dates.
_SPSS_TIMES = [
    TimeFormat(
        rf"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR){_WIDTH}", unit="second", origin="1582-10-14"
    ),
    TimeFormat(rf"[DM]?TIME{_WIDTH}", unit="duration"),
]
# SAS's "Formats by Category", with those for other languages. A date that shows only as its year
# or its weekday is still stored as a number of days.
_SEPARATOR = "[BCDNPS]?"
_ISO = "(IS|ND|E|B)8601"
_LANGUAGE = "[A-Z]{3}DF"  # as in EURDFDE and FRADFDE
_SAS_DAYS = (
    "DATE|DAY|DOWNAME|HDATE|HEBDATE|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|PDJUL[GI]|QTRR?"
    "|WEEKDAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|YYQZ|NLDATE[A-Z]*"
    f"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?){_SEPARATOR}|{_ISO}DA"
    f"|{_LANGUAGE}(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_MOMENTS = (
    "DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM[A-Z]*"
    f"|{_ISO}(D[NTXZ]|LX)|{_LANGUAGE}DT"
)
_SAS_DURATIONS = f"TIME|TIMEAMPM|HHMM|HOUR|MMSS|TOD|NLTIM(E|AP)|{_ISO}(T[MXZ]|LZ)"
_SAS_TIMES = [
    TimeFormat(f"({_SAS_DAYS}){_WIDTH}", unit="day"),
    TimeFormat(f"({_SAS_MOMENTS}){_WIDTH}", unit="second"),
    TimeFormat(f"({_SAS_DURATIONS}){_WIDTH}", unit="duration"),
]
_SAS_PLAIN_FORMAT = re.compile(rf"(BEST|F|Z|COMMA|DOLLAR|PERCENT|\$|\$CHAR|){_WIDTH}")


def _pyreadstat() -> Any:
    try:
        import pyreadstat
    except ImportError:
        raise GhlsimError(
            "SPSS and SAS files need the readstat extra, which is pyreadstat: run "
            'pip install ".[readstat]" in a clone of ghlsim.'
        ) from None
    return pyreadstat


def _text_errors() -> tuple[type[Exception], ...]:
    """List the errors that text can cause. Reading it byte for byte shows if it was the cause."""
    return (UnicodeError, _pyreadstat().ReadstatError)


@contextmanager
def _as_file(content: bytes) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "data")
        copy.write_bytes(content)
        yield str(copy)


def _table(
    read: Callable[..., Any], time_formats: Sequence[TimeFormat], decoder: Decoder | None
) -> LabelledTable:
    """Read the table. pyreadstat makes its missing codes NaN."""
    _, metadata = read(metadataonly=True)
    require_table_size(metadata.number_rows or 0, metadata.number_columns)
    frame, metadata = read(disable_datetime_conversion=True)
    return LabelledTable(
        frame,
        labels=metadata.variable_value_labels,
        formats=metadata.original_variable_types,
        time_formats=time_formats,
        decoder=decoder,
    )


def _in_any_encoding(
    read: Callable[..., Any],
    content: bytes,
    time_formats: Sequence[TimeFormat],
    encoding: str | None,
) -> LabelledTable:
    """Let the library decode the text if it can, and otherwise decode each column ourselves."""
    with _as_file(content) as file:
        declared = None
        if encoding is None:
            with suppress(*_text_errors()):
                declared = read(file, metadataonly=True)[1].file_encoding
                return _table(partial(read, file), time_formats, decoder=None)
        byte_for_byte = partial(read, file, encoding=BYTE_FOR_BYTE)
        return _table(byte_for_byte, time_formats, Decoder(encoding, declared))


def read_spss(content: bytes, path: Path, encoding: str | None) -> Sheet:
    return _in_any_encoding(_pyreadstat().read_sav, content, _SPSS_TIMES, encoding).as_sheet()


def read_spss_portable(content: bytes, path: Path, encoding: str | None) -> Sheet:
    with _as_file(content) as file:  # this format spells out its own character set
        return _table(partial(_pyreadstat().read_por, file), _SPSS_TIMES, decoder=None).as_sheet()


def _with_catalogue(table: LabelledTable, path: Path) -> LabelledTable:
    """Add the labels that SAS keeps in a catalogue beside the data, if there is one."""
    candidates = [path.parent / f"{name}.sas7bcat" for name in (path.stem, "formats")]
    catalogue = next((candidate for candidate in candidates if candidate.is_file()), None)
    if catalogue is None:
        return table
    formats = {name: text for name, text in table.formats.items() if text}
    try:
        encoding = None if table.decoder is None else BYTE_FOR_BYTE
        _, contents = _pyreadstat().read_sas7bcat(str(catalogue), encoding=encoding)
    except _text_errors():
        problem = (
            f"may have labels in {catalogue.name}, which cannot be read. Move that file away, "
            "and the codes are used."
        )
        own = [name for name, text in formats.items() if not _SAS_PLAIN_FORMAT.fullmatch(text)]
        return replace(table, problems=dict.fromkeys(own, problem))
    labels = {}
    for name, text in formats.items():
        labels[name] = contents.value_labels.get(re.sub(rf"{_WIDTH}$", "", text), {})
    return replace(table, labels=labels)


def read_sas(content: bytes, path: Path, encoding: str | None) -> Sheet:
    table = _in_any_encoding(_pyreadstat().read_sas7bdat, content, _SAS_TIMES, encoding)
    return _with_catalogue(table, path).as_sheet()


def read_sas_transport(content: bytes, path: Path, encoding: str | None) -> Sheet:
    read = _pyreadstat().read_xport
    if len(content) % 80:  # it stores no count of its rows, but always has whole records of 80
        raise EOFError("it ends in the middle of a record")
    table = _in_any_encoding(read, content, _SAS_TIMES, encoding)
    return _with_catalogue(table, path).as_sheet()
