"""Whether a study has only grown from a stored run, and so may carry on in that run's folder."""

from pathlib import Path
from typing import Any

from ghlsim.study.model.settings import Study
from ghlsim.study.run.format1 import Format1Run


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
