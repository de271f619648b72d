"""A run's `source/` folder: all that computing the study again needs, on any machine."""

import ast
import csv
import io
import json
import keyword
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path, PurePosixPath
from typing import Any

from ghlsim.storage.chunks import ChunkStore
from ghlsim.study.model.settings import Setting, Study
from ghlsim.study.plugins.as_source import NoSourceError, module_of
from ghlsim.study.plugins.importer import file_of_module, is_in_a_library
from ghlsim.study.plugins.observing import ABSENT, BESIDE, Inputs, in_words
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.study.spec.setting_files import as_yaml
from ghlsim.study.summaries.doubts import inputs_of
from ghlsim.support.text import file_name

SOURCE = "source"
_LARGEST_FILE = 10_000_000  # bytes
_LARGEST_TOTAL = 50_000_000


_packages_by_module = cache(metadata.packages_distributions)  # it takes a second


def _packages_with(module: str) -> list[str]:
    """Name the installed packages that provide a module, which mostly have its name."""
    with suppress(metadata.PackageNotFoundError, ValueError):
        return [metadata.distribution(module).name]
    return _packages_by_module().get(module, [])


def setting_path(setting_name: str) -> str:
    return f"{SOURCE}/{file_name(setting_name)}.yaml"


def _replaced(value: Any, references: dict[str, str], designs: dict[str, Any]) -> Any:
    """Name each function and each design by its copy, wherever a setting has it."""
    if isinstance(value, list):
        return [_replaced(item, references, designs) for item in value]
    if isinstance(value, str):
        return references.get(value.strip(), value)
    if not isinstance(value, dict):
        return value
    replaced = {}
    for key, item in value.items():
        copy = designs.get(json.dumps(item)) if key == "design" else None
        replaced[references.get(key, key)] = copy or _replaced(item, references, designs)
    return replaced


def _declared_files(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        for key, item in value.items():
            if key == "depends_on":
                yield from map(str, item if isinstance(item, list) else [item])
            else:
                yield from _declared_files(item)


def _imports_in(text: str) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):  # a module that is never imported may be broken
        for part in ast.walk(ast.parse(text)):
            if isinstance(part, ast.Import):
                yield from (alias.name for alias in part.names)
            elif isinstance(part, ast.ImportFrom) and not part.level:
                yield str(part.module)


def _published_table(rows: list[dict[str, Any]]) -> bytes:
    text = io.StringIO()
    columns = ["scenario", "n", "groups", "alpha", "test", "rate", "replicates"]
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()


@dataclass
class SourceFolder:
    """It gathers the files, by their paths in the run's folder, and says what it cannot keep."""

    files: dict[str, bytes] = field(default_factory=dict)
    not_kept: list[str] = field(default_factory=list)
    _modules: set[str] = field(default_factory=set)  # that the user's code imports

    def _add(self, path: PurePosixPath, content: bytes) -> bool:
        return self.files.setdefault(f"{SOURCE}/{path}", content) == content

    def _copy(self, original: Path, root: PurePosixPath, relative: str, user: str) -> None:
        """Copy a file or a folder that a function needs, unless it is large or may be private."""
        name = PurePosixPath(Path(relative).as_posix())
        if Path(relative).anchor or any(part.startswith((".", "~")) for part in name.parts):
            self.not_kept.append(
                f"{name.name}, which {user} reads, is hidden or outside the project"
            )
            return
        if original.is_dir():
            for inner in sorted(original.iterdir()):
                if not inner.name.startswith((".", "__pycache__")):
                    self._copy(inner, root, f"{name}/{inner.name}", user)
            return
        size = original.stat().st_size if original.is_file() else None
        if size is None:
            self.not_kept.append(f"{name}, which {user} reads, is not on this machine")
        elif size > _LARGEST_FILE or size + sum(map(len, self.files.values())) > _LARGEST_TOTAL:
            self.not_kept.append(f"{name}, which {user} reads, is too large")
        elif original.suffix != ".py" or f"{SOURCE}/{root / name}" not in self.files:
            if self._add(root / name, original.read_bytes()):
                return
            self.not_kept.append(f"{name}, which {user} reads, has the name of another file")

    def _add_inputs(self, function: UserFunction, home: PurePosixPath, inputs: Inputs) -> None:
        for name, content in sorted(inputs.items()):
            kind, _, subject = name.partition(" ")
            if kind == "module":
                self._modules.add(subject)
            elif content == ABSENT or (kind == "file" and is_in_a_library(subject)):
                continue
            elif kind != "file":
                self.not_kept.append(f"{in_words(name)}, which {function.name} uses")
            elif subject.startswith(BESIDE) and function.home is not None:
                relative = subject.removeprefix(BESIDE)
                self._copy(function.home / relative, home, relative, function.name)
            else:
                self._copy(Path(subject), PurePosixPath(), subject, function.name)

    def _add_modules(self, modules: dict[str, str]) -> PurePosixPath:
        """Put a function's files at the top, or in a folder if others have their names."""
        root = PurePosixPath()
        count = 1
        while any(
            self.files.get(f"{SOURCE}/{root / x}", text.encode()) != text.encode()
            for x, text in modules.items()
        ):
            count += 1
            root = PurePosixPath(f"functions-{count}")
        for path, text in modules.items():
            self._add(root / path, text.encode())
            self._modules.update(_imports_in(text))
        return root

    def _add_function(self, function: UserFunction, given: Any, inputs: Inputs) -> str | None:
        """Return the reference to the function's copy, or None if it has none."""
        paths = {}
        for module, source in function.sources.items():
            is_package = Path(source.path).stem == "__init__"
            paths[module] = module.replace(".", "/") + ("/__init__.py" if is_package else ".py")
        modules = {paths[name]: source.text for name, source in function.sources.items()}
        path = paths.get(function.module)
        if given is not None:
            is_a_name = function.name.isidentifier() and not keyword.iskeyword(function.name)
            try:
                text = module_of(given, function.name if is_a_name else "_function")
            except NoSourceError as error:
                self.not_kept.append(
                    f"the source of {function.name}, as {error}; put it in a file, and name it as "
                    f"FILE.py:{function.name}"
                )
            else:
                path = f"function_{function.name}.py"
                modules[path] = (
                    text if is_a_name else f"{text}\nglobals()[{function.name!r}] = _function\n"
                )
        elif path is None:
            self._modules.add(function.module)  # it is installed
        root = self._add_modules(modules)
        self._add_inputs(function, (root / (path or "-")).parent, inputs)
        return None if path is None else f"{root / path}:{function.name}"

    def _add_setting(
        self, study: Study, setting: Setting, store: ChunkStore, references: dict[str, str]
    ) -> dict[str, Any]:
        """Keep what a setting names, and return its definition with the names of the copies."""
        (written,) = [member for member in study.recipe.members if member.name == setting.name]
        inputs = inputs_of(setting, store)
        own = {}
        for reference, function in setting.code.items():
            given = study.recipe.objects.get(reference)
            own[reference] = (
                self._add_function(function, given, inputs.get(function, {})) or reference
            )
        references |= own

        homes = [function.home for function in setting.code.values() if function.home is not None]
        for name in dict.fromkeys(_declared_files(written.definition)):
            places = [x / Path(name).expanduser() for x in [*written.folders, *homes]]
            original = next((path for path in places if path.exists()), None)
            if original is not None:
                self._copy(original, PurePosixPath(), name, user="a function")
            elif file_of_module(name):
                self._modules.add(name)

        designs = {}
        for design in filter(None, (cell.scenario.design for cell in setting.cells)):
            rows = "resample" if design.resample else "fixed"
            designs[design.written] = {
                "file": f"designs/{design.table.digest}.parquet",
                "rows": rows,
            }
        definition = _replaced(written.definition, own, designs)
        is_ours = (
            str(definition.get("published")).startswith("published/")
            and setting.name in study.shipped
        )
        if setting.published is not None and not is_ours:
            definition["published"] = f"{file_name(setting.name)}_published.csv"
            self._add(
                PurePosixPath(definition["published"]), _published_table(setting.published["rows"])
            )
        return dict(definition)

    def _requirements(self, versions: dict[str, str]) -> bytes:
        pinned = {name: x for name, x in versions.items() if name not in ("python", "ghlsim")}
        modules = {name.partition(".")[0] for name in self._modules} - {
            "ghlsim",
            *pinned,
            *sys.stdlib_module_names,
        }
        for module in sorted(modules):
            pinned |= {package: metadata.version(package) for package in _packages_with(module)}
        lines = [f"# With Python {platform.python_version()} and ghlsim {versions['ghlsim']}."]
        lines += [f"{name}=={version}" for name, version in pinned.items()]
        return ("\n".join(lines) + "\n").encode()

    @classmethod
    def of(cls, study: Study, store: ChunkStore, versions: dict[str, str]) -> "SourceFolder":
        folder = cls()
        recipe = study.recipe
        references: dict[str, str] = {}
        definitions = {member.name: member.definition for member in recipe.members}
        for setting in study.settings:
            definitions[setting.name] = folder._add_setting(study, setting, store, references)
        whole = recipe.as_one_file(list(definitions.values()), recipe.options)
        for key in whole.keys() & {"tests", "options"}:  # a collection's, and the command line's
            whole[key] = _replaced(whole[key], references, designs={})
        folder.files[setting_path(recipe.name)] = as_yaml(whole).encode()
        folder.files[f"{SOURCE}/requirements.txt"] = folder._requirements(versions)
        if study.data is not None:
            folder.not_kept.append(f"the data file {study.data.name}; give it to rerun as --data")
        folder.not_kept = list(dict.fromkeys(folder.not_kept))
        return folder
