"""A setting's `design`: which columns of a user's data it uses, and in what way."""

import json
import keyword
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.advice import Message
from ghlsim.data.design_matrix import note_levels
from ghlsim.data.footers import refuse_summaries
from ghlsim.data.rows import Rows
from ghlsim.errors import GhlsimError, abridged, plural
from ghlsim.study.model import limits
from ghlsim.study.model.design_table import DesignTable
from ghlsim.study.model.nodes import Node
from ghlsim.study.spec.setting_files import SettingFile
from ghlsim.study.spec.table_files import TableFile

_BUILT_IN = ("n", "pi")
_NOT_EXPRESSIONS = ("dist", "family", "link", "intercept")


@dataclass(frozen=True)
class Design:
    table: DesignTable
    resample: bool
    names: tuple[str, ...] = ()  # of all the file's columns, used or not


def resamples(node: Node) -> bool:
    rows = node.entries().get("rows") if isinstance(node.value, dict) else None
    return rows is not None and rows.choice("value", ["fixed", "resample"]) == "resample"


def _identifier(column: str) -> str:
    """How an expression names the column."""
    name = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", column))
    if name != column:
        name = name.strip("_")
    name = "_" * name[:1].isdigit() + name
    return name + "_" * (keyword.iskeyword(name) or name in _BUILT_IN)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        value = [item for key, item in value.items() if key not in _NOT_EXPRESSIONS]
    if isinstance(value, list):
        yield from (text for item in value for text in _texts(item))
    elif isinstance(value, str):
        yield re.sub(r"""'[^']*'|"[^"]*\"""", " ", unicodedata.normalize("NFKC", value))


def _expressions(keys: dict[str, Node]) -> str:
    """All the text of a scenario that may name a column."""
    values = [keys[key].value for key in ("mean", "response", "fit") if key in keys]
    if "covariates" in keys:
        values += [entry.value for entry in keys["covariates"].entries().values()]
    return " ; ".join(_texts(values))


def _used_columns(rows: Rows, text: str) -> dict[str, str]:
    """The file's name for each, by ours."""
    words, used = set(re.findall(r"(?<![\w.])\w+\b(?!\s*\()", text)), dict[str, str]()
    for column in dict.fromkeys(filter(None, rows.sheet.names)):
        name = _identifier(column)
        if column in _BUILT_IN and column in words:
            raise GhlsimError(
                f"'{column}' could be its column or the built-in value. Write {name} for the "
                "column. For the value, give it another name under 'parameters'."
            )
        if (
            name != column
            and not column.isdecimal()
            and re.search(rf"(?<!\w){re.escape(column)}(?!\w)", text)
            and name not in words
            and not re.search(r"[-+*/]", column)
        ):
            raise GhlsimError(f"write its column '{column}' as {name}.")
        if name in words and used.setdefault(name, column) != column:
            raise GhlsimError(f"'{used[name]}' and '{column}' are both written {name}. Rename one.")
    if not used:
        names = abridged(map(_identifier, filter(None, rows.sheet.names)), 30)
        raise GhlsimError(f"the setting uses none of its columns, which are {names}.")
    return dict(sorted(used.items()))


def _table(rows: Rows, used: dict[str, str], text: str) -> DesignTable:
    columns, levels, coded = {}, {}, []
    for name, column in used.items():
        variable = rows.variables[column]
        columns[name] = np.array(variable.values, float)
        if variable.kind == "codes":
            coded.append(name)
        elif variable.kind == "text":
            if variable.objection and not re.search(rf"\b(C|factor) ?\( ?{name} ?\)", text):
                raise GhlsimError(Message(variable.objection))
            note_levels(rows, column, variable.levels)
            columns[name] = variable.levels.codes.astype(float)
            levels[name] = [str(level) for level in variable.levels.categories]
    return DesignTable(columns, levels, coded)


def _read(file: TableFile, text: str) -> tuple[DesignTable, tuple[str, ...]]:
    where = file.keys["where"].text() if "where" in file.keys else ""
    with file.rows(f"{text} {text.replace('_', ' ')} {text.replace('_', '.')} {where}") as rows:
        used = _used_columns(rows, text)
        if where:
            rows.filter(where)
        rows.load_columns(used.values())
        rows.types.note_unmatched()
        refuse_summaries(rows)
        reading = rows.reading
        if not 3 <= reading.used <= min(limits.ROWS, limits.VALUES_PER_REPLICATE // len(used)):
            raise GhlsimError(
                f"a design needs 3 to {limits.ROWS:,} rows, and up to "
                f"{limits.VALUES_PER_REPLICATE:,} values. This has {plural(reading.used, 'row')} "
                f"of {plural(len(used), 'column')}."
            )
        if reading.dropped:
            reasons = "; ".join(f"{n:,} {why}" for why, n in reading.dropped.items())
            reading.notes.append(f"{reading.used:,} of {reading.rows:,} rows are used ({reasons}).")
        return _table(rows, used, text), tuple(map(_identifier, filter(None, rows.sheet.names)))


def read_designs(file: SettingFile, scenarios: dict[str, dict[str, Node]]) -> dict[str, Design]:
    """By label. Scenarios that name the same data get the same rows, whichever columns they use."""
    sharing: dict[str, list[tuple[str, TableFile]]] = {}
    for label, keys in scenarios.items():
        if "design" in keys:
            table = TableFile.parse(keys["design"], file, "rows", "where")
            options = {k: x.value for k, x in table.keys.items() if k != "rows"}
            if (name := table.keys["file"].text()) in file.frames:
                options["file"] = id(file.frames[name])
            sharing.setdefault(json.dumps(options, sort_keys=True), []).append((label, table))
    designs: dict[str, Design] = {}
    for users in sharing.values():
        modes = {label: resamples(table.node) for label, table in users}
        texts: Sequence[str] = [_expressions(scenarios[label]) for label in modes]
        data, names = _read(users[0][1], " ; ".join(dict.fromkeys(texts)))
        designs |= {label: Design(data, resample, names) for label, resample in modes.items()}
    return designs
