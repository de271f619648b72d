"""Naming a shard's folder, and saying what the shards beside a run have given it.

Gathering is reuse: a chunk is taken only if its data, its tests and its checksum match, and no
replicate is taken twice. So all that is left is to tell the user.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from ghlsim.errors import abridged, plural
from ghlsim.storage.chunks import ChunkStore, gaps_between
from ghlsim.study.model.identities import computation
from ghlsim.study.model.settings import Shard, Study
from ghlsim.study.run.reuse import CurrentRun, OtherRun


def shard_name(run_name: str, shard: Shard) -> str:
    """Pad the number, so that the folders sort in order."""
    return f"{run_name}-shard-{shard.number:0{len(str(shard.total))}}-of-{shard.total}"


def described(shard: Shard) -> dict[str, Any]:
    return {"number": shard.number, "total": shard.total, "computation": computation()}


def _is_whole(study: Study, run: CurrentRun, shard: Shard) -> bool:
    for cell in study.cells:
        wanted = shard.replicates_of(cell, run.manifest["config"]["replicates"])
        for result in cell.results:
            held = [
                x.replicates for x in run.chunks_of(cell) if x.name_among(cell.found_as(result))
            ]
            if gaps_between([range(wanted.start), *held], wanted.stop):
                return False
    return True


def lacks_results(study: Study, store: ChunkStore) -> bool:
    results = ((cell, result) for cell in study.cells for result in cell.results)
    return any(
        store.missing(x.data_key, x.found_as(result), study.replicates) for x, result in results
    )


def notes_on_shards(study: Study, others: Sequence[OtherRun]) -> list[str]:
    """Account for every shard that is there, and for every one that should be."""
    found: Counter[Shard] = Counter()
    whole = set()
    strangers: dict[str, list[str]] = {}
    for run in others:
        if not isinstance(run, CurrentRun):
            continue
        own = run.manifest.get("shard")
        is_named_so = run.run_folder.name.startswith(f"{study.run_name}-shard-")
        if own is None:
            if is_named_so:
                strangers.setdefault("without a sound manifest", []).append(run.run_folder.name)
        elif run.manifest["design"] != study.design:
            if is_named_so or run.manifest["setting"] == study.setting_name:
                strangers.setdefault("of another setting or other options", []).append(
                    run.run_folder.name
                )
        elif own["computation"] != computation():
            strangers.setdefault(f"made by {own['computation']}", []).append(run.run_folder.name)
        else:
            shard = Shard(own["number"], own["total"])
            found[shard] += 1
            if _is_whole(study, run, shard):
                whole.add(shard)

    notes = []
    for total in sorted({shard.total for shard in found}):
        shards = [Shard(number, total) for number in range(1, total + 1)]
        kinds = {
            "Missing, so computed here": [x for x in shards if x not in found],
            "Cut short or damaged, so finished here": [
                x for x in shards if x in found and x not in whole
            ],
            "Found twice, and used once": [x for x in shards if found[x] > 1],
        }
        sentences = [f"Gathered {sum(x in whole for x in shards)} of {plural(total, 'shard')}."]
        sentences += [
            f"{kind}: {abridged((x.number for x in own), most=30)}."
            for kind, own in kinds.items()
            if own
        ]
        notes.append(" ".join(sentences))
    for kind, names in strangers.items():
        notes.append(
            f"Shards {kind}: {abridged(names, most=3)}. They give only such results as have this "
            "study's very data, tests and numpy."
        )
    return notes
