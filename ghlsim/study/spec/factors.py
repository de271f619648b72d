"""The factors under `vary`, whose levels are numbers, words or named bundles of keys."""

import logging
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ghlsim.data.formula.vocabulary import CONSTANTS
from ghlsim.study.model import limits
from ghlsim.study.model.expressions import constant, new_name, words_in
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import Level
from ghlsim.study.spec.scenario_keys import DATA_KEYS, ESTIMATE_KEYS

OWN_OPTIONS = ("n", "tests")  # the options of a run that a scenario may carry too
SCENARIO_KEYS = (
    "description",
    "vary",
    "null_hypothesis",
    "null_scenario",
    *DATA_KEYS,
    *ESTIMATE_KEYS,
    *OWN_OPTIONS,
)
_FLAGS = {"true": True, "false": False}
_LONGEST_LEVEL = 60
# The options of built-in tests that are numbers, and so can only mean a factor of that name.
_NUMERIC_OPTIONS = ("bootstrap", "timeout", "trim", "n_resamples", "percentile", "bandwidth")


@dataclass(frozen=True)
class Combination:
    """One level of each factor, and the keys that the scenario then has."""

    keys: dict[str, Node]
    own: tuple[dict[str, Node], ...]  # those that its named scenario and its bundles give
    varied: dict[str, Level] = field(default_factory=dict)
    acting: frozenset[str] = frozenset()  # the factors that have changed its keys


def _is_partial(key: str, node: Node) -> bool:
    """Say whether a fit or a response lacks what it needs, and so only changes some entries."""
    if not isinstance(node.value, dict):
        return False
    if key == "fit":
        return "family" not in node.value or not node.value.keys() & {"terms", "predictions"}
    return key == "response" and "dist" not in node.value


def _adds_entries(key: str, node: Node, added_to: Collection[str]) -> bool:
    return key in added_to or _is_partial(key, node)


def merged(
    base: dict[str, Node], own: dict[str, Node], added_to: Collection[str]
) -> dict[str, Node]:
    """Apply some keys. They replace whole keys, but add their entries to those of `added_to`."""
    keys = base | own
    for key, node in own.items():
        if key in base and _adds_entries(key, node, added_to):
            entries = base[key].entries() | node.entries()
            keys[key] = replace(node, value={name: x.value for name, x in entries.items()})
    return keys


def _level(node: Node) -> Level:
    if isinstance(node.value, bool):
        return str(node.value).lower()
    if isinstance(node.value, str) and node.value.isidentifier() and node.value != "pi":
        return node.value
    if isinstance(node.value, dict):
        raise node.error("give named levels without a list, as in law: {poisson: {...}, ...}.")
    return constant(node, {})


def _levels(node: Node) -> dict[Level, dict[str, Node] | None]:
    """Read a factor's levels, each with its keys if it is a bundle."""
    if not isinstance(node.value, dict):
        return dict.fromkeys(node.distinct(_level))
    levels: dict[Level, dict[str, Node] | None] = {}
    for name, entry in node.entries().items():
        if not 0 < len(name) <= _LONGEST_LEVEL or {",", "="} & set(name):
            raise entry.error(f"a level's name needs 1 to {_LONGEST_LEVEL} characters, not , or =.")
        levels[name] = {} if entry.value is None else entry.fields(SCENARIO_KEYS)
    if not levels:
        raise node.error("name at least one level, or remove this factor.")
    return levels


def _overridden(earlier: dict[str, Node], later: dict[str, Node]) -> Iterator[tuple[Node, Node]]:
    """Find what a bundle replaces, of that which another factor's level has set."""
    for key in (*DATA_KEYS, *ESTIMATE_KEYS, *OWN_OPTIONS):
        if key not in earlier or key not in later:
            continue
        pairs = [(earlier[key], later[key])]
        if _adds_entries(key, later[key], ("parameters", "covariates")):
            first = earlier[key].entries()
            pairs = [(first[x], node) for x, node in later[key].entries().items() if x in first]
        yield from ((old, new) for old, new in pairs if old.value != new.value)


def _crossed(
    partial: Combination, factors: list[tuple[str, Node]], clashes: dict[str, str]
) -> Iterator[Combination]:
    if not factors:
        yield partial
        return
    name, node = factors[0]
    new_name(name, node, taken=["n", "groups", *partial.varied])
    for level, bundle in _levels(node).items():
        chosen = replace(partial, varied=partial.varied | {name: level})
        inner = []
        if bundle is not None:
            for earlier in partial.own:
                clashes.update((new.key, old.key) for old, new in _overridden(earlier, bundle))
            keys = merged(partial.keys, bundle, added_to=("parameters", "covariates"))
            chosen = Combination(
                keys, (*partial.own, bundle), chosen.varied, partial.acting | {name}
            )
            inner = list(bundle["vary"].entries().items()) if "vary" in bundle else []
        yield from _crossed(chosen, inner + factors[1:], clashes)


def _with_words(value: Any, words: Mapping[str, str]) -> Any:
    """Put a factor's word wherever its name is the whole of a value."""
    if isinstance(value, dict):
        return {key: _with_words(item, words) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_words(item, words) for item in value]
    if isinstance(value, str) and value in words:
        return _FLAGS.get(words[value], words[value])
    return value


def _in_order_of_use(node: Node) -> Node:
    """Move each entry that a bundle has added ahead of the first that uses it."""
    entries = {name: entry.value for name, entry in node.entries().items()}
    ordered: dict[str, Any] = {}
    begun = set(CONSTANTS)

    def place(name: str) -> None:
        begun.add(name)
        value = entries[name]
        if isinstance(value, dict):
            value = [item for key, item in value.items() if key not in ("dist", "average")]
        used = words_in(value)
        for other in entries:
            if other in used and other not in begun:
                place(other)
        ordered[name] = entries[name]

    for name in entries:
        if name not in ordered:
            place(name)
    return replace(node, value=ordered)


def _finished(combination: Combination) -> Combination:
    keys = dict(combination.keys)
    acting = set(combination.acting)
    if len(combination.own) > 1:
        keys |= {
            key: _in_order_of_use(keys[key]) for key in keys.keys() & {"parameters", "covariates"}
        }
    for name, level in combination.varied.items():
        if not isinstance(level, str):
            continue
        for key in keys.keys() & {*DATA_KEYS, *ESTIMATE_KEYS, "tests"}:
            value = _with_words(keys[key].value, {name: level})
            if value != keys[key].value:
                keys[key] = replace(keys[key], value=value)
                acting.add(name)
    return replace(combination, keys=keys, acting=frozenset(acting))


def combinations(setting: dict[str, Node], own: dict[str, Node]) -> list[Combination]:
    """Cross the factors of a scenario with these `own` keys. With nothing varied, there is one."""
    keys = merged(setting, own, added_to=("parameters",))
    node = keys.get("vary", Node({}))
    clashes: dict[str, str] = {}
    found = []
    for combination in _crossed(Combination(keys, (own,)), list(node.entries().items()), clashes):
        found.append(combination)
        if len(found) > limits.CELLS:
            raise node.error(f"a study may have up to {limits.CELLS:,} cells. Vary fewer values.")
    for later, earlier in list(clashes.items())[:3]:
        logging.getLogger("ghlsim").warning(
            f"{later} replaces {earlier} where their levels meet. To use both, have each set its "
            "own parameter or covariate."
        )
    return [_finished(combination) for combination in found]


def with_option_levels(
    options: dict[str, Any], varied: Mapping[str, Level], of_data: Collection[str]
) -> tuple[dict[str, Any], set[str]]:
    """Put a factor's level wherever `test_options` has its name. Return those factors too.

    A number that the data use may share its name with an option's word, as `size` does.
    """
    filled = {}
    used = set()
    for test, own in options.items():
        filled[test] = dict(own) if isinstance(own, dict) else own
        for key, name in own.items() if isinstance(own, dict) else ():
            if not isinstance(name, str) or name not in varied or key in ("test", "label"):
                continue
            level = varied[name]
            if isinstance(level, str):
                filled[test][key] = _FLAGS.get(level, level)
            elif name not in of_data or key in (name, *_NUMERIC_OPTIONS):
                filled[test][key] = int(level) if level.is_integer() else level
            else:
                continue
            used.add(name)
    return filled, used
