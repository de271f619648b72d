"""The tables that a setting names: a design, and published rates."""

import json
import keyword
import logging
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ghlsim.data.frame.design_matrix import note_odd_levels
from ghlsim.data.frame.rows import Reading, Rows
from ghlsim.data.frame.summary_rows import refuse_summaries
from ghlsim.data.read.arrow_tables import frame_sheet
from ghlsim.data.read.notation import DATE_ORDERS
from ghlsim.data.read.sheet import ReadOptions
from ghlsim.data.read.sources import read_sheet
from ghlsim.errors import GhlsimError, Option, abridged, plural, spell_out
from ghlsim.study.model import limits
from ghlsim.study.model.expressions import whole
from ghlsim.study.model.nodes import Node, SettingError
from ghlsim.study.model.scenario import Design, DesignTable, Level, ScenarioInfo
from ghlsim.study.spec.setting_files import CONF, SettingFile, is_shipped
from ghlsim.support.arrays import Floats
from ghlsim.support.text import on_one_line

READING_KEYS = tuple(field.name for field in fields(ReadOptions))
_BUILT_IN = ("n", "pi")
_NOT_EXPRESSIONS = ("dist", "family", "link", "intercept", "zeros")
_REQUIRED = ("scenario", "n", "test", "rate", "replicates")
_OPTIONAL = ("groups", "alpha")


def _reading_option(key: str, node: Node) -> Any:
    match key:
        case "header_row":
            return whole(node, {}, 1, 10**9)
        case "skip_footer":
            return whole(node, {}, 0, 10**9)
        case "skip_rows" | "keep_rows":
            return tuple(whole(item, {}, 1, 10**9) for item in node.items())
        case "missing" | "not_missing":
            return tuple(item.text() for item in node.items())
        case "date_order":
            return node.choice("order", DATE_ORDERS)
        case "decimal":
            return node.choice("decimal mark", [".", ","])
        case "delimiter" if isinstance(node.value, str):  # which may be white space
            return node.value
    return node.text()


def _find(node: Node, folders: Collection[Path]) -> Path:
    path = Path(node.text()).expanduser()
    for folder in folders:
        if (folder / path).is_file():
            return folder / path
    where = "" if path.is_absolute() else " beside the setting or in the working directory"
    raise node.error(f"there is no file {path}{where}. Check its path.")


@dataclass(frozen=True)
class TableFile:
    node: Node
    keys: dict[str, Node]
    source: Any  # a path or a DataFrame

    @classmethod
    def parse(
        cls,
        node: Node,
        file: SettingFile,
        other_keys: Sequence[str] = (),
        also_in: Sequence[Path] = (),
    ) -> "TableFile":
        """Find the table. `node` is its file alone, or has that under `file` beside other keys."""
        keys = {"file": node}
        if isinstance(node.value, dict):
            keys = node.fields(["file", *other_keys, *READING_KEYS], required=["file"])
        name = keys["file"].text()
        if name in file.objects:
            return cls(node, keys, source=file.objects[name])
        return cls(node, keys, source=_find(keys["file"], [*file.folders, *also_in]))

    @property
    def name(self) -> str:
        return self.source.name if isinstance(self.source, Path) else self.keys["file"].text()

    def _for_settings(self, message: str) -> str:
        """Name the file in a message, and write its options as a setting's keys."""
        own_key = self.node.key.split(".")[-1]

        def as_key(option: Option) -> str:
            value = "..." if option.value is None else repr(option.value)
            if option.name.endswith("_rows"):
                value = f"[{option.value}]"
            return f"{own_key}: {{file: ..., {option.name}: {value}}}"

        return f"{self.name}: {spell_out(message, as_key)}"

    @contextmanager
    def rows(self, wanted: str) -> Iterator[Rows]:
        """Open the table, whose columns `wanted` names. Notes and errors then name the file."""
        given = {k: _reading_option(k, node) for k, node in self.keys.items() if k in READING_KEYS}
        options = ReadOptions(**given)
        reading = Reading()
        try:
            if isinstance(self.source, Path):
                sheet = read_sheet(self.source, wanted, options, reading.notes)
            else:
                sheet = frame_sheet(self.source).without(options)
            yield Rows(sheet, options, reading)
        except SettingError:
            raise
        except GhlsimError as error:
            raise self.node.error(self._for_settings(error.message)) from None
        for note in dict.fromkeys(reading.notes):
            logging.getLogger("ghlsim").warning(self._for_settings(note))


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
    for entry in keys["fits"].entries().values() if "fits" in keys else ():
        if isinstance(entry.value, dict) and not entry.value.keys() & {"function", "then"}:
            se = entry.value.get("se")
            values.append({key: x for key, x in entry.value.items() if key != "se"})
            if isinstance(se, dict) and "clusters" in se:
                values.append(f"C({se['clusters']})")
    if "covariates" in keys:
        values += [entry.value for entry in keys["covariates"].entries().values()]
    if "parameters" in keys:
        entries = [entry.value for entry in keys["parameters"].entries().values()]
        values += [x.get("average") for x in entries if isinstance(x, dict) and "equals" in x]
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


def _is_stored_design(source: Any) -> bool:
    """Say whether this is a run's own copy of a design, which has been read and coded already."""
    if not isinstance(source, Path) or source.parent.name != "designs":
        return False
    return bool(re.fullmatch(r"[0-9a-f]{16}\.parquet", source.name))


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
        if _is_stored_design(first_table.source):
            data = DesignTable.load(first_table.source.parents[1], first_table.source.stem)
            names = tuple(data.columns)
        else:
            data, names = _read(first_table, " ; ".join([*texts, *factors]))
        for label, table in tables.items():
            designs[label] = Design(data, resampling[label], names, json.dumps(table.node.value))
    return designs


def _header(rows: Rows, factors: Collection[str]) -> dict[str, str]:
    """Return the file's name for each of our columns that it has."""
    names = {name.lower(): name for name in rows.sheet.names if name not in factors}
    if "g" in names:
        names.setdefault("groups", names["g"])
    is_tidy = "scenario" not in names and any(name in rows.sheet.names for name in factors)
    for wanted in _REQUIRED:
        if wanted not in names and not (wanted == "scenario" and is_tidy):
            instead = f" In place of scenario, it may have {abridged(factors)}." if factors else ""
            raise GhlsimError(
                f"it has no column '{wanted}'. It needs {', '.join(_REQUIRED)}, but has "
                f"{abridged(rows.sheet.names, 10)}.{instead}"
            )
    return {key: names[key] for key in (*_REQUIRED, *_OPTIONAL) if key in names}


def _factor_columns(scenarios: Sequence[ScenarioInfo]) -> dict[str, list[Level]]:
    """List each scenario's level under the column that a tidy table has for each factor."""
    names = dict.fromkeys(name for info in scenarios for name in info.varied)
    columns: dict[str, list[Level]] = {}
    if any(info.variant for info in scenarios):
        columns["variant"] = [info.variant for info in scenarios]
    for name in names:
        column = f"own_{name}" if name in (*_REQUIRED, *_OPTIONAL, *columns) else name
        columns[column] = [info.varied.get(name, "") for info in scenarios]
    return columns


def _same_level(level: Level) -> str:
    """Write a level so that 0.10 and 0.1 agree."""
    try:
        return f"{float(level):.7g}"
    except ValueError:
        return str(level)


def _scenarios_by_factors(rows: Rows, scenarios: Sequence[ScenarioInfo]) -> list[str]:
    """Find the scenario of each row of a tidy table. One that has none is named by its levels."""
    ours = _factor_columns(scenarios)
    given = [name for name in ours if name in rows.sheet.names]
    labels: dict[tuple[str, ...], str] = {}
    for k, info in enumerate(scenarios):
        other = labels.setdefault(tuple(_same_level(ours[name][k]) for name in given), info.label)
        if other != info.label:
            lacking = abridged(name for name in ours if name not in given)
            raise GhlsimError(
                f"its columns do not tell {other} from {info.label}. Add a column for {lacking}."
            )
    found = []
    for levels in zip(*(_cells(rows, name) for name in given), strict=True):
        named = [f"{name}={level}" for name, level in zip(given, levels, strict=True) if level]
        found.append(labels.get(tuple(map(_same_level, levels)), ",".join(named)))
    return found


def _require(rows: Rows, name: str, holds: Any, rule: str) -> None:
    if not holds.all():
        raise GhlsimError(f"row {rows.numbers[~holds][0]}: {name} must be {rule}. Fix it.")


def _numbers(rows: Rows, name: str) -> Floats:
    variable = rows.types.read(name, rows.positions)
    _require(rows, name, variable.missing | ~np.isnan(variable.values), "a plain number")
    return variable.values


def _counts(rows: Rows, name: str) -> list[int]:
    values = _numbers(rows, name)
    is_count = (values >= 1) & (values <= 1e9) & (values % 1 == 0)
    _require(rows, name, is_count, "a whole number from 1 to 1e9")
    return [int(value) for value in values]


def _cells(rows: Rows, name: str) -> list[str]:
    """Read a column just as it is written, since a scenario may well be called null, or 1.10."""
    cells = rows.sheet.column(name)
    labels = []
    for k, text in enumerate(cells.texts.to_pylist()):
        number = np.nan if cells.numbers is None else cells.numbers[k]
        if np.isnan(number):
            labels.append(on_one_line(text or ""))
        else:
            labels.append(cells.labels.get(number, f"{number:.15g}"))
    return labels


def _labels(rows: Rows, name: str) -> list[str]:
    labels = _cells(rows, name)
    _require(rows, name, np.array(labels) != "", "filled in")
    return labels


def _records(
    rows: Rows, groups: Sequence[int], alpha: float, scenarios: Sequence[ScenarioInfo]
) -> list[dict[str, Any]]:
    header = _header(rows, factors=_factor_columns(scenarios))
    rows.use(name for key, name in header.items() if key not in ("scenario", "test"))
    size = len(rows.positions)
    if size > limits.PUBLISHED_ROWS:
        raise GhlsimError(f"a published table may have up to {limits.PUBLISHED_ROWS:,} rows.")
    if "groups" not in header and len(groups) != 1:
        raise GhlsimError("the setting has several numbers of groups. Add a column named groups.")
    rates = _numbers(rows, header["rate"])
    is_rate = np.isnan(rates) | ((rates >= 0) & (rates <= 1))
    _require(rows, "rate", is_rate, "from 0 to 1, as in 0.052 for 5.2%")
    levels = _numbers(rows, header["alpha"]) if "alpha" in header else np.full(size, alpha)
    _require(rows, "alpha", (levels > 0) & (levels < 1), "between 0 and 1")
    if "scenario" in header:
        labels = _labels(rows, header["scenario"])
    else:
        labels = _scenarios_by_factors(rows, scenarios)
    columns: dict[str, list[Any]] = {
        "row": rows.numbers.tolist(),
        "scenario": labels,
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
    node: Node,
    file: SettingFile,
    groups: Sequence[int],
    alpha: float,
    scenarios: Sequence[ScenarioInfo],
) -> dict[str, Any] | None:
    """Read a table as plain data. `groups` and `alpha` are for one without those columns."""
    table = TableFile.parse(node, file, also_in=[CONF])
    if _is_shipped_table(table) and not is_shipped(file):  # an edited copy is another study
        return None
    names = " ".join(_REQUIRED + _OPTIONAL)
    factors = " ".join(_factor_columns(scenarios))
    with table.rows(wanted=f"{names} {names.title()} {names.upper()} {factors}") as rows:
        records = _records(rows, groups, alpha, scenarios)
        _refuse_repeated_cells(records)
    return {"file": table.name, "decimals": _decimals(records), "rows": records}
