"""Finding and reading setting files."""

import json
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Any, ClassVar

import yaml

from ghlsim.errors import GhlsimError, brief, unknown
from ghlsim.study.model import limits
from ghlsim.study.model.nodes import Node
from ghlsim.study.plugins.callables import name_of
from ghlsim.support.text import GUESSED_ENCODING, decode

# The only unquoted values that are not text.
_TYPED_VALUES = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]{1,30}",
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}
_PLACES_OF_FUNCTIONS = re.compile(
    r"\b(generator(\.function)?|tests(\.[^.]+)?|test_options\.[^.]+\.test"
    r"|fits\.[^.]+(\.function)?)$"
)
_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries conf inside the package; a checkout has it alongside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
REPORT_KEYS = ("published", "labels", "figure", "table")  # they change no result
_SUFFIXES = (".yaml", ".yml")


class _Loader(yaml.SafeLoader):
    """YAML without its traps: keys are text and unique, `010` is ten, and `no` is a word."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise yaml.MarkedYAMLError(
                    problem="a key must be text", problem_mark=key.start_mark
                )
            if key.value in seen:
                problem = f"the key '{key.value}' is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(key.value)
        self.flatten_mapping(node)
        return {key.value.strip(): self.construct_object(item, deep) for key, item in node.value}


for _tag, _pattern in _TYPED_VALUES.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))


def _reference_to(function: Callable[..., Any], objects: dict[str, Any]) -> str:
    """Make up a reference of the usual form, which ends in the function's name."""
    for reference, known in objects.items():
        if known is function:
            return reference
    reference = f"<Python {len(objects) + 1}>:{name_of(function)}"
    objects[reference] = function
    return reference


def as_plain_data(node: Node, objects: dict[str, Any] | None = None) -> Any:
    """Copy a value as what JSON can hold, whether it came from YAML or is a user's own object.

    A DataFrame or a function goes into `objects`, and leaves its name there in the copy.
    """
    budget = limits.FILE_VALUES

    def convert(part: Node, depth: int) -> Any:
        nonlocal budget
        budget -= 1
        if budget < 0 or depth > 20:
            raise node.error(f"it nests too deeply, or has over {limits.FILE_VALUES:,} values.")
        if objects is not None and callable(part.value):
            if not _PLACES_OF_FUNCTIONS.search(part.key):
                raise part.error("a function belongs in tests or in fits, or is the generator.")
            return _reference_to(part.value, objects)
        if objects is not None and hasattr(part.value, "columns"):
            if not re.search(r"\b(design|published)(\.file)?$", part.key):
                raise part.error("a DataFrame belongs in design: {file: frame, rows: fixed}.")
            name = f"DataFrame {len(objects) + 1}"
            objects[name] = part.value
            return name
        value = part.value.tolist() if hasattr(part.value, "tolist") else part.value
        if isinstance(value, Mapping):
            return {str(k): convert(part.child(str(k), v), depth + 1) for k, v in value.items()}
        if isinstance(value, str | int | float | None):
            return value
        if isinstance(value, Sequence) and not isinstance(value, bytes):
            return [convert(Node(item, part.source, part.key), depth + 1) for item in value]
        if isinstance(value, PurePath):
            return str(value)
        raise part.error(f"expected a number, text, list or mapping, not {brief(value)}.")

    return convert(node, 0)


def _explain(error: yaml.YAMLError, text: str) -> str:
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        return f"it is not valid YAML: {str(error).splitlines()[0]}."
    line = text.split("\n")[mark.line]
    hint = ""
    if "\t" in line:
        hint = " Use spaces, not tabs."
    elif re.search(r"\w\[|: .*: ", line):
        hint = " Put quotes around a value that has a colon or brackets, such as 'x[0]'."
    return f"line {mark.line + 1}: {getattr(error, 'problem', '')}.{hint}"


def read_yaml(path: Path) -> dict[str, Any]:
    place = Node(None, str(path))
    if path.stat().st_size > limits.FILE_BYTES:
        raise place.error(f"a setting file may have up to {limits.FILE_BYTES:,} bytes.")
    with place.blamed():
        text, encoding = decode(path.read_bytes())
    if encoding == GUESSED_ENCODING:
        logging.getLogger("ghlsim").warning(f"{path} is not UTF-8, and was read as {encoding}.")
    text = re.sub(r"[ \t]+$", "", text.replace("\u00a0", " "), flags=re.MULTILINE)
    try:
        content = yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise place.error(_explain(error, text)) from None
    except (RecursionError, ValueError):
        raise place.error("it is not valid YAML.") from None
    if not isinstance(content, dict):
        raise place.error("expected 'key: value' lines. `ghlsim list` shows settings to copy.")
    return as_plain_data(Node(content, str(path)))


@dataclass(frozen=True)
class SettingFile:
    name: str
    definition: dict[str, Any]
    source: str  # how errors name it
    folders: tuple[Path, ...]  # where the files that it names may be
    # The DataFrames and functions that it was given in Python, by their names in the definition.
    objects: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)  # as if they were on the command line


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
    found = shipped | settings_in(folder)
    for inner in sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_dir()):
        if not any(part.startswith((".", "__")) for part in inner.parts):
            own = settings_in(folder / inner)
            found |= {f"{inner.as_posix()}/{name}": path for name, path in own.items()}
    return found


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
    folders: tuple[Path, ...] = (folder, folder.parent, Path.cwd())
    if config_dir is not None and folder.parent.is_relative_to(config_dir.resolve() / "setting"):
        folders += (config_dir / "setting", config_dir)  # it is in a folder of settings
    file = SettingFile(path.stem, read_yaml(path), str(path), folders)
    file = _with_parents(file, config_dir, (*children, path.resolve()))
    return file if children else _with_options(file)


def _with_options(file: SettingFile) -> SettingFile:
    """Take out the keys that say how to run a setting, and where its files are."""
    definition = dict(file.definition)
    options = Node(definition.pop("options", {}), file.source, "options").entries()
    folders = list(file.folders)
    if "folders" in definition:
        listed = Node(definition.pop("folders"), file.source, "folders").items()
        folders = [file.folders[0] / Path(item.text()).expanduser() for item in listed] + folders
    values = {key: node.value for key, node in options.items()}
    return replace(file, definition=definition, folders=tuple(folders), options=values)


def find_setting(setting: object, config_dir: Path | None = None) -> SettingFile:
    """Read a setting that is given by name, by path or as a mapping."""
    if isinstance(setting, Mapping):
        folders = (Path.cwd(),) if config_dir is None else (config_dir, Path.cwd())
        objects: dict[str, Any] = {}
        definition = as_plain_data(Node(setting, "the setting"), objects)
        file = SettingFile("study", definition, "the setting", folders, objects)
        return _with_options(_with_parents(file, config_dir, ()))
    known = available(config_dir)
    if setting is None or setting == "":
        raise GhlsimError(f"no setting was given. Add +setting=NAME, from: {', '.join(known)}.")
    if isinstance(setting, str) and setting in known:
        return _from_path(known[setting], config_dir)
    path = Path(str(setting)).expanduser()
    if path.suffix.lower() in _SUFFIXES:
        if path.is_file():
            return _from_path(path, config_dir)
        if path.with_suffix("").as_posix() in known:
            return _from_path(known[path.with_suffix("").as_posix()], config_dir)
        raise GhlsimError(f"there is no setting file {path}.")
    raise GhlsimError(unknown("setting", str(setting), known))


class _Dumper(yaml.SafeDumper):
    """It quotes whatever `read_yaml` would not take as text, and repeats what it could alias."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(f"(?:{_TYPED_VALUES['float']})$"), None
)


def as_yaml(content: Any, in_ascii: bool = False) -> str:
    plain = json.loads(json.dumps(content))  # tuples become lists
    return yaml.dump(
        plain, None, _Dumper, sort_keys=False, default_flow_style=None, allow_unicode=not in_ascii
    )
