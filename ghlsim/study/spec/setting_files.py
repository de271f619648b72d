"""Finding and reading setting files."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ghlsim.errors import GhlsimError, unknown
from ghlsim.study.model.nodes import Node
from ghlsim.study.spec.yaml_files import as_plain_data, read_yaml

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries conf inside the package; a checkout has it alongside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
REPORT_KEYS = ("published", "labels", "figure", "table")  # they change no result
_SUFFIXES = (".yaml", ".yml")


@dataclass(frozen=True)
class SettingFile:
    name: str
    definition: dict[str, Any]
    source: str  # how errors name it
    folders: tuple[Path, ...]  # where the files that it names may be
    # The DataFrames and functions that it was given in Python, by their names in the definition.
    objects: dict[str, Any] = field(default_factory=dict)


def settings_in(folder: Path) -> dict[str, Path]:
    """Find the settings in a folder, and return each one's file by its name."""
    return {
        path.stem: path
        for path in sorted(folder.iterdir())
        if path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")
    }


def available(config_dir: Path | None = None) -> dict[str, Path]:
    """Find the settings that can be named. The user's hide shipped ones of the same name."""
    shipped = settings_in(CONF / "setting")
    if config_dir is None:
        return shipped
    folder = config_dir / "setting"
    if not folder.is_dir():
        raise GhlsimError(f"there is no folder {folder}. Put your setting files in it.")
    return shipped | settings_in(folder)


def is_shipped(file: SettingFile) -> bool:
    """Say whether a setting is as ghlsim ships it, however it is shown and compared."""
    path = available().get(file.name)
    if path is None:
        return False
    ignored = dict.fromkeys(REPORT_KEYS)
    return read_yaml(path) | ignored == file.definition | ignored


def _merged(base: Any, own: Any) -> Any:
    """Merge as Hydra does: mappings key by key, and anything else whole."""
    if isinstance(base, dict) and isinstance(own, dict):
        return base | {key: _merged(base.get(key), value) for key, value in own.items()}
    return own


def _with_parents(
    file: SettingFile, config_dir: Path | None, children: tuple[Path, ...]
) -> SettingFile:
    """Resolve `defaults`. `children` ends with the file's own path, if it has one."""
    own = dict(file.definition)
    if "defaults" not in own:
        return file
    node = Node(own.pop("defaults"), file.source, "defaults")

    # A nearer setting hides a farther one. But a file may extend the one whose name it has taken.
    beside = settings_in(children[-1].parent if children else Path.cwd())
    known = {}
    for place in (available(), available(config_dir), beside):
        known.update({name: path for name, path in place.items() if path.resolve() not in children})

    names = [] if node.value == [] else list(node.distinct(_parent_name))
    if "_self_" not in names:
        names.append("_self_")
    definition: dict[str, Any] = {}
    folders = file.folders
    for name in names:
        if name == "_self_":
            definition = _merged(definition, own)
        elif name in known:
            parent = _from_path(known[name], config_dir, children)
            definition = _merged(definition, parent.definition)
            folders += parent.folders
        elif name in beside:
            raise node.error(f"'{name}' inherits from itself. Remove one of the defaults.")
        else:
            raise node.error(unknown("setting", name, known))
    return replace(file, definition=definition, folders=folders)


def _parent_name(node: Node) -> str:
    if not isinstance(node.value, str):
        raise node.error("expected the names of settings, as in [power_link, _self_].")
    return re.sub(r"^/?setting/|\.ya?ml$", "", node.value)


def _from_path(path: Path, config_dir: Path | None, children: tuple[Path, ...] = ()) -> SettingFile:
    folder = path.resolve().parent
    file = SettingFile(path.stem, read_yaml(path), str(path), (folder, folder.parent, Path.cwd()))
    return _with_parents(file, config_dir, (*children, path.resolve()))


def find_setting(setting: object, config_dir: Path | None = None) -> SettingFile:
    """Read a setting that is given by name, by path or as a mapping."""
    if isinstance(setting, Mapping):
        folders = (Path.cwd(),) if config_dir is None else (config_dir, Path.cwd())
        objects: dict[str, Any] = {}
        definition = as_plain_data(Node(setting, "the setting"), objects)
        file = SettingFile("study", definition, "the setting", folders, objects)
        return _with_parents(file, config_dir, ())
    known = available(config_dir)
    if setting is None or setting == "":
        raise GhlsimError(f"no setting was given. Add +setting=NAME, from: {', '.join(known)}.")
    if isinstance(setting, str) and setting in known:
        return _from_path(known[setting], config_dir)
    path = Path(str(setting)).expanduser()
    if path.suffix.lower() in _SUFFIXES:
        if path.is_file():
            return _from_path(path, config_dir)
        if str(path.with_suffix("")) in known:
            return _from_path(known[path.stem], config_dir)
        raise GhlsimError(f"there is no setting file {path}.")
    raise GhlsimError(unknown("setting", str(setting), known))
