"""A setting's `published`: a table of rejection rates to compare the run with."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.data.rows import Rows
from ghlsim.errors import GhlsimError, abridged
from ghlsim.study.model import limits
from ghlsim.study.model.nodes import Node
from ghlsim.study.spec.setting_files import CONF, SettingFile, is_shipped
from ghlsim.study.spec.table_files import TableFile
from ghlsim.text import on_one_line

_REQUIRED = ("scenario", "n", "test", "rate", "replicates")
_OPTIONAL = ("groups", "alpha")


def _header(rows: Rows) -> dict[str, str]:
    """Return the file's name for each of our columns that it has."""
    names = {name.lower(): name for name in rows.sheet.names}
    if "g" in names:
        names.setdefault("groups", names["g"])
    for wanted in _REQUIRED:
        if wanted not in names:
            raise GhlsimError(
                f"it has no column '{wanted}'. It needs {', '.join(_REQUIRED)}, but has "
                f"{abridged(rows.sheet.names, 10)}."
            )
    return {key: names[key] for key in (*_REQUIRED, *_OPTIONAL) if key in names}


def _require(rows: Rows, name: str, holds: Any, rule: str) -> None:
    if not holds.all():
        raise GhlsimError(f"row {rows.numbers[~holds][0]}: {name} must be {rule}. Mend it.")


def _numbers(rows: Rows, name: str) -> Floats:
    variable = rows.types.read(name, rows.positions)
    _require(rows, name, variable.missing | ~np.isnan(variable.values), "a plain number")
    return variable.values


def _counts(rows: Rows, name: str) -> list[int]:
    values = _numbers(rows, name)
    is_count = (values >= 1) & (values <= 1e9) & (values % 1 == 0)
    _require(rows, name, is_count, "a whole number from 1 to 1e9")
    return [int(value) for value in values]


def _labels(rows: Rows, name: str) -> list[str]:
    """Read a column just as it is written, since a scenario may well be called null, or 1.10."""
    cells = rows.sheet.column(name)
    labels = []
    for k, text in enumerate(cells.texts.to_pylist()):
        number = np.nan if cells.numbers is None else cells.numbers[k]
        if np.isnan(number):
            labels.append(on_one_line(text or ""))
        else:
            labels.append(cells.labels.get(number, f"{number:.15g}"))
    _require(rows, name, np.array(labels) != "", "filled in")
    return labels


def _records(rows: Rows, groups: Sequence[int], alpha: float) -> list[dict[str, Any]]:
    header = _header(rows)
    rows.use(name for key, name in header.items() if key not in ("scenario", "test"))
    size = len(rows.positions)
    if size > limits.PUBLISHED_ROWS:
        raise GhlsimError(f"a published table may have up to {limits.PUBLISHED_ROWS:,} rows.")
    if "groups" not in header and len(groups) > 1:
        raise GhlsimError("the setting has several numbers of groups. Add a column named groups.")
    rates = _numbers(rows, header["rate"])
    is_rate = np.isnan(rates) | ((rates >= 0) & (rates <= 1))
    _require(rows, "rate", is_rate, "from 0 to 1, as in 0.052 for 5.2%")
    levels = _numbers(rows, header["alpha"]) if "alpha" in header else np.full(size, alpha)
    _require(rows, "alpha", (levels > 0) & (levels < 1), "between 0 and 1")
    columns: dict[str, list[Any]] = {
        "row": rows.numbers.tolist(),
        "scenario": _labels(rows, header["scenario"]),
        "test": _labels(rows, header["test"]),
        "n": _counts(rows, header["n"]),
        "replicates": _counts(rows, header["replicates"]),
        "groups": _counts(rows, header["groups"]) if "groups" in header else [groups[0]] * size,
        "alpha": levels.tolist(),
        "rate": [None if np.isnan(rate) else rate for rate in rates.tolist()],
    }
    return [{name: values[k] for name, values in columns.items()} for k in range(size)]


def _refuse_repeated_cells(records: list[dict[str, Any]]) -> None:
    first_rows: dict[tuple[Any, ...], int] = {}
    for row in records:
        cell = tuple(row[key] for key in ("scenario", "n", "test", "groups", "alpha"))
        if cell in first_rows:
            raise GhlsimError(
                f"rows {first_rows[cell]} and {row['row']} are of the same cell. Remove one, or "
                "tell them apart in a column named groups or alpha."
            )
        first_rows[cell] = row["row"]


def _decimals(records: list[dict[str, Any]]) -> int:
    """Find how many decimals the rates were rounded to. Nobody gives fewer than two."""
    decimals = 2
    for row in records:
        if row["rate"]:
            fraction = f"{row['rate']:.7f}".split(".")[1]
            decimals = max(decimals, len(fraction.rstrip("0")))
    return decimals


def _is_shipped_table(table: TableFile) -> bool:
    if not table.name.endswith(".csv"):
        return False
    return bool(table.source.resolve().is_relative_to(CONF.resolve() / "published"))


def read_published(
    node: Node, file: SettingFile, groups: Sequence[int], alpha: float
) -> dict[str, Any] | None:
    """Read a table as plain data. `groups` and `alpha` are for one without those columns."""
    table = TableFile.parse(node, file, also_in=[CONF])
    if _is_shipped_table(table) and not is_shipped(file):  # an edited copy is another study
        return None
    names = " ".join(_REQUIRED + _OPTIONAL)
    with table.rows(wanted=f"{names} {names.title()} {names.upper()}") as rows:
        records = _records(rows, groups, alpha)
        _refuse_repeated_cells(records)
    return {"file": table.name, "decimals": _decimals(records), "rows": records}
