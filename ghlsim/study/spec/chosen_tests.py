"""A setting's `tests` and `test_options`."""

import inspect
import json
import re
from collections.abc import Collection
from dataclasses import dataclass, fields, replace

from ghlsim.errors import unknown
from ghlsim.gof.definition import BatchTest, GofTest
from ghlsim.gof.methods import TESTS, find_test
from ghlsim.gof.options import MAX_DRAWS
from ghlsim.study.model.expressions import constant, whole
from ghlsim.study.model.nested_bootstrap import Bootstrapped, sharing_draws
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import FindFunction
from ghlsim.study.plugins.user_code import is_reference
from ghlsim.study.plugins.user_tests import UserTest

Configured = dict[str, tuple[GofTest, int]]  # by name: the test, and its bootstrap's draws
_LONGEST_LABEL = 60


@dataclass(frozen=True)
class NamedTest:
    name: str  # in the stored tables
    test: BatchTest
    base: str  # a built-in test's name, or the reference to a user's
    label: str | None = None  # in reports, if the setting gives one
    is_variant: bool = False

    @property
    def shown(self) -> str:
        return self.label or (find_test(self.name).label if self.name == self.base else self.name)


def _built_in(name: str, entry: Node, own_keys: Collection[str] = ()) -> tuple[GofTest, int]:
    kind = find_test(name)
    is_word = {field.name: isinstance(field.default, str) for field in fields(kind)}
    given = entry.fields([*is_word, "bootstrap", *own_keys])
    draws = whole(given["bootstrap"], {}, 0, MAX_DRAWS) if "bootstrap" in given else 0
    values = {
        k: x.value if is_word[k] else constant(x, {}) for k, x in given.items() if k in is_word
    }
    with entry.blamed():
        return kind(**values), draws


def parse_case_options(node: Node | None) -> Configured:
    """An application's built-in tests that are given options."""
    entries = {} if node is None else node.fields(TESTS)
    return {name: _built_in(name, entry) for name, entry in entries.items()}


def _users_test(reference: Node, entry: Node, find: FindFunction) -> UserTest:
    """Its options are keyword arguments."""
    function = find(reference)
    options = {k: x.value for k, x in entry.entries().items() if k not in ("test", "label")}
    try:
        signature = inspect.signature(function.load())
        signature.bind("the replicate", **options)
    except ValueError:  # a compiled function may have no signature
        pass
    except TypeError as error:
        raise (entry if entry.key else reference).error(
            f"{function.name}{signature} cannot be called with a replicate and its options in "
            f"test_options: {error}."
        ) from None
    return UserTest(function, json.dumps(options, sort_keys=True))


def _function_name(reference: str) -> str:
    return re.split(r"[:.]", reference)[-1]


def _named(name: str, base: Node, entry: Node, find: FindFunction) -> NamedTest:
    label = entry.entries().get("label")
    text = None if label is None else " ".join(label.text().split())
    if label is not None and not 0 < len(text or "") <= _LONGEST_LABEL:
        raise label.error(f"a label needs 1 to {_LONGEST_LABEL} characters.")
    if is_reference(base.text()):
        return NamedTest(name, _users_test(base, entry, find), base.text(), text)
    plain, draws = _built_in(base.choice("test", TESTS), entry, ["test", "label"])
    return NamedTest(name, Bootstrapped(plain, draws) if draws else plain, base.text(), text)


def parse_test_options(
    node: Node | None, references: Collection[str], find: FindFunction
) -> dict[str, NamedTest]:
    """By what a list of tests calls each. `references` are the users' tests in any such list."""
    listed, found = {_function_name(text): text for text in references}, {}
    for key, entry in ({} if node is None else node.entries()).items():
        base = entry.entries().get("test")
        if base is not None and base.value != key:
            if key in TESTS or not re.fullmatch(r"[\w-]{1,60}", key):
                raise entry.error(
                    "a variant needs a name of its own, of letters, digits and _, such as ghl_boot."
                )
            found[key] = replace(_named(key, base, entry, find), is_variant=True)
        elif key in TESTS or key in listed or is_reference(key):
            text = key if key in TESTS else listed.get(key, key)
            if text in found:
                raise entry.error(f"{text} has options twice. Keep one entry.")
            found[text] = _named(
                _function_name(text), Node(text, entry.source, entry.key), entry, find
            )
        else:
            raise entry.error(
                f"{unknown('test', key, [*TESTS, *listed])} A variant says what it is a variant "
                "of, as in {test: ghl}."
            )
    return found


def parse_tests(
    node: Node, with_options: dict[str, NamedTest], find: FindFunction
) -> dict[str, NamedTest]:
    tests: dict[str, NamedTest] = {}
    for item in node.items():
        if isinstance(item.value, dict):
            raise item.error(
                "name your own test as file.py:function, with no space after ':'. Options go under "
                "test_options."
            )
        if not is_reference(text := item.text()):
            item.choice("test", [*TESTS, *(key for key in with_options if not is_reference(key))])
        named = with_options.get(text) or _named(_function_name(text), item, Node({}), find)
        if named.name in tests:
            raise item.error(f"the test '{named.name}' is listed twice. Remove or rename one.")
        tests[named.name] = named
    return tests


def merge_tests(node: Node, known: dict[str, NamedTest], tests: dict[str, NamedTest]) -> None:
    """Add one scenario's tests to those of its setting, which readers must tell apart."""
    for name, named in tests.items():
        if known.setdefault(name, named).test != named.test:
            raise node.error(f"two tests have the name '{name}'. Rename yours.")
        if any(other.shown == named.shown for key, other in known.items() if key != name):
            raise node.error(
                f"two tests have the label '{named.shown}'. Change one in test_options."
            )


def for_a_cell(tests: dict[str, NamedTest]) -> dict[str, BatchTest]:
    return sharing_draws({name: named.test for name, named in tests.items()})


def check_groups(node: Node, groups: tuple[int, ...], n: int, tests: dict[str, BatchTest]) -> None:
    for name, test in tests.items():
        if test.fewest_groups > 1 and max(groups) > n:
            raise node.error(f"{max(groups)} groups need more than n = {n} rows.")
        if min(groups) < test.fewest_groups:
            raise node.error(f"{name} needs {test.fewest_groups} groups or more.")
