"""Finished replicates on disk: chunks/<cell key>/<start>-<stop>.<checksum>.parquet."""

import hashlib
import json
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ghlsim.errors import GhlsimError
from ghlsim.files import write_file
from ghlsim.gof.outcome import Outcome

BOOTSTRAP_COLUMNS = ("asymptotic_pvalue", "warned")  # stored only where there is a bootstrap
_NAME = re.compile(r"(\d+)-(\d+)\.([0-9a-f]{16})\.parquet")
log = logging.getLogger("ghlsim")


def stacked(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """The stored columns of outcomes, one after the other."""
    names = ("statistic", "df", "pvalue", "status", "groups_used", "observed_only")
    wanted = [
        *names,
        *(n for n in BOOTSTRAP_COLUMNS if any(n in part.details for part in outcomes)),
    ]
    columns = {name: np.concatenate([part.column(name) for part in outcomes]) for name in wanted}
    return columns | {"observed_only": columns["observed_only"] == 1}


def encode(outcomes: Sequence[Outcome], model_columns: Sequence[str] = ()) -> bytes:
    """A chunk's content, from an outcome for each slot."""
    sink = pa.BufferOutputStream()
    table = pa.table(stacked(outcomes), metadata={"model_columns": json.dumps(model_columns)})
    pq.write_table(table, sink, use_dictionary=["status"], write_statistics=False)
    return sink.getvalue().to_pybytes()


def _decode(content: bytes, slots: int) -> dict[str, Any]:
    table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
    return {name: table[name].to_numpy().reshape(slots, -1) for name in table.column_names}


def _checksum(key: str, replicates: range, content: bytes) -> str:
    """It covers the chunk's place too, so a renamed or misplaced file fails it."""
    place = f"{key} {replicates.start} {replicates.stop}".encode()
    return hashlib.sha256(place + content).hexdigest()[:16]


class ChunkStore:
    """Only the holder of the run's lock may use it."""

    def __init__(self, run_folder: Path) -> None:
        self.folder = run_folder / "chunks"

    def keys(self) -> set[str]:
        """Of the cells that have chunks."""
        return {path.parent.name for path in self.folder.glob("*/*.parquet")}

    def write(self, key: str, replicates: range, content: bytes) -> None:
        checksum = _checksum(key, replicates, content)
        name = f"{replicates.start:07d}-{replicates.stop:07d}.{checksum}.parquet"
        write_file(self.folder / key / name, content)

    def chunks(self, key: str, count: int) -> Iterator[tuple[range, bytes]]:
        """The sound chunks that start before `count`, in order. Damaged ones are removed."""
        for path in sorted((self.folder / key).glob("*.parquet")):
            match = _NAME.fullmatch(path.name)
            if match is None or int(match[1]) >= count:
                continue
            replicates, content = range(int(match[1]), int(match[2])), path.read_bytes()
            if _checksum(key, replicates, content) == match[3]:
                yield replicates, content
            else:
                log.warning(f"The chunk {path} is damaged, so it will be computed again.")
                path.unlink()

    def missing(self, key: str, count: int) -> list[range]:
        gaps, done = [], 0
        for replicates, _ in self.chunks(key, count):
            gaps.append(range(done, replicates.start))
            done = max(done, replicates.stop)
        return [gap for gap in [*gaps, range(done, count)] if gap]

    def read(self, key: str, slots: int, count: int) -> list[Outcome]:
        """Each slot's outcome in the first `count` replicates."""
        parts, done = [], 0
        for replicates, content in self.chunks(key, count):
            if done in replicates:
                wanted = slice(done - replicates.start, count - replicates.start)
                parts.append({name: x[:, wanted] for name, x in _decode(content, slots).items()})
                done = replicates.stop
        if done < count:
            raise GhlsimError(f"chunks in {self.folder} changed during the run. Run it again.")
        return [
            Outcome.join(
                [Outcome.from_columns({name: x[k] for name, x in part.items()}) for part in parts]
            )
            for k in range(slots)
        ]

    def model_columns(self, key: str, count: int) -> list[str]:
        """Of the first replicate that had data. Release 0.1.0 did not store them."""
        for _, content in self.chunks(key, count):
            stored = pq.read_schema(pa.BufferReader(content)).metadata or {}
            if columns := json.loads(stored.get(b"model_columns", "[]")):
                return list(columns)
        return []

    def adopt(self, other: "ChunkStore", key: str, count: int) -> None:
        """Copy what another run has of the same cell, and this one lacks."""
        if not (gaps := self.missing(key, count)):
            return
        for replicates, content in other.chunks(key, count):
            if any(gap.start < replicates.stop and replicates.start < gap.stop for gap in gaps):
                self.write(key, replicates, content)
