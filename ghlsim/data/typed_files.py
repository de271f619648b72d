"""The formats that store their columns' types: Parquet, Feather, Stata, SPSS and SAS."""

import io
import tempfile
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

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


def _has_huge_integers(column: Any) -> bool:
    if not pa.types.is_integer(column.type):
        return False
    ends = pc.min_max(column).as_py().values()
    return any(abs(end or 0) >= EXACT for end in ends)


def _numeric_cells(column: Any, labels: Mapping[Any, str]) -> Cells:
    if not pa.types.is_integer(column.type) and column.type != pa.float64():
        # Through its shortest text, a single-precision 0.2 becomes the 0.2 that was typed.
        column = column.cast(pa.string())
    numeric_labels = {
        float(code): str(text) for code, text in labels.items() if isinstance(code, int | float)
    }
    return Cells.of_numbers(np.array(column.cast(pa.float64())), numeric_labels)


def _cells(column: Any, labels: Mapping[Any, str]) -> Cells:
    """Convert a pyarrow column, with any labels of its values."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return replace(_cells(column.cast(kind.value_type), labels={}), is_factor=True)
    if pa.types.is_boolean(kind):
        return Cells(pc.utf8_upper(column.cast(pa.string())))
    if _has_huge_integers(column):
        return Cells(column.cast(pa.string()))
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return _numeric_cells(column, labels)
    try:
        texts = column.cast(pa.string())
    except pa.ArrowException:  # lists and the like, which no model will use
        return Cells.of_objects(column.to_pylist())
    if labels:
        texts = pa.array([labels.get(text, text) for text in texts.to_pylist()], pa.string())
    return Cells(texts)


def _sheet(table: pa.Table, labels: Labels | None = None) -> Sheet:
    labels = labels or {}
    names = []
    columns = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_unnamed_index = name.startswith("__index_level_")
        names.append("" if is_unnamed_index else column_name(name))
        columns.append(_cells(column, labels.get(name, {})))

    pandas_metadata = table.schema.pandas_metadata or {}
    for index in pandas_metadata.get("index_columns", []):
        if isinstance(index, dict) and index["name"]:  # pandas stores a range as its ends
            values = index["start"] + index["step"] * np.arange(len(table), dtype=float)
            names.append(column_name(index["name"]))
            columns.append(Cells.of_numbers(values))
    return Sheet(names, columns, rows=np.arange(len(table)) + 1)


def _series_cells(column: pd.Series) -> Cells:
    try:
        return _cells(pa.Array.from_pandas(column), labels={})
    except pa.ArrowException:  # numbers and text together
        return Cells.of_objects(column.tolist())


def frame_sheet(frame: Any) -> Sheet:
    """Convert a DataFrame of pandas, or of a library such as polars that converts to Arrow."""
    rows, columns = frame.shape
    if rows == 0 or columns == 0:
        raise GhlsimError("it is empty.")
    _require_size(rows, columns)
    if not isinstance(frame, pd.DataFrame):
        return _sheet(pa.table(frame))
    return Sheet(
        names=[column_name(name) for name in frame.columns],
        columns=[_series_cells(column) for _, column in frame.items()],
        rows=np.arange(rows) + 1,
    )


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


def _stata_labels(content: bytes, codes: pd.DataFrame) -> Labels:
    """Pair each code with its label. pandas does not say which variable has which set of them."""
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        if not reader.value_labels():
            return {}
    try:
        labelled = pd.read_stata(io.BytesIO(content))
    except ValueError:
        raise GhlsimError(
            "two codes of a variable have the same value label. Make the labels differ."
        ) from None
    labels = {}
    for name in labelled.select_dtypes("category"):
        pairs = pd.DataFrame({"code": codes[name].astype(float), "label": labelled[name]})
        pairs = pairs.drop_duplicates().to_numpy()
        labels[name] = {code: label for code, label in pairs if isinstance(label, str)}
    return labels


def _stata(content: bytes, path: Path) -> Sheet:
    codes = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    labels = _stata_labels(content, codes)
    return _sheet(pa.Table.from_pandas(codes, preserve_index=False), labels)


def _pyreadstat() -> Any:
    try:
        import pyreadstat
    except ImportError:
        raise GhlsimError(
            "SPSS and SAS files need the readstat extra, which is pyreadstat: run "
            'pip install ".[readstat]" in a clone of ghlsim.'
        ) from None
    return pyreadstat


def _read_from_copy(read: Callable[..., Any], content: bytes) -> tuple[pa.Table, Any]:
    """Return the table and its metadata. pyreadstat needs a file, and makes missing codes NaN."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "data")
        copy.write_bytes(content)
        _, metadata = read(str(copy), metadataonly=True)
        _require_size(metadata.number_rows or 0, metadata.number_columns)
        frame, metadata = read(str(copy))
    return pa.Table.from_pandas(frame, preserve_index=False), metadata


def _spss(content: bytes, path: Path) -> Sheet:
    table, metadata = _read_from_copy(_pyreadstat().read_sav, content)
    return _sheet(table, metadata.variable_value_labels)


def _sas_labels(path: Path, metadata: Any) -> Labels:
    """SAS keeps its labels in a catalogue beside the data, if anywhere."""
    for name in (path.stem, "formats"):
        catalogue = path.parent / f"{name}.sas7bcat"
        if catalogue.is_file():
            _, contents = _pyreadstat().read_sas7bcat(str(catalogue))
            formats = metadata.variable_to_label
            return {column: contents.value_labels.get(formats[column], {}) for column in formats}
    return dict(metadata.variable_value_labels)


def _sas(content: bytes, path: Path) -> Sheet:
    table, metadata = _read_from_copy(_pyreadstat().read_sas7bdat, content)
    return _sheet(table, _sas_labels(path, metadata))


def _sas_transport(content: bytes, path: Path) -> Sheet:
    read = _pyreadstat().read_xport
    if len(content) % 80:  # it stores no count of its rows, but always has whole records of 80
        raise EOFError
    table, metadata = _read_from_copy(read, content)
    return _sheet(table, _sas_labels(path, metadata))


class TypedFormat(NamedTuple):
    name: str
    first_bytes: tuple[bytes, ...]
    read: Callable[[bytes, Path], Sheet]


# Before release 13, a Stata file opens with its version, its byte order and a 1.
_OLD_STATA = [bytes([version, order, 1]) for version in range(102, 116) for order in (1, 2)]
_FORMATS = [
    TypedFormat("Parquet", (b"PAR1\x15",), _parquet),
    TypedFormat("Feather", (b"ARROW1\0", b"FEA1\0"), _feather),
    TypedFormat("Stata", (b"<stata_dta>", *_OLD_STATA), _stata),
    TypedFormat("SPSS", (b"$FL2", b"$FL3"), _spss),
    TypedFormat("SAS", (bytes(12) + b"\xc2\xea\x81\x60",), _sas),
    TypedFormat("SAS transport", (b"HEADER RECORD*******LIB",), _sas_transport),
]


def read_typed(content: bytes, path: Path) -> Sheet | None:
    """Read the content, or return None if it is in none of these formats."""
    for file_format in _FORMATS:
        if not content.startswith(file_format.first_bytes):
            continue
        try:
            with warnings.catch_warnings(action="ignore"):  # about encodings and dates
                return file_format.read(content, path)
        except (GhlsimError, MemoryError):
            raise
        except Exception:  # each library has its own errors
            raise GhlsimError(f"it is a damaged {file_format.name} file. Save it again.") from None
    return None
