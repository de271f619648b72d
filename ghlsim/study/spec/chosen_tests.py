"""A setting's `tests` and `test_options`."""

import inspect
import json
import re
from collections.abc import Collection
from dataclasses import fields, replace

from ghlsim.errors import unknown
from ghlsim.gof.definition import BatchTest, GofTest
from ghlsim.gof.methods import TESTS, find_test
from ghlsim.gof.options import MAX_DRAWS
from ghlsim.study.model.expressions import constant, whole
from ghlsim.study.model.nested_bootstrap import Bootstrapped, sharing_draws
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.settings import NamedTest
from ghlsim.study.plugins.user_code import is_reference
from ghlsim.study.plugins.user_tests import UserTest
from ghlsim.study.spec.scenario_keys import FindFunction
from ghlsim.text import on_one_line

_LONGEST_LABEL = 60


def _built_in(name: str, entry: Node, other_keys: Collection[str] = ()) -> tuple[GofTest, int]:
    """Build a test from its options, and return it with the draws of its bootstrap."""
    test_class = find_test(name)
    defaults = {option.name: option.default for option in fields(test_class)}
    given = entry.fields([*defaults, "bootstrap", *other_keys])
    draws = whole(given["bootstrap"], {}, 0, MAX_DRAWS) if "bootstrap" in given else 0
    options = {}
    for key, node in given.items():
        if key in defaults:
            is_a_word = isinstance(defaults[key], str)
            options[key] = node.value if is_a_word else constant(node, {})
    with entry.blamed():
        return test_class(**options), draws


def parse_case_options(node: Node | None) -> dict[str, tuple[GofTest, int]]:
    """Build those of an application's tests that are given options."""
    if node is None:
        return {}
    return {name: _built_in(name, entry) for name, entry in node.fields(TESTS).items()}


def _users_test(reference: Node, entry: Node, find: FindFunction) -> UserTest:
    """Find a user's function, and check that it takes its options as keyword arguments."""
    function = find(reference)
    options = {k: x.value for k, x in entry.entries().items() if k not in ("test", "label")}
    try:
        signature = inspect.signature(function.load())
        signature.bind("the replicate", **options)
    except ValueError:  # a compiled function may have no signature
        pass
    except TypeError as error:
        place = entry if entry.key else reference
        raise place.error(
            f"{function.name}{signature} cannot be called with a replicate and its options in "
            f"test_options: {error}."
        ) from None
    return UserTest(function, json.dumps(options, sort_keys=True))


def _function_name(reference: str) -> str:
    return re.split(r"[:.]", reference)[-1]


def _label_of(entry: Node) -> str | None:
    node = entry.entries().get("label")
    if node is None:
        return None
    label = on_one_line(node.text())
    if not 0 < len(label) <= _LONGEST_LABEL:
        raise node.error(f"a label needs 1 to {_LONGEST_LABEL} characters.")
    return label


def _named_test(name: str, base: Node, entry: Node, find: FindFunction) -> NamedTest:
    """Build the test that `base` names, with the options in `entry`."""
    label = _label_of(entry)
    if is_reference(base.text()):
        return NamedTest(name, _users_test(base, entry, find), base.text(), label)
    test, draws = _built_in(base.choice("test", TESTS), entry, other_keys=["test", "label"])
    if draws:
        return NamedTest(name, Bootstrapped(test, draws), base.text(), label)
    return NamedTest(name, test, base.text(), label)


def _variant(name: str, base: Node, entry: Node, find: FindFunction) -> NamedTest:
    if name in TESTS or not re.fullmatch(r"[\w-]{1,60}", name):
        raise entry.error(
            "a variant needs a name of its own, of letters, digits and _, such as ghl_boot."
        )
    return replace(_named_test(name, base, entry, find), is_variant=True)


def parse_test_options(
    node: Node | None, references: Collection[str], find: FindFunction
) -> dict[str, NamedTest]:
    """Build the tests under `test_options`, by what a list of tests calls each.

    `references` are the users' tests in any such list. Their options may go by the function's name.
    """
    if node is None:
        return {}
    by_function_name = {_function_name(reference): reference for reference in references}
    tests = {}
    for key, entry in node.entries().items():
        base = entry.entries().get("test")
        if base is not None and base.value != key:
            tests[key] = _variant(key, base, entry, find)
            continue
        if key in TESTS or is_reference(key):
            listed_as = key
        elif key in by_function_name:
            listed_as = by_function_name[key]
        else:
            raise entry.error(
                f"{unknown('test', key, [*TESTS, *by_function_name])} A variant says what it is a "
                "variant of, as in {test: ghl}."
            )
        if listed_as in tests:
            raise entry.error(f"{listed_as} has options twice. Keep one entry.")
        base = replace(entry, value=listed_as)
        tests[listed_as] = _named_test(_function_name(listed_as), base, entry, find)
    return tests


def parse_tests(
    node: Node, with_options: dict[str, NamedTest], find: FindFunction
) -> dict[str, NamedTest]:
    """Read a list of tests, and return them by their names in the stored tables."""
    plain_names = [*TESTS, *(key for key in with_options if not is_reference(key))]
    tests: dict[str, NamedTest] = {}
    for item in node.items():
        if isinstance(item.value, dict):
            raise item.error(
                "name your own test as file.py:function, with no space after ':'. Options go under "
                "test_options."
            )
        text = item.text()
        if not is_reference(text):
            item.choice("test", plain_names)
        if text in with_options:
            named = with_options[text]
        else:
            named = _named_test(_function_name(text), base=item, entry=Node({}), find=find)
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
