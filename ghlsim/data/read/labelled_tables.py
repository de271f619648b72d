"""The files of Stata, SPSS and SAS: numbers and text, with value labels and display formats.

The libraries give us dates as the numbers that are stored. Their own conversion refuses a whole
file for one odd date, and wraps a duration round at 24 hours.
"""

import io
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.io.stata import StataReader

from ghlsim.data.read.arrow_tables import frame_sheet, require_table_size, series_cells
from ghlsim.data.read.notation import SECONDS_A_DAY, duration_text
from ghlsim.data.read.sheet import BYTE_FOR_BYTE, Cells, Decoded, Decoder, Sheet, column_name
from ghlsim.errors import GhlsimError
from ghlsim.support.arrays import Floats

_MONTHS_IN = {"month": 1, "quarter": 3, "half": 6}
_SECONDS_IN = {"millisecond": 0.001, "second": 1, "day": SECONDS_A_DAY}
_FARTHEST = 1e12  # seconds from the start of the count; a number beyond that is no date
_LEAPS_BEFORE_JANUARY = (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)
_LEAPS_BEFORE_JULY = (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
_WIDTH = r"\d*(\.\d*)?"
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
_SAS_PLAIN_FORMAT = re.compile(rf"(BEST|F|Z|COMMA|DOLLAR|PERCENT|\$|\$CHAR|){_WIDTH}")


class TimeFormat(NamedTuple):
    """Display formats that mark a number as a date or a time."""

    pattern: str
    unit: str  # of the stored number; "duration" is seconds with no date
    origin: str = "1960-01-01"
    counts_leap_seconds: bool = False


def _without_leap_seconds(seconds: Floats) -> Floats:
    months = [f"{year}-01" for year in _LEAPS_BEFORE_JANUARY]
    months += [f"{year}-07" for year in _LEAPS_BEFORE_JULY]
    midnights = np.sort(np.array(months, "datetime64[s]").astype(np.int64))
    leaps = midnights + np.arange(len(midnights))  # by a clock that counts them
    return seconds - np.searchsorted(leaps, seconds, side="right")


def _seconds_from_1970(numbers: Floats, time_format: TimeFormat) -> Floats:
    origin = np.datetime64(time_format.origin, "s")
    if time_format.unit in _SECONDS_IN:
        return origin.astype(np.int64) + numbers * _SECONDS_IN[time_format.unit]
    if time_format.unit == "week":  # Stata has 52 in each year, and the last is longer
        months, days = 12 * (numbers // 52), 7 * (numbers % 52)
    else:
        months, days = numbers * _MONTHS_IN[time_format.unit], np.zeros(len(numbers))
    first_days = origin.astype("datetime64[M]") + months.astype(np.int64)
    return first_days.astype("datetime64[s]").astype(np.int64) + days * SECONDS_A_DAY


@np.errstate(all="ignore")
def _time_texts(numbers: Floats, time_format: TimeFormat) -> list[str]:
    if time_format.unit == "duration":
        return [duration_text(number) for number in numbers.tolist()]
    seconds = _seconds_from_1970(numbers, time_format)
    if time_format.counts_leap_seconds:
        seconds = _without_leap_seconds(seconds)
    is_a_date = np.abs(seconds) < _FARTHEST
    seconds = np.where(is_a_date, seconds, 0)
    unit = "ms"
    if (seconds % 1 == 0).all():
        unit = "D" if (seconds % SECONDS_A_DAY == 0).all() else "s"
    moments = np.round(seconds * 1000).astype(np.int64).astype("datetime64[ms]")
    texts = np.char.replace(np.datetime_as_string(moments, unit=unit), "T", " ")  # type: ignore[call-overload]
    return np.where(is_a_date, texts, numbers.astype(str)).tolist()


def _spread(texts: Sequence[str], codes: Any) -> Any:
    """Give each row the text that its code picks. The code of a missing value is -1."""
    return pa.array(texts, pa.string()).take(pa.array(codes, mask=codes < 0))


@dataclass(frozen=True)
class LabelledTable:
    frame: pd.DataFrame
    labels: Mapping[str, Mapping[Any, str]]  # by column, and then by code
    formats: Mapping[str, str | None]
    time_formats: Sequence[TimeFormat]
    decoder: Decoder | None  # None if the library has decoded the text
    problems: Mapping[str, str] = field(default_factory=dict)  # by column

    def _decoded(self, texts: Sequence[str]) -> Decoded:
        if self.decoder is None:
            return Decoded(list(texts))
        return self.decoder.again(texts)

    def _time_format(self, name: str) -> TimeFormat | None:
        for time_format in self.time_formats:
            if re.fullmatch(time_format.pattern, self.formats.get(name) or ""):
                return time_format
        return None

    def _text_cells(self, name: str) -> Cells:
        codes, distinct = pd.factorize(self.frame[name])
        labels = self.labels.get(name, {})
        texts = [labels.get(text, str(text)) for text in distinct]
        uses = Counter(texts)
        for k, text in enumerate(texts):
            if uses[text] > 1:  # codes that share a label must stay apart
                texts[k] = f"{text} ({distinct[k]})"
        decoded = self._decoded(texts)
        return Cells(_spread(decoded.texts, codes), note=decoded.note, problem=decoded.problem)

    def _cells(self, name: str) -> Cells:
        column = self.frame[name]
        if name in self.problems:
            return Cells.unreadable(len(column), self.problems[name])
        if not pd.api.types.is_numeric_dtype(column):
            return self._text_cells(name)
        time_format = self._time_format(name)
        if time_format is not None and column.notna().any():
            codes, distinct = pd.factorize(column.where(np.isfinite(column)))
            return Cells(_spread(_time_texts(np.array(distinct, float), time_format), codes))

        # The label of a missing code, such as Stata's .a, has no number.
        labels = {k: v for k, v in self.labels.get(name, {}).items() if not isinstance(k, str)}
        decoded = self._decoded([str(label) for label in labels.values()])
        return replace(
            series_cells(column),
            labels=dict(zip(map(float, labels), decoded.texts, strict=True)),
            note=decoded.note,
            problem=decoded.problem,
        )

    def as_sheet(self) -> Sheet:
        return Sheet(
            names=[column_name(self._decoded([name]).texts[0]) for name in self.frame.columns],
            columns=[self._cells(name) for name in self.frame.columns],
            rows=np.arange(len(self.frame)) + 1,
        )


# A year, %ty, is stored as itself, and stays a number.
_TIME_FORMATS = [
    TimeFormat(r"%-?t?d.*", unit="day"),
    TimeFormat(r"%-?tc.*", unit="millisecond"),
    TimeFormat(r"%-?tC.*", unit="millisecond", counts_leap_seconds=True),
    TimeFormat(r"%-?tw.*", unit="week"),
    TimeFormat(r"%-?tm.*", unit="month"),
    TimeFormat(r"%-?tq.*", unit="quarter"),
    TimeFormat(r"%-?th.*", unit="half"),
]


class _Reader(StataReader):
    """pandas has no public way to set the encoding, or to learn a variable's format and labels."""

    def _set_encoding(self) -> None:
        self._encoding = BYTE_FOR_BYTE

    def has_what_we_use(self) -> bool:
        self.variable_labels()  # this reads the header
        names = ("_nobs", "_varlist", "_lbllist", "_fmtlist")
        return hasattr(StataReader, "_set_encoding") and all(hasattr(self, x) for x in names)

    def as_table(self, encoding: str | None) -> LabelledTable:
        require_table_size(self._nobs, len(self._varlist))
        frame = self.read()
        label_sets: dict[str, Any] = self.value_labels()
        set_names = dict(zip(frame.columns, self._lbllist, strict=True))
        return LabelledTable(
            frame,
            labels={name: label_sets.get(set_names[name], {}) for name in frame.columns},
            formats=dict(zip(frame.columns, self._fmtlist, strict=True)),
            time_formats=_TIME_FORMATS,
            decoder=Decoder(encoding),
        )


def _as_pandas_reads_it(content: bytes, encoding: str | None) -> Sheet:
    """Use only what pandas promises to keep. Each column with value labels is then a factor."""
    if encoding is not None:
        raise GhlsimError(
            "this version of pandas cannot be given a Stata file's encoding. Save it as CSV."
        )
    with StataReader(io.BytesIO(content)) as reader:
        return frame_sheet(reader.read())


def read_stata(content: bytes, path: Path, encoding: str | None) -> Sheet:
    with _Reader(io.BytesIO(content), convert_dates=False, convert_categoricals=False) as reader:
        if reader.has_what_we_use():
            return reader.as_table(encoding).as_sheet()
    return _as_pandas_reads_it(content, encoding)


# SPSS's WKDAY and MONTH show the numbers 1 to 7 and 1 to 12, which are not dates.
_SPSS_TIMES = [
    TimeFormat(
        rf"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR){_WIDTH}", unit="second", origin="1582-10-14"
    ),
    TimeFormat(rf"[DM]?TIME{_WIDTH}", unit="duration"),
]
_SAS_TIMES = [
    TimeFormat(f"({_SAS_DAYS}){_WIDTH}", unit="day"),
    TimeFormat(f"({_SAS_MOMENTS}){_WIDTH}", unit="second"),
    TimeFormat(f"({_SAS_DURATIONS}){_WIDTH}", unit="duration"),
]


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
