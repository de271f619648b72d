"""Whether a study has only grown from a stored run, and finding its results in one of format 1.

Releases 0.1.0 and 0.2.0 wrote format 1. A chunk there has all of a cell's tests, in order and
without their names. Its folder is named by a digest of the whole cell. That digest is made again
here, from today's data and the tests in the old manifest, so a match shows that the data are the
same. None of the folder's code is run.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ghlsim.errors import GhlsimError
from ghlsim.storage.chunks import ChunkStore, StoredChunk
from ghlsim.study.model.cell import Cell, stored_name
from ghlsim.study.model.identities import (
    COMPUTATION_VERSION,
    computation,
    digest,
    identity_of_scenario,
    identity_of_test,
    kind_of_test,
)
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.settings import Study
from ghlsim.study.plugins.fingerprints import code_of
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.study.plugins.user_tests import UserTest
from ghlsim.study.spec.chosen_tests import built_in_test

_CORRECTED_CALLS = re.compile("(link|terms|zeros|combined|rojek)_test|diagnose|gof_tests|bootstrap")


class _OldTest(NamedTuple):
    identity: dict[str, Any]  # as it stood in the digest
    uses_groups: bool
    candidates: int
    design: str | None  # today's digest of the test, if its stored results still hold
    is_users: bool = False


class _OldCell(NamedTuple):
    design: str
    tests: dict[str, _OldTest]
    groups: list[int]

    @property
    def key(self) -> str:
        return digest([self.design, computation()])

    @property
    def results(self) -> Iterator[str | None]:
        """Yield today's name for each row of its chunks, or None for one that no longer holds."""
        for test in self.tests.values():
            numbers_of_groups = self.groups if test.uses_groups else [None]
            for groups in numbers_of_groups:
                name = None if test.design is None else stored_name(test.design, groups)
                yield from [name] * test.candidates


def _has_same_code(stored: dict[str, Any], function: UserFunction) -> bool:
    """Format 1 kept only a file and those beside it, so any other module counts as a change."""
    old = {name: code_of(text) for name, text in stored["sources"]}
    new = {name: code_of(source.text) for name, source in function.sources.items()}
    return not stored["installed"] and stored["name"] == function.name and old == new


def _old_options(entry: dict[str, Any], name: str, base: str) -> dict[str, Any]:
    all_options = entry["definition"].get("test_options") or {}
    options = all_options.get(name) or {}
    if name not in entry["variants"]:
        options = options or all_options.get(base) or {}
    return {key: value for key, value in options.items() if key not in ("test", "label")}


def _old_users_test(cell: Cell, entry: dict[str, Any], name: str, rounds: int) -> _OldTest:
    reference = entry["own_tests"][name]
    stored = entry["code"][reference]
    options = json.dumps(_old_options(entry, name, reference), sort_keys=True)
    identity = stored if options == "{}" else stored | {"options": options}

    text = " ".join(text for _, text in stored["sources"])
    may_be_corrected = rounds < 2 and "ghlsim" in text
    design = None
    today = cell.tests.get(name)
    if isinstance(today, UserTest) and not (may_be_corrected and _CORRECTED_CALLS.search(text)):
        is_as_it_was = today == UserTest(today.function, options)
        if is_as_it_was and _has_same_code(stored, today.function):
            design = cell.test_designs[name]
    return _OldTest(identity, uses_groups=True, candidates=1, design=design, is_users=True)


def _old_built_in(cell: Cell, entry: dict[str, Any], name: str, rounds: int) -> _OldTest:
    base = entry["variants"].get(name, name)
    options = _old_options(entry, name, base)
    if base == "osius_rojek" and rounds < 2:
        options["centre"] = "textbook"  # the only one that there was
    test = built_in_test(base, Node(options))
    identity = identity_of_test(test, cell.scenario.fit)
    design: str | None = digest([kind_of_test(test), identity])
    for mark, since_round in (("rescaled", 1), ("corrections", 2)):
        if rounds < since_round and mark in identity:
            del identity[mark]
            design = None
    return _OldTest(identity, bool(test.fewest_groups), len(test.candidates), design)


def _old_data(cell: Cell, entry: dict[str, Any]) -> dict[str, Any]:
    scenario = cell.scenario
    identity = identity_of_scenario(scenario)
    stored = entry["code"].get(str(scenario.definition.get("generator")))
    if scenario.generator is None or stored is None:
        return identity
    if not _has_same_code(stored, scenario.generator):
        return identity
    marks = {key: identity[key] for key in identity if key not in scenario.definition}
    return scenario.definition | {"code": stored["sources"]} | marks


class Format1Run:
    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self.run_folder = folder
        self._manifest = manifest
        self._store = ChunkStore(folder)
        self._keys = self._store.keys()

    def _old_cell(self, cell: Cell, entry: dict[str, Any], names: list[str]) -> _OldCell:
        rounds = int(self._manifest.get("corrected", 0))
        tests = {}
        for name in names:
            make = _old_users_test if name in entry["own_tests"] else _old_built_in
            tests[name] = make(cell, entry, name, rounds)
        identities = [(name, test.identity) for name, test in tests.items()]
        scenario = cell.scenario
        parts = [scenario.label, scenario.n, _old_data(cell, entry), entry["groups"], identities]
        return _OldCell(digest([*parts, cell.seed]), tests, entry["groups"])

    def _as_stored(self, cell: Cell, entry: dict[str, Any]) -> _OldCell | None:
        """Make the cell as an old setting had it. Its scenario may have had its own tests."""
        labels = [scenario["label"] for scenario in entry["scenarios"]]
        if cell.info.label not in labels or cell.scenario.n not in entry["n"]:
            return None
        still_there = [name for name in cell.tests if name in entry["tests"]]
        if set(still_there) == set(entry["tests"]):
            guesses = [entry["tests"], still_there]
        else:
            guesses = [still_there, entry["tests"]]
        try:
            cells = [self._old_cell(cell, entry, names) for names in guesses]
        except (GhlsimError, KeyError):  # the manifest has been edited
            return None
        return next((old for old in cells if old.key in self._keys), cells[0])

    def chunks_of(self, cell: Cell) -> list[StoredChunk]:
        """List the chunks that have the cell's data, with today's names for their results."""
        found = []
        for entry in self._manifest["settings"]:
            old = self._as_stored(cell, entry)
            if old is not None and old.key in self._keys:
                results = list(old.results)
                found += [replace(chunk, results=results) for chunk in self._store.chunks(old.key)]
        return found

    def is_part_of(self, study: Study) -> bool:
        """Say whether the study has all of this run's data and tests, with none corrected since."""
        cells = {(x.setting, x.info.label, x.scenario.n): x for x in study.cells}
        designs = []
        for entry in self._manifest["settings"]:
            for n in entry["n"]:
                for scenario in entry["scenarios"]:
                    cell = cells.get((entry["name"], scenario["label"], n))
                    old = None if cell is None else self._as_stored(cell, entry)
                    if cell is None or old is None:
                        continue
                    if not _has_all_tests(cell, old):
                        return False
                    designs.append(old.design)
        whole = digest([COMPUTATION_VERSION, study.seed, designs, study.cases_design])
        return bool(whole == self._manifest["design"])


def _has_all_tests(cell: Cell, old: _OldCell) -> bool:
    for name, test in old.tests.items():
        is_mended = test.is_users and isinstance(cell.tests.get(name), UserTest)
        if not is_mended and (name not in cell.tests or cell.test_designs[name] != test.design):
            return False
    return set(old.groups) <= set(cell.groups)


def has_grown_from(study: Study, folder: Path, manifest: dict[str, Any]) -> bool:
    """Say whether the study has all the stored run's data and tests. Its own may be mended."""
    if manifest["format_version"] == 1:
        return not study.contents["goals"] and Format1Run(folder, manifest).is_part_of(study)
    stored = manifest["contents"]
    if stored["cases"] not in (None, study.contents["cases"]):
        return False
    if stored.get("goals", {}) != study.contents["goals"]:
        return False
    for place, old in stored["cells"].items():
        new = study.contents["cells"].get(place)
        if new is None or new["data"] != old["data"]:
            return False
        if not set(old["groups"]) <= set(new["groups"]):
            return False
        if not old["tests"].items() <= new["tests"].items():
            return False
        if not old["own_tests"].keys() <= new["own_tests"].keys():
            return False
    return True


def mended_tests(study: Study, manifest: dict[str, Any]) -> list[str]:
    """Name the user's tests that have changed since a run from which the study has grown."""
    if manifest["format_version"] == 1:  # it has no fingerprints, and is kept in any case
        return []
    names = []
    for place, old in manifest["contents"]["cells"].items():
        new = study.contents["cells"].get(place, old)
        names += [x for x, design in old["own_tests"].items() if new["own_tests"].get(x) != design]
    return list(dict.fromkeys(names))
