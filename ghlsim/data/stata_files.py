"""Stata's .dta files, by way of pandas."""

import io
from pathlib import Path
from typing import Any

from pandas.io.stata import StataReader

from ghlsim.data.arrow_tables import frame_sheet, require_table_size
from ghlsim.data.labelled_tables import LabelledTable, TimeFormat
from ghlsim.data.sheet import Sheet
from ghlsim.data.stored_text import BYTE_FOR_BYTE, Decoder
from ghlsim.errors import GhlsimError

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
