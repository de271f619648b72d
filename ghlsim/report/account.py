"""A short account of a setting's design, from which a paper's methods section can start."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from ghlsim.errors import abridged, listed, plural
from ghlsim.report.tables.result_tables import span
from ghlsim.report.tables.views import SettingView
from ghlsim.storage.factor_columns import level_text
from ghlsim.storage.manifest import levels_of

_KEYS_OF_DATA = ("parameters", "covariates", "correlations", "mean", "response", "generator")


def _in_a_line(value: Any) -> str:
    """Write a key's value in the words of its setting, without YAML's punctuation."""
    if isinstance(value, list):
        return f"[{', '.join(map(_in_a_line, value))}]"
    if not isinstance(value, dict):
        return str(value).rpartition(">:")[2]  # a function from Python goes by its name
    entries = ", ".join(f"{key} = {_in_a_line(x)}" for key, x in value.items() if key != "dist")
    if "dist" not in value:
        return entries
    return f"{value['dist']}({entries})".removesuffix("()")


def _changes_of_levels(keys: dict[str, Any], wanted: tuple[str, ...]) -> Iterator[str]:
    """Say what each named scenario, and each named level, changes among these keys."""
    named = list((keys.get("scenarios") or {}).items())
    for factor, levels in (keys.get("vary") or {}).items():
        if isinstance(levels, dict):
            named += [(f"{factor} = {level}", own) for level, own in levels.items()]
    for name, own in named:
        changes = [f"{key}: {_in_a_line(own[key])}" for key in wanted if key in (own or {})]
        if changes:
            yield f"With {name}, {'; '.join(changes)}."
        yield from _changes_of_levels(own or {}, wanted)


def _aims(view: SettingView) -> str:
    entry = view.entry
    aims = []
    if entry["tests"]:
        kinds = ["size"] * bool(view.null_labels) + ["power"] * (not view.is_null)
        aims.append(f"the {listed(kinds)} of {plural(len(entry['tests']), 'test')} of fit")
    if entry["estimates"]:
        names = [view.named(x["estimand"]) for x in entry["estimates"].values()]
        aims.append(f"the bias and coverage of estimates of {listed(list(dict.fromkeys(names)))}")
    text = f"{view.title.rstrip('.')}. We estimated {listed(aims)} by simulation."
    if entry["solve"]:
        goal = entry["solve"]
        text += f" We sought the {goal['for']} that gives a power of {goal['power']:g}."
    return text


def _data(view: SettingView) -> str:
    entry = view.entry
    keys = entry["definition"]
    levels: dict[str, dict[str, None]] = {}
    for scenario in entry["scenarios"]:
        for name, level in scenario["varied"].items():
            levels.setdefault(view.named(name), {})[view.named(level_text(level))] = None
    factors = [f"{name} ({abridged(own, most=12)})" for name, own in levels.items()]
    scenarios = plural(len(view.labels), "scenario")
    sentences = [f"The study had {scenarios}, with n = {abridged(entry['n'], most=12)}."]
    if factors:
        sentences.append(f"It varied {listed(factors)}.")
    if keys.get("skip"):
        sentences.append(
            f"Cells were left out where any of these held: {_in_a_line(keys['skip'])}."
        )
    if entry["designs"]:
        sentences.append("Some covariates came from a data file.")
    sentences += [
        f"{key.capitalize()}: {_in_a_line(keys[key])}." for key in _KEYS_OF_DATA if key in keys
    ]
    if keys.get("fixed_covariates"):
        sentences.append("The covariates were drawn once, and held fixed.")
    return " ".join([*sentences, *_changes_of_levels(keys, _KEYS_OF_DATA)])


def _fits(view: SettingView) -> str:
    keys = view.entry["definition"]
    sentences = ["Our fits were by maximum likelihood."]
    if "fit" in keys:
        sentences.append(f"The tested model had {_in_a_line(keys['fit'])}.")
    sentences += [
        f"The fit {view.named(name)} had {_in_a_line(x)}."
        for name, x in (keys.get("fits") or {}).items()
    ]
    for name, estimand in (keys.get("estimates") or {}).items():
        sentences.append(f"The estimand {view.named(name)} had {_in_a_line(estimand)}.")
    if keys.get("validate"):
        sentences.append(
            f"Its predictions were tested on new rows ({_in_a_line(keys['validate'])})."
        )
    return " ".join(
        [*sentences, *_changes_of_levels(keys, ("fit", "fits", "estimates", "validate"))]
    )


def _tests(view: SettingView) -> str:
    entry = view.entry
    if not entry["tests"]:
        return "No test of fit was run."
    levels = listed([f"{alpha:g}" for alpha in levels_of(view.run.manifest)])
    labels = listed([view.label(test) for test in entry["tests"]])
    sentences = [f"We applied {labels} to the same data, at α = {levels}."]
    if any(test and test.fewest_groups for test in map(view.built_in, entry["tests"])):
        sentences.append(f"Grouped tests had {abridged(entry['groups'], most=12)} groups.")
    for test, options in (entry["definition"].get("test_options") or {}).items():
        if test in entry["tests"] and options:
            sentences.append(f"{view.label(test)} had {_in_a_line(options)}.")
    if any(view.nulls.values()):
        sentences.append(
            "Size-adjusted power used critical values from the matching correct model."
        )
    return " ".join(sentences)


def _replicates(view: SettingView) -> str:
    if len(view.rates):
        counts = view.rates["replicates"] + view.rates["omitted"]
        text = f"Each cell had {span(counts)} replicates"
    else:
        text = f"Each cell had {view.run.manifest['config']['replicates']:,} replicates or more"
        if view.entry["solve"]:
            text = "The search chose the number of replicates"
        elif view.run.manifest["config"]["target_mcse"] is None:
            text = text.removesuffix(" or more")
    text += f", from the seed {view.run.manifest['seed']}."
    if view.rates["mcse"].notna().any():
        text += f" A rate's Monte Carlo standard error was at most {view.rates['mcse'].max():.3f}."
    omitted = view.part(view.run.omitted)
    if len(omitted):
        most = omitted.groupby(["scenario", "n", "groups", "test"])["replicates"].sum().max()
        return f"{text} Up to {most:,} of a cell's replicates gave no result, and were left out."
    return f"{text} Every replicate gave a result."


def _references(view: SettingView) -> str:
    entry = view.entry
    used = {"always", *(test.name for test in map(view.built_in, entry["tests"]) if test)}
    used |= {key for key in ("bootstrap", "estimates") if entry[key]}
    if view.has_many_factors:
        used.add("overview")
    references = yaml.safe_load(Path(__file__).with_name("references.yaml").read_text("utf-8"))
    return " ".join(x["text"] for x in references if used.intersection(x["of"]))


def account_of(view: SettingView) -> dict[str, str]:
    """Return its paragraphs by their headings."""
    versions = view.run.manifest["versions"]
    names = ("ghlsim", "python", "numpy", "scipy", "statsmodels")
    software = listed([f"{name.replace('python', 'Python')} {versions[name]}" for name in names])
    return {
        "Aims": _aims(view),
        "Data": _data(view),
        "Fits": _fits(view),
        "Tests": _tests(view),
        "Replicates": _replicates(view),
        "Software": f"We used {software}.",
        "References": _references(view),
    }
