"""A setting's `tests` and `test_options`."""

from dataclasses import fields

from ghlsim.gof.definition import BatchTest, GofTest
from ghlsim.gof.options import MAX_DRAWS
from ghlsim.gof.tests import TESTS, find_test
from ghlsim.study.plugins.user_code import is_reference
from ghlsim.study.plugins.user_tests import UserTest
from ghlsim.study.run.nested_bootstrap import Bootstrapped, sharing_draws
from ghlsim.study.spec.expressions import constant, whole
from ghlsim.study.spec.nodes import Node
from ghlsim.study.spec.scenario import FindFunction

Configured = dict[str, tuple[GofTest, int]]  # by name: the test, and its bootstrap's draws


def parse_test_options(node: Node | None) -> Configured:
    """The built-in tests that are given options."""
    tests = {}
    for name, entry in ({} if node is None else node.fields(TESTS)).items():
        kind = find_test(name)
        is_word = {field.name: isinstance(field.default, str) for field in fields(kind)}
        given = entry.fields([*is_word, "bootstrap"])
        draws = whole(given.pop("bootstrap"), {}, 0, MAX_DRAWS) if "bootstrap" in given else 0
        values = {key: n.value if is_word[key] else constant(n, {}) for key, n in given.items()}
        with entry.blamed():
            tests[name] = kind(**values), draws
    return tests


def parse_tests(node: Node, with_options: Configured, find: FindFunction) -> dict[str, BatchTest]:
    tests: dict[str, BatchTest] = {}
    for item in node.items():
        if isinstance(item.value, dict):
            raise item.error("name your own test as file.py:function, with no space after ':'.")
        test: BatchTest
        if is_reference(item.text()):
            test = UserTest(find(item))
            name = test.function.name
        else:
            name = item.choice("test", TESTS)
            plain, draws = with_options.get(name) or (find_test(name)(), 0)
            test = Bootstrapped(plain, draws) if draws else plain
        if name in tests:
            raise item.error(f"the test '{name}' is listed twice. Remove or rename one.")
        tests[name] = test
    return sharing_draws(tests)


def check_groups(node: Node, groups: tuple[int, ...], n: int, tests: dict[str, BatchTest]) -> None:
    for name, test in tests.items():
        if test.fewest_groups > 1 and max(groups) > n:
            raise node.error(f"{max(groups)} groups need more than n = {n} rows.")
        if min(groups) < test.fewest_groups:
            raise node.error(f"{name} needs {test.fewest_groups} groups or more.")
