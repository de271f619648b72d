"""Settings that test models of real data, such as the alcohol study."""

from ghlsim.data.model_spec import ModelSpec
from ghlsim.glm.families import PARAMETERS, standard_family_name
from ghlsim.glm.families.links import LINKS
from ghlsim.gof.methods import TESTS
from ghlsim.gof.options import MAX_GROUPS
from ghlsim.study.model.expressions import constant, whole_numbers
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.settings import Application, Case
from ghlsim.study.spec.chosen_tests import parse_case_options
from ghlsim.study.spec.grid import description_of
from ghlsim.study.spec.setting_files import SettingFile
from ghlsim.text import on_one_line

_KEYS = ("description", "source", "where", "tests", "groups", "cases")
_CASE_KEYS = ("description", "formula", "family", "link", *PARAMETERS, "test_options")


def _parse_case(label: str, node: Node, where: str | None) -> Case:
    keys = node.fields(_CASE_KEYS, ["formula", "family"])
    with keys["family"].blamed():
        standard_family_name(keys["family"].value)
    model = ModelSpec(
        formula=keys["formula"].text(),
        family=keys["family"].text(),
        link=keys["link"].choice("link", LINKS) if "link" in keys else None,
        parameters={key: constant(keys[key], {}) for key in PARAMETERS if key in keys},
        where=where,
    )
    return Case(label, model, parse_case_options(keys.get("test_options")))


def parse_application(
    file: SettingFile, defaults: dict[str, Node], overrides: dict[str, Node]
) -> Application:
    keys = Node(file.definition, file.source).fields(_KEYS, ["cases"])
    options = defaults | keys | overrides
    where = keys["where"].text() if "where" in keys else None
    cases = keys["cases"].entries()
    if not cases:
        raise keys["cases"].error("name at least one case.")
    return Application(
        name=file.name,
        description=description_of(keys),
        source=on_one_line(keys["source"].text()) if "source" in keys else "",
        tests=options["tests"].distinct(lambda item: item.choice("test", TESTS)),
        groups=whole_numbers(options["groups"], 2, MAX_GROUPS),
        cases=tuple(_parse_case(label, node, where) for label, node in cases.items()),
        definition=file.definition,
    )
