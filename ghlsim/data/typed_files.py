"""The formats that store their columns' types: Parquet, Feather, Stata, SPSS and SAS."""

import io
import tempfile
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute as pc

from ghlsim.data.sheet import EXACT, Cells, Sheet, column_name
from ghlsim.errors import GhlsimError

MAX_VALUES = 100_000_000
MAX_BYTES = 8 * MAX_VALUES
Labels = Mapping[str, Mapping[Any, str]]  # by column, and then by code


def _require_size(rows: int, columns: int, size: int = 0) -> None:
    if rows * columns > MAX_VALUES or size > MAX_BYTES:
        raise GhlsimError(
            f"it has {rows:,} rows and {columns:,} columns. Unpacked, a file may have "
            f"{MAX_VALUES:,} values and {MAX_BYTES // 10**6} MB. Save only the columns that you "
            "need."
        )


def _cells(column: Any, labels: Mapping[Any, str]) -> Cells:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return replace(_cells(column.cast(kind.value_type), {}), is_factor=True)
    if pa.types.is_boolean(kind):
        return Cells(pc.utf8_upper(column.cast(pa.string())))
    if (
        pa.types.is_integer(kind)
        and max(abs(x.as_py() or 0) for x in pc.min_max(column).values()) >= EXACT
    ):
        return Cells(column.cast(pa.string()))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        # Through its shortest text, a single-precision 0.2 becomes the 0.2 that was typed.
        exact = (
            column
            if pa.types.is_integer(kind) or kind == pa.float64()
            else column.cast(pa.string())
        )
        numbers = np.array(exact.cast(pa.float64()))
        return Cells.of_numbers(
            numbers,
            {
                float(code): str(text)
                for code, text in labels.items()
                if isinstance(code, int | float)
            },
        )
    try:
        texts = column.cast(pa.string())
    except pa.ArrowException:  # lists and the like, which no model will use
        return Cells.of_objects(column.to_pylist())
    if labels:
        texts = pa.array([labels.get(text, text) for text in texts.to_pylist()], pa.string())
    return Cells(texts)


def _sheet(table: pa.Table, labels: Labels | None = None) -> Sheet:
    names = [
        column_name(name) * (not name.startswith("__index_level_")) for name in table.column_names
    ]
    columns = [
        _cells(x, (labels or {}).get(name, {}))
        for name, x in zip(table.column_names, table.columns, strict=True)
    ]
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"]:  # pandas stores a range as its ends
            names.append(column_name(index["name"]))
            columns.append(
                Cells.of_numbers(index["start"] + index["step"] * np.arange(float(len(table))))
            )
    return Sheet(names, columns, np.arange(len(table)) + 1)


def frame_sheet(frame: Any) -> Sheet:
    """A DataFrame of pandas, or of a library such as polars that converts to Arrow."""
    if not all(frame.shape):
        raise GhlsimError("it is empty.")
    _require_size(*frame.shape)
    if not isinstance(frame, pd.DataFrame):
        return _sheet(pa.table(frame))

    def cells(column: pd.Series) -> Cells:
        try:
            return _cells(pa.Array.from_pandas(column), {})
        except pa.ArrowException:  # numbers and text together
            return Cells.of_objects(column.tolist())

    names, columns = zip(*((column_name(name), cells(x)) for name, x in frame.items()), strict=True)
    return Sheet(list(names), list(columns), np.arange(len(frame)) + 1)


def _parquet(content: bytes, path: Path) -> Sheet:
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(content))
    size = sum(file.metadata.row_group(k).total_byte_size for k in range(file.num_row_groups))
    _require_size(file.metadata.num_rows, file.metadata.num_columns, size)
    return _sheet(file.read())


def _feather(content: bytes, path: Path) -> Sheet:
    from pyarrow import dataset, feather

    if content.startswith(b"ARROW1"):  # the older kind is never compressed
        fragment = dataset.IpcFileFormat().make_fragment(pa.py_buffer(content))
        _require_size(fragment.count_rows(), len(fragment.physical_schema))
    return _sheet(feather.read_table(pa.BufferReader(content)))


def _stata(content: bytes, path: Path) -> Sheet:
    codes = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    labels = {}
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        labelled = reader.value_labels()
    if labelled:
        try:
            shown = pd.read_stata(io.BytesIO(content))
        except ValueError:
            raise GhlsimError(
                "two codes of a variable have the same value label. Make the labels differ."
            ) from None
        for name in shown.select_dtypes("category"):
            pairs = pd.DataFrame(
                {"code": codes[name].astype(float), "label": shown[name]}
            ).drop_duplicates()
            labels[name] = {
                code: label for code, label in pairs.to_numpy() if isinstance(label, str)
            }
    return _sheet(pa.Table.from_pandas(codes, preserve_index=False), labels)


def _through_pyreadstat(function: str) -> Callable[[bytes, Path], Sheet]:
    def read(content: bytes, path: Path) -> Sheet:
        try:
            import pyreadstat
        except ImportError:
            raise GhlsimError(
                "SPSS and SAS files need the readstat extra, which is pyreadstat: run "
                'pip install ".[readstat]" in a clone of ghlsim.'
            ) from None
        if function == "read_xport" and len(content) % 80:  # it stores no count of its rows
            raise EOFError
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, "data")).write_bytes(content)
            about = getattr(pyreadstat, function)(str(copy), metadataonly=True)[1]
            _require_size(about.number_rows or 0, about.number_columns)
            frame, about = getattr(pyreadstat, function)(str(copy))  # missing codes become NaN
        labels = dict(about.variable_value_labels)
        catalogues = [path.parent / f"{name}.sas7bcat" for name in (path.stem, "formats")]
        if function != "read_sav" and (found := next(filter(Path.is_file, catalogues), None)):
            formats = pyreadstat.read_sas7bcat(str(found))[1].value_labels
            labels = {name: formats.get(form, {}) for name, form in about.variable_to_label.items()}
        return _sheet(pa.Table.from_pandas(frame, preserve_index=False), labels)

    return read


# Each format's first bytes, and its reader.
_FORMATS: dict[str, tuple[tuple[bytes, ...], Callable[[bytes, Path], Sheet]]] = {
    "Parquet": ((b"PAR1\x15",), _parquet),
    "Feather": ((b"ARROW1\0", b"FEA1\0"), _feather),
    "Stata": (
        (b"<stata_dta>", *(bytes([v, order, 1]) for v in range(102, 116) for order in (1, 2))),
        _stata,
    ),
    "SPSS": ((b"$FL2", b"$FL3"), _through_pyreadstat("read_sav")),
    "SAS": ((bytes(12) + b"\xc2\xea\x81\x60",), _through_pyreadstat("read_sas7bdat")),
    "SAS transport": ((b"HEADER RECORD*******LIB",), _through_pyreadstat("read_xport")),
}


def read_typed(content: bytes, path: Path) -> Sheet | None:
    """None if the content is in none of these formats."""
    for name, (marks, read) in _FORMATS.items():
        if content.startswith(marks):
            try:
                with warnings.catch_warnings(action="ignore"):  # about encodings and dates
                    return read(content, path)
            except (GhlsimError, MemoryError):
                raise
            except Exception:  # each library has its own errors
                raise GhlsimError(f"it is a damaged {name} file. Save it again.") from None
    return None
