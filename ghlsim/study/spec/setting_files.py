"""Finding and reading setting files."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Any, ClassVar

import yaml

from ghlsim.errors import GhlsimError, brief, unknown
from ghlsim.study.model import limits
from ghlsim.study.model.nodes import Node
from ghlsim.text import GUESSED_ENCODING, decode

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries conf inside the package; a checkout has it alongside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_SUFFIXES = (".yaml", ".yml")


@dataclass(frozen=True)
class SettingFile:
    name: str
    definition: dict[str, Any]
    source: str  # how errors name it
    folders: tuple[Path, ...]  # where the files that it names may be
    frames: dict[str, Any] = field(default_factory=dict)  # by their names in the definition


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


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]{1,30}",
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))


def plain(node: Node, frames: dict[str, Any] | None = None) -> Any:
    """A copy made of what JSON can hold, from YAML or from a user's own objects.

    A DataFrame goes into `frames`, and leaves its name there in the copy.
    """
    budget = limits.FILE_VALUES

    def convert(part: Node, depth: int) -> Any:
        nonlocal budget
        budget -= 1
        if budget < 0 or depth > 20:
            raise node.error(f"it nests too deeply, or has over {limits.FILE_VALUES:,} values.")
        if frames is not None and hasattr(part.value, "columns"):
            if not re.search(r"\b(design|published)(\.file)?$", part.key):
                raise part.error("a DataFrame belongs in design: {file: frame, rows: fixed}.")
            name = f"DataFrame {len(frames) + 1}"
            frames[name] = part.value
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
        if callable(value):
            raise part.error("put the function in a file, and name it as 'file.py:function'.")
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
    return plain(Node(content, str(path)))


def settings_in(folder: Path) -> dict[str, Path]:
    """Each setting's file by name."""
    return {
        path.stem: path
        for path in sorted(folder.iterdir())
        if path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")
    }


def available(config_dir: Path | None = None) -> dict[str, Path]:
    """The user's settings hide shipped ones of the same name."""
    shipped = settings_in(CONF / "setting")
    if config_dir is None:
        return shipped
    if not (folder := config_dir / "setting").is_dir():
        raise GhlsimError(f"there is no folder {folder}. Put your setting files in it.")
    return shipped | settings_in(folder)


def is_shipped(file: SettingFile) -> bool:
    """Whether it is as ghlsim ships it, whatever table it is compared with."""
    path, ignored = available().get(file.name), {"published": None}
    return path is not None and read_yaml(path) | ignored == file.definition | ignored


def _merged(base: Any, own: Any) -> Any:
    """As Hydra merges: mappings key by key, and anything else whole."""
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
    beside = settings_in(children[-1].parent if children else Path.cwd())
    places = [beside, available(config_dir), available()]
    # A file may extend the shipped setting whose name it has taken.
    known = {
        k: x for place in places[::-1] for k, x in place.items() if x.resolve() not in children
    }
    names = () if node.value == [] else node.distinct(_parent_name)
    definition, folders = dict[str, Any](), file.folders
    for name in dict.fromkeys([*names, "_self_"]):
        if name == "_self_":
            definition = _merged(definition, own)
            continue
        if name not in known:
            circle = f"'{name}' inherits from itself. Remove one of the defaults."
            raise node.error(circle if name in beside else unknown("setting", name, known))
        parent = _from_path(known[name], config_dir, children)
        definition, folders = _merged(definition, parent.definition), folders + parent.folders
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
    """A setting given by name, by path or as a mapping."""
    if isinstance(setting, Mapping):
        folders = (Path.cwd(),) if config_dir is None else (config_dir, Path.cwd())
        frames: dict[str, Any] = {}
        definition = plain(Node(setting, "the setting"), frames)
        file = SettingFile("study", definition, "the setting", folders, frames)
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
