"""A setting's `published`: a table of rejection rates to compare the run with."""

import re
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

_REQUIRED = ("scenario", "n", "test", "rate", "replicates")
_OPTIONAL = ("groups", "alpha")


def _header(rows: Rows) -> dict[str, str]:
    """The file's name for each column that it has."""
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
    _require(
        rows,
        name,
        (values >= 1) & (values <= 1e9) & (values % 1 == 0),
        "a whole number from 1 to 1e9",
    )
    return [int(value) for value in values]


def _labels(rows: Rows, name: str) -> list[str]:
    """As they are written: a scenario may well be called null, or 1.10."""
    cells = rows.sheet.column(name)
    numbers = [np.nan] * len(cells.texts) if cells.numbers is None else cells.numbers
    labels = [
        " ".join((text or "").split()) if np.isnan(x) else cells.labels.get(x, f"{x:.15g}")
        for text, x in zip(cells.texts.to_pylist(), numbers, strict=True)
    ]
    _require(rows, name, np.array(labels) != "", "filled in")
    return labels


def _columns(rows: Rows, groups: Sequence[int], alpha: float) -> dict[str, list[Any]]:
    header, size = _header(rows), len(rows.positions)
    if size > limits.PUBLISHED_ROWS:
        raise GhlsimError(f"a published table may have up to {limits.PUBLISHED_ROWS:,} rows.")
    if "groups" not in header and len(groups) > 1:
        raise GhlsimError("the setting has several numbers of groups. Add a column named groups.")
    rates = _numbers(rows, header["rate"])
    _require(rows, "rate", ~((rates < 0) | (rates > 1)), "from 0 to 1, as in 0.052 for 5.2%")
    levels = _numbers(rows, header["alpha"]) if "alpha" in header else np.full(size, alpha)
    _require(rows, "alpha", (levels > 0) & (levels < 1), "between 0 and 1")
    return {
        "row": rows.numbers.tolist(),
        **{key: _labels(rows, header[key]) for key in ("scenario", "test")},
        **{key: _counts(rows, header[key]) for key in ("n", "replicates")},
        "groups": _counts(rows, header["groups"]) if "groups" in header else [*groups] * size,
        "alpha": levels.tolist(),
        "rate": [None if np.isnan(rate) else rate for rate in rates.tolist()],
    }


def _decimals(rates: list[float | None]) -> int:
    """To which the rates were rounded; nobody gives fewer than two."""
    digits = (re.sub(r"^\d\.|0+$", "", f"{rate:.7f}") for rate in rates if rate)
    return max([2, *map(len, digits)])


def read_published(
    node: Node, file: SettingFile, groups: Sequence[int], alpha: float
) -> dict[str, Any] | None:
    """As plain data. `groups` and `alpha` are for a table without those columns."""
    table = TableFile.parse(node, file, also_in=CONF)
    ships = table.name.endswith(".csv") and table.source.resolve().is_relative_to(
        CONF.resolve() / "published"
    )
    if ships and not is_shipped(file):  # an edited copy is another study
        return None
    wanted = " ".join(_REQUIRED + _OPTIONAL)
    with table.rows(f"{wanted} {wanted.title()} {wanted.upper()}") as rows:
        columns, seen = _columns(rows, groups, alpha), dict[tuple[Any, ...], int]()
        found = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
        for row in found:
            cell = tuple(row[key] for key in ("scenario", "n", "test", *_OPTIONAL))
            if (first := seen.setdefault(cell, row["row"])) != row["row"]:
                raise GhlsimError(
                    f"rows {first} and {row['row']} are of the same cell. Remove one, or tell them "
                    "apart in a column named groups or alpha."
                )
    return {"file": table.name, "decimals": _decimals(columns["rate"]), "rows": found}
