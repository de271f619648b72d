"""What the paper reports, and which of a run's settings it reports on."""

from functools import cache
from pathlib import Path
from typing import Any

import yaml

from ghlsim.storage.manifest import levels_of


@cache
def record() -> dict[str, Any]:
    return dict(yaml.safe_load(Path(__file__).with_name("published.yaml").read_bytes()))


def paper_settings(manifest: dict[str, Any]) -> list[dict[str, Any]]:
    """List the manifest's entries for settings of the paper that are unedited, and at its α."""
    if levels_of(manifest) != [record()["alpha"]]:
        return []
    shipped = [entry for entry in manifest["settings"] if entry["shipped"]]
    return [entry for entry in shipped if entry["name"] in record()["findings"]]
