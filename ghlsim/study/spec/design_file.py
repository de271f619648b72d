"""A setting's `design`: which columns of a user's data it uses, and in what way."""

import json
import keyword
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ghlsim.data.design_matrix import note_odd_levels
from ghlsim.data.footers import refuse_summaries
from ghlsim.data.rows import Rows
from ghlsim.errors import GhlsimError, abridged, plural
from ghlsim.study.model import limits
from ghlsim.study.model.design_table import DesignTable
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import Design
from ghlsim.study.spec.setting_files import SettingFile
from ghlsim.study.spec.table_files import TableFile

_BUILT_IN = ("n", "pi")
_NOT_EXPRESSIONS = ("dist", "family", "link", "intercept", "zeros")


def resamples(node: Node) -> bool:
    """Say whether a `design` draws its rows anew in each replicate."""
    if not isinstance(node.value, dict) or "rows" not in node.value:
        return False
    return node.entries()["rows"].choice("value", ["fixed", "resample"]) == "resample"


def _identifier(column: str) -> str:
    """Turn a column's name into the one that an expression uses, as "Age (y)" into Age_y."""
    name = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", column))
    if name != column:
        name = name.strip("_")
    if name[:1].isdigit():
        name = f"_{name}"
    if keyword.iskeyword(name) or name in _BUILT_IN:
        name = f"{name}_"
    return name


def _all_identifiers(rows: Rows) -> tuple[str, ...]:
    return tuple(_identifier(column) for column in rows.sheet.names if column)


def _texts(value: Any) -> Iterator[str]:
    """Yield the expressions anywhere in a YAML value, without their quoted levels."""
    if isinstance(value, dict):
        for key, item in value.items():
            if key not in _NOT_EXPRESSIONS:
                yield from _texts(item)
    elif isinstance(value, list):
        for item in value:
            yield from _texts(item)
    elif isinstance(value, str):
        yield re.sub(r"""'[^']*'|"[^"]*\"""", " ", unicodedata.normalize("NFKC", value))


def _expressions(keys: dict[str, Node]) -> str:
    """Join all the text of a scenario that may name a column."""
    values = [keys[key].value for key in ("mean", "response", "fit") if key in keys]
    if "covariates" in keys:
        values += [entry.value for entry in keys["covariates"].entries().values()]
    return " ; ".join(_texts(values))


def _is_written_as_in_file(column: str, text: str) -> bool:
    """Say whether the text has the column's own name, where that cannot be plain arithmetic."""
    if column.isdecimal() or re.search(r"[-+*/]", column):
        return False
    return bool(re.search(rf"(?<!\w){re.escape(column)}(?!\w)", text))


def _used_columns(rows: Rows, text: str) -> dict[str, str]:
    """Find the columns that the text uses. Return the file's name for each, by ours."""
    variables = set(re.findall(r"(?<![\w.])\w+\b(?!\s*\()", text))  # words that are not called
    used: dict[str, str] = {}
    for column in dict.fromkeys(filter(None, rows.sheet.names)):
        name = _identifier(column)
        if column in _BUILT_IN and column in variables:
            raise GhlsimError(
                f"'{column}' could be its column or the built-in value. Write {name} for the "
                "column. For the value, give it another name under 'parameters'."
            )
        if name in variables:
            if name in used:
                raise GhlsimError(
                    f"'{used[name]}' and '{column}' are both written {name}. Rename one."
                )
            used[name] = column
        elif name != column and _is_written_as_in_file(column, text):
            raise GhlsimError(f"write its column '{column}' as {name}.")
    if not used:
        names = abridged(_all_identifiers(rows), most=30)
        raise GhlsimError(f"the setting uses none of its columns, which are {names}.")
    return dict(sorted(used.items()))


def _table(rows: Rows, used: dict[str, str], text: str) -> DesignTable:
    columns = {}
    levels = {}
    coded = []
    for name, column in used.items():
        variable = rows.variables[column]
        if variable.kind != "text":
            columns[name] = np.array(variable.values, float)
            if variable.kind == "codes":
                coded.append(name)
            continue
        is_declared_factor = re.search(rf"\b(C|factor) ?\( ?{name} ?\)", text)
        if variable.objection and not is_declared_factor:
            raise GhlsimError(variable.objection)
        note_odd_levels(rows, column, variable.levels)
        columns[name] = variable.levels.codes.astype(float)
        levels[name] = [str(level) for level in variable.levels.categories]
    return DesignTable(columns, text=levels, coded=coded)


def _read(file: TableFile, text: str) -> tuple[DesignTable, tuple[str, ...]]:
    """Read the columns that the text uses. Return them, and the names of all that there are."""
    where = file.keys["where"].text() if "where" in file.keys else ""
    # The header may have a space or a dot where an expression has an underscore.
    wanted = " ".join([text, text.replace("_", " "), text.replace("_", "."), where])
    with file.rows(wanted) as rows:
        used = _used_columns(rows, text)
        rows.use(used.values())
        if where:
            condition = rows.expression(where)
            rows.use([*used.values(), *condition.columns])
            rows.filter(condition)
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
            reading.notes.append(
                f"{reading.used:,} of {reading.rows:,} rows are used "
                f"({reading.reasons_for_dropping})."
            )
        return _table(rows, used, text), _all_identifiers(rows)


def _source_of(table: TableFile) -> str:
    """Describe which data a design reads, and how, in a form that can be compared."""
    options = {key: node.value for key, node in table.keys.items() if key != "rows"}
    if not isinstance(table.source, Path):
        options["file"] = id(table.source)  # one DataFrame has a name for each place it stands in
    return json.dumps(options, sort_keys=True)


def read_designs(
    file: SettingFile, scenarios: dict[str, dict[str, Node]], clusters: list[str]
) -> dict[str, Design]:
    """Read each scenario's design, by its label, with any columns that name `clusters`.

    Scenarios that name the same data get the same rows, whichever columns they use.
    """
    by_source: dict[str, dict[str, TableFile]] = {}
    for label, keys in scenarios.items():
        if "design" in keys:
            table = TableFile.parse(keys["design"], file, other_keys=["rows", "where"])
            by_source.setdefault(_source_of(table), {})[label] = table

    designs = {}
    for tables in by_source.values():
        resampling = {label: resamples(table.node) for label, table in tables.items()}
        texts = dict.fromkeys(_expressions(scenarios[label]) for label in tables)
        factors = [f"C({name})" for name in clusters]
        first_table = next(iter(tables.values()))
        data, names = _read(first_table, " ; ".join([*texts, *factors]))
        for label in tables:
            designs[label] = Design(data, resampling[label], names)
    return designs
