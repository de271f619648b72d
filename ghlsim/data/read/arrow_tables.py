"""Arrow's columns as cells: those of Parquet and Feather files, and of DataFrames."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute as pc

from ghlsim.data.read.notation import plain_text
from ghlsim.data.read.sheet import EXACT, Cells, Decoder, Sheet, column_name
from ghlsim.errors import GhlsimError

MAX_VALUES = 100_000_000
MAX_BYTES = 8 * MAX_VALUES
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def require_table_size(rows: int, columns: int, size: int = 0) -> None:
    if rows * columns > MAX_VALUES or size > MAX_BYTES:
        raise GhlsimError(
            f"it has {rows:,} rows and {columns:,} columns. Unpacked, a file may have "
            f"{MAX_VALUES:,} values and {MAX_BYTES // 10**6} MB. Save only the columns that you "
            "need."
        )


def _has_huge_integers(column: Any) -> bool:
    if not pa.types.is_integer(column.type):
        return False
    ends = pc.min_max(column).as_py().values()
    return any(abs(end or 0) >= EXACT for end in ends)


def _numeric_cells(column: Any) -> Cells:
    if not pa.types.is_integer(column.type) and column.type != pa.float64():
        # Through its shortest text, a single-precision 0.2 becomes the 0.2 that was typed.
        column = column.cast(pa.string())
    return Cells.of_numbers(np.array(column.cast(pa.float64())))


def _text_cells(column: Any, decoder: Decoder) -> Cells:
    """Convert a column of strings or bytes. Old writers store text as bytes, in any encoding."""
    is_bytes = "binary" in str(column.type)
    if not (is_bytes and decoder.chosen):
        with suppress(pa.ArrowInvalid):  # unless it is not UTF-8
            texts = column.cast(pa.string())
            texts.validate(full=True)
            return Cells(texts)

    as_bytes = column.cast(pa.binary())
    distinct = pc.unique(as_bytes).drop_null()
    decoded = decoder.decode(distinct.to_pylist())
    texts = pa.array(decoded.texts, pa.string()).take(pc.index_in(as_bytes, distinct))
    return Cells(texts, note=decoded.note, problem=decoded.problem)


def _as_written(cells: Cells) -> tuple[str, ...]:
    if cells.numbers is None:
        return tuple(cells.texts.drop_null().to_pylist())
    return tuple(plain_text(number) for number in cells.numbers.tolist())


def _factor_cells(column: Any, decoder: Decoder) -> Cells:
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()  # this gives the chunks one list of levels
    levels = _converted(column.dictionary, decoder)
    numbers = None
    if levels.numbers is not None:
        numbers = np.array(pa.array(levels.numbers).take(column.indices))
    return replace(
        levels,
        texts=levels.texts.take(column.indices),
        numbers=numbers,
        is_factor=True,
        order=_as_written(levels) if column.type.ordered else (),
    )


def _converted(column: Any, decoder: Decoder) -> Cells:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _factor_cells(column, decoder)
    if pa.types.is_boolean(kind):
        return Cells(pc.utf8_upper(column.cast(pa.string())))
    if _has_huge_integers(column):
        return Cells(column.cast(pa.string()))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return _numeric_cells(column)
    if pa.types.is_duration(kind):
        note = f"is a duration, and is taken as a number of {_UNITS[kind.unit]}."
        return replace(_converted(column.cast(pa.int64()), decoder), note=note)
    if pa.types.is_temporal(kind) or pa.types.is_null(kind):
        return Cells(column.cast(pa.string()))
    if "_view" in str(kind) and not pa.types.is_nested(kind):  # which old pyarrow cannot cast
        column = pa.array(column.to_pylist())
    return _text_cells(column, decoder)


def cells_of(column: Any, decoder: Decoder) -> Cells:
    """Convert a pyarrow column. One of lists or the like is an error only if it is used."""
    try:
        return _converted(column, decoder)
    except (pa.ArrowException, UnicodeError):
        kind = str(column.type).partition("<")[0]
        problem = f"has values of the type {kind}. Convert them to numbers or text."
        return Cells.unreadable(len(column), problem)


def _as_pandas_declares(cells: Cells, declared: dict[str, Any]) -> Cells:
    """Parquet keeps a Categorical only if it is of text, but pandas notes the others."""
    if declared.get("pandas_type") != "categorical" or cells.is_factor:
        return cells
    if cells.numbers is None or not (declared.get("metadata") or {}).get("ordered"):
        return replace(cells, is_factor=True)
    # The file says that they have an order, but not which.
    levels = np.unique(cells.numbers[~np.isnan(cells.numbers)])
    note = "is an ordered factor, and is taken to have the order of its numbers."
    return replace(cells, is_factor=True, order=_as_written(Cells.of_numbers(levels)), note=note)


def _sheet(table: pa.Table, decoder: Decoder) -> Sheet:
    pandas_metadata = table.schema.pandas_metadata or {}
    declared = {entry.get("field_name"): entry for entry in pandas_metadata.get("columns", [])}
    names = []
    columns = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_unnamed_index = name.startswith("__index_level_")
        names.append("" if is_unnamed_index else column_name(name))
        columns.append(_as_pandas_declares(cells_of(column, decoder), declared.get(name, {})))

    for index in pandas_metadata.get("index_columns", []):
        if isinstance(index, dict) and index["name"]:  # pandas stores a range as its ends
            values = index["start"] + index["step"] * np.arange(len(table), dtype=float)
            names.append(column_name(index["name"]))
            columns.append(Cells.of_numbers(values))
    return Sheet(names, columns, rows=np.arange(len(table)) + 1)


def series_cells(column: pd.Series) -> Cells:
    try:
        converted = pa.Array.from_pandas(column)
    except (pa.ArrowException, OverflowError):  # numbers and text together
        return Cells.of_objects(column.tolist())
    cells = cells_of(converted, Decoder(chosen=None))
    if cells.problem:  # such as the intervals of pandas.cut, which Python can write as text
        as_objects = Cells.of_objects(column.tolist())
        return replace(as_objects, is_factor=isinstance(column.dtype, pd.CategoricalDtype))
    return cells


def frame_sheet(frame: Any) -> Sheet:
    """Convert a DataFrame of pandas, or of a library such as polars that converts to Arrow."""
    rows, columns = frame.shape
    if rows == 0 or columns == 0:
        raise GhlsimError("it is empty.")
    require_table_size(rows, columns)
    if not isinstance(frame, pd.DataFrame):
        return _sheet(pa.table(frame), Decoder(chosen=None))
    return Sheet(
        names=[column_name(name) for name in frame.columns],
        columns=[series_cells(column) for _, column in frame.items()],
        rows=np.arange(rows) + 1,
    )


def read_parquet(content: bytes, path: Path, encoding: str | None) -> Sheet:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(content))
    size = sum(file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups))
    require_table_size(file.metadata.num_rows, file.metadata.num_columns, size)
    return _sheet(file.read(), Decoder(encoding))


def read_feather(content: bytes, path: Path, encoding: str | None) -> Sheet:
    from pyarrow import dataset, feather

    if content.startswith(b"ARROW1"):  # the older kind is never compressed
        fragment = dataset.IpcFileFormat().make_fragment(pa.py_buffer(content))
        require_table_size(fragment.count_rows(), len(fragment.physical_schema))
    return _sheet(feather.read_table(pa.BufferReader(content)), Decoder(encoding))
