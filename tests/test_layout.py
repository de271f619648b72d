"""The package is laid out as docs/architecture.md says."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest

import ghlsim

PACKAGE = Path(ghlsim.__file__).parent
# The package's own __init__ and __main__ are its doors, and lead everywhere.
MODULES = [
    path for path in PACKAGE.rglob("*.py") if not (path.parent == PACKAGE and path.stem[0] == "_")
]


def file_of(name):
    path = PACKAGE.parent.joinpath(*name.split("."))
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


def imported_files(path):
    """Anywhere in the module, so inside functions and for type checkers too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            names = [name if file_of(name).exists() else node.module for name in names]
        else:
            continue
        yield from (file_of(name) for name in names if name.startswith("ghlsim."))


def folder_of(path, depth):
    """A module at the top of the package counts as a folder of its own."""
    parts = path.relative_to(PACKAGE).parts
    return "/".join(parts[:-1][:depth]) or parts[0]


def imports_between_folders(depth):
    graph = {}
    for path in MODULES:
        own = folder_of(path, depth)
        imported = {folder_of(other, depth) for other in imported_files(path)}
        graph.setdefault(own, set()).update(imported - {own})
    return graph


@pytest.mark.parametrize("depth", [1, 2])
def test_no_folders_import_each_other_even_by_way_of_others(depth):
    graph = imports_between_folders(depth)
    assert "kernels" in graph["glm"]
    graphlib.TopologicalSorter(graph).prepare()  # it raises at a cycle, and names it


def test_each_folder_keeps_to_its_job():
    graph = imports_between_folders(depth=1)
    assert not graph["storage"] & {"kernels", "glm", "gof", "study"}
    assert not (graph["glm"] | graph["gof"]) & {"data", "study", "storage", "report"}
    graph = imports_between_folders(depth=2)
    assert not graph["study/spec"] & {"study/run", "study/summaries"}
    assert not (graph["report"] | graph["report/tables"] | graph["report/figures"]) & {
        "study/run",
        "study/generate",
    }


def test_no_two_classes_share_a_name():
    classes = Counter(
        name
        for path in MODULES
        for name in re.findall(r"^class (\w+)", path.read_text(encoding="utf-8"), re.MULTILINE)
    )
    assert [name for name, count in classes.items() if count > 1] == []


def test_the_page_has_every_folder():
    page = (Path(__file__).parent.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    folders = {folder_of(path, depth=2) for path in MODULES if path.parent != PACKAGE}
    assert [folder for folder in sorted(folders) if f"`{folder}/`" not in page] == []


def test_a_tests_module_has_only_its_statistic_and_its_law():
    assert imports_between_folders(depth=2)["gof/methods"].isdisjoint(
        {"gof/calibration", "gof/cautions", "gof/explain"}
    )
    for path in (PACKAGE / "gof" / "methods").glob("*.py"):
        code = path.read_text(encoding="utf-8")
        assert "matplotlib" not in code and "estimation.zeros" not in code
        assert "clusters" not in code or path.stem == "dependence"
