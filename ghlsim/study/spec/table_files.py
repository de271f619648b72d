"""A table that a setting names, read as `check` reads files."""

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from ghlsim.advice import Option, spell_out
from ghlsim.data.arrow_tables import frame_sheet
from ghlsim.data.dates import DATE_ORDERS
from ghlsim.data.rows import Reading, Rows
from ghlsim.data.sheet import ReadOptions
from ghlsim.data.sources import read_sheet
from ghlsim.errors import GhlsimError
from ghlsim.study.model.expressions import whole
from ghlsim.study.model.nodes import Node, SettingError
from ghlsim.study.spec.setting_files import SettingFile

READING_KEYS = tuple(field.name for field in fields(ReadOptions))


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
