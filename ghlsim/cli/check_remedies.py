"""`ghlsim check`: the command that fits a remedy."""

import re
import shlex
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

from ghlsim.glm.user.source import in_formula
from ghlsim.gof.remedies.remedy import Tried


def _for_shell(text: str) -> str:
    """Prefer double quotes, which leave a formula's own quotes legible, and work on Windows."""
    if shlex.quote(text) == text or re.search(r'["$`\\!]', text):
        return shlex.quote(text)
    return f'"{text}"'


def _in_runs(numbers: Iterable[int]) -> str:
    runs = []
    for _, group in groupby(enumerate(sorted(numbers)), key=lambda pair: pair[1] - pair[0]):
        run = [number for _, number in group]
        runs.append(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]))
    return ",".join(runs)


def _flags(name: str, value: Any) -> Iterator[str]:
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        yield f"--{flag}" if value else f"--no-{flag}"
        return
    if isinstance(value, tuple):
        value = _in_runs(value)
    for item in value if isinstance(value, list) else [value]:
        joint = "=" if str(item).startswith("-") else " "
        yield f"--{flag}{joint}{_for_shell(str(item))}"


def command_for(typed: dict[str, Any], tried: Tried) -> str:
    """Write the user's command again, with a remedy's changes. `typed` has its arguments."""
    draft = tried.draft
    options = typed | {"formula": draft.formula, "json": None, "plot": None}
    if draft.formula is not None:
        options |= {"observed": None, "predicted": None, "held_out": None}
    if tried.choice("family") is not None:
        options |= {"family": tried.family_name, "alpha": None, "dispersion": None}
    link = draft.family.link_name
    if draft.formula is not None:
        options["link"] = None if link == draft.family.default_link else link
    for kind in ("exposure", "clusters"):
        if tried.choice(kind) is not None:
            options[kind] = in_formula(tried.choice(kind))
    if tried.choice("zeros") is not None or draft.zero_part_follows:
        options |= {"zeros": draft.estimation.zeros, "zero_formula": None}
    if draft.zero_terms:
        terms = [typed.get("zero_formula"), *(parts[0] for parts in draft.zero_terms)]
        options["zero_formula"] = " + ".join(filter(None, terms))
    if tried.rows:
        options["skip_rows"] = (*typed.get("skip_rows", ()), *tried.rows)

    positional = [options.pop("file"), options.pop("formula")]
    words = ["ghlsim", "check", *(_for_shell(str(x)) for x in positional if x is not None)]
    for name, value in options.items():
        if value is not None:
            words += _flags(name, value)
    return " ".join(words)
