"""Finished replicates on disk: chunks/<data key>/<start>-<stop>.<checksum>.parquet.

A chunk has some results for a range of the replicates of one set of data. Each result has a name,
and one or more rows of columns, with a value for each replicate. Results that were computed
together share a file. It also lists what any user's functions read to compute them.
"""

import hashlib
import json
import logging
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ghlsim.errors import GhlsimError
from ghlsim.support.files import move, write_file

Columns = dict[str, Any]
Rows = dict[str, list[Columns]]  # by the name of their result
# What a user's function read, by the name of a test's result, or OF_THE_DATA for a generator.
InputsByName = dict[str, dict[str, str]]
OF_THE_DATA = "data"
_FILE_NAME = re.compile(r"(?P<start>\d+)-(?P<stop>\d+)\.(?P<checksum>[0-9a-f]{16})\.parquet")
log = logging.getLogger("ghlsim")


class Chunk(NamedTuple):
    replicates: range
    content: bytes


def _first_numbers(rows: list[Columns], start: int) -> dict[str, int]:
    """Find the first replicate in which each column of numbers has one."""
    firsts: dict[str, int] = {}
    for row in rows:
        for name, values in row.items():
            if values.dtype.kind == "f" and not np.isnan(values).all():
                first = start + int(np.isnan(values).argmin())
                firsts[name] = min(first, firsts.get(name, first))
    return firsts


def encode_chunk(
    replicates: range, results: Rows, model_columns: Sequence[str], inputs: InputsByName
) -> Chunk:
    """Make a chunk. Each column has the first row's replicates, and then the next's."""
    rows = [row for own_rows in results.values() for row in own_rows]
    absent = np.full(len(replicates), np.nan)
    names = dict.fromkeys(name for row in rows for name in row)
    columns = {name: np.concatenate([row.get(name, absent) for row in rows]) for name in names}
    metadata: dict[str, Any] = {
        "model_columns": model_columns,
        "results": [name for name, own_rows in results.items() for _ in own_rows],
        "first_numbers": {name: _first_numbers(x, replicates.start) for name, x in results.items()},
    }
    if inputs:
        metadata["inputs"] = inputs
    table = pa.table(columns, metadata={key: json.dumps(x) for key, x in metadata.items()})
    texts = [column.name for column in table.schema if pa.types.is_string(column.type)]
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, use_dictionary=texts, write_statistics=False)
    return Chunk(replicates, sink.getvalue().to_pybytes())


def _checksum(key: str, chunk: Chunk) -> str:
    """Digest a chunk's content and its place, so that a renamed or misplaced file fails too."""
    place = f"{key} {chunk.replicates.start} {chunk.replicates.stop}".encode()
    return hashlib.sha256(place + chunk.content).hexdigest()[:16]


def _sound_content(path: Path, replicates: range) -> bytes | None:
    try:
        content = path.read_bytes()
    except FileNotFoundError:  # its run has just set it aside
        return None
    is_sound = path.name.split(".")[1] == _checksum(path.parent.name, Chunk(replicates, content))
    return content if is_sound else None


@dataclass(frozen=True)
class StoredChunk:
    """What a sound file holds. Its numbers stay on disk until they are asked for."""

    path: Path
    replicates: range
    results: Sequence[str | None]  # the name of each row's result; format 1 did not store them
    first_numbers: dict[str, dict[str, int]]  # by result, and then by column
    model_columns: list[str]  # empty in the chunks of release 0.1.0
    inputs: InputsByName  # empty in those of releases before 0.4.0

    @classmethod
    def of(cls, path: Path, chunk: Chunk) -> "StoredChunk":
        metadata = pq.read_schema(pa.BufferReader(chunk.content)).metadata or {}
        return cls(
            path,
            chunk.replicates,
            results=json.loads(metadata.get(b"results", "[]")),
            first_numbers=json.loads(metadata.get(b"first_numbers", "{}")),
            model_columns=json.loads(metadata.get(b"model_columns", "[]")),
            inputs=json.loads(metadata.get(b"inputs", "{}")),
        )

    def name_among(self, names: Iterable[str]) -> str | None:
        return next((name for name in names if name in self.results), None)

    def rows(self) -> Rows:
        content = _sound_content(self.path, self.replicates)
        if content is None:
            raise GhlsimError(f"{self.path} changed during the run. Run it again.")
        table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
        shape = (len(self.results), len(self.replicates))
        columns = {name: table[name].to_numpy().reshape(shape) for name in table.column_names}
        rows: Rows = {}
        for k, result in enumerate(self.results):
            if result is not None:
                rows.setdefault(result, []).append({name: x[k] for name, x in columns.items()})
        return rows

    def part(self, rows: Rows, replicates: range) -> Chunk:
        """Make a chunk of some of its `rows`, for some of its replicates."""
        first = self.replicates.start
        kept = slice(replicates.start - first, replicates.stop - first)
        cut = {
            name: [{column: x[kept] for column, x in row.items()} for row in own_rows]
            for name, own_rows in rows.items()
        }
        inputs = {name: x for name, x in self.inputs.items() if name in (OF_THE_DATA, *rows)}
        return encode_chunk(replicates, cut, self.model_columns, inputs)


def gaps_between(ranges: Iterable[range], count: int) -> list[range]:
    """List what the ranges leave out of the first `count` replicates."""
    gaps = []
    done = 0
    for each in sorted(ranges, key=lambda each: each.start):
        gaps.append(range(done, min(each.start, count)))
        done = max(done, each.stop)
    gaps.append(range(done, count))
    return [gap for gap in gaps if len(gap) > 0]


class ChunkStore:
    """The chunks in a run's folder. Anyone may read them, but only the holder of its lock writes.

    A `key` identifies the data, `names` are those under which a result may be stored, and a `count`
    asks for that many of its first replicates.
    """

    def __init__(self, run_folder: Path, is_ours: bool = False) -> None:
        self.run_folder = run_folder
        self._folder = run_folder / "chunks"
        self._is_ours = is_ours
        self._chunks: dict[str, list[StoredChunk]] = {}

    def keys(self) -> set[str]:
        """List the data that have chunks."""
        return {path.parent.name for path in self._folder.glob("*/*.parquet")}

    def _scan(self, key: str) -> list[StoredChunk]:
        try:
            paths = sorted((self._folder / key).iterdir())  # glob would hide that it is unreadable
        except FileNotFoundError:
            return []
        found = []
        for path in paths:
            name = _FILE_NAME.fullmatch(path.name)
            if name is None:
                continue
            replicates = range(int(name["start"]), int(name["stop"]))
            content = _sound_content(path, replicates)
            if content is not None:
                found.append(StoredChunk.of(path, Chunk(replicates, content)))
            elif self._is_ours:
                log.warning(f"The chunk {path} is damaged, so it will be computed again.")
                path.unlink()
        return found

    def chunks(self, key: str) -> list[StoredChunk]:
        """List the sound chunks, in order. Damaged ones of our own are removed."""
        if key not in self._chunks:
            self._chunks[key] = self._scan(key)
        return self._chunks[key]

    def write(self, key: str, chunk: Chunk) -> None:
        chunks = self.chunks(key)
        span = f"{chunk.replicates.start:07d}-{chunk.replicates.stop:07d}"
        path = self._folder / key / f"{span}.{_checksum(key, chunk)}.parquet"
        write_file(path, chunk.content)
        if all(stored.path != path for stored in chunks):
            chunks.append(StoredChunk.of(path, chunk))
            chunks.sort(key=lambda stored: stored.replicates.start)

    def holding(self, key: str, names: Sequence[str]) -> list[StoredChunk]:
        return [chunk for chunk in self.chunks(key) if chunk.name_among(names)]

    def missing(self, key: str, names: Sequence[str], count: int) -> list[range]:
        return gaps_between([chunk.replicates for chunk in self.holding(key, names)], count)

    def read(
        self, key: str, wanted: Sequence[Sequence[str]], count: int
    ) -> list[list[list[Columns]]]:
        """For each wanted result, return its rows in consecutive runs of replicates."""
        parts: list[list[list[Columns]]] = [[] for _ in wanted]
        done = [0] * len(wanted)
        for chunk in self.chunks(key):
            rows = None
            for k, names in enumerate(wanted):
                name = chunk.name_among(names)
                if name is None or done[k] >= count or done[k] not in chunk.replicates:
                    continue
                rows = rows or chunk.rows()
                # Chunks may overlap, if another run's were copied.
                unread = slice(done[k] - chunk.replicates.start, count - chunk.replicates.start)
                parts[k].append([{c: x[unread] for c, x in row.items()} for row in rows[name]])
                done[k] = chunk.replicates.stop
        if min(done) < count:
            raise GhlsimError(f"chunks in {self._folder} changed during the run. Run it again.")
        return parts

    def columns_with_numbers(self, key: str, names: Sequence[str], count: int) -> set[str]:
        """List the columns in which a result has any number."""
        columns = set()
        for chunk in self.holding(key, names):
            firsts = chunk.first_numbers[str(chunk.name_among(names))]
            columns |= {column for column, first in firsts.items() if first < count}
        return columns

    def model_columns(self, key: str) -> list[str]:
        """Name the design's columns in the first replicate that had data."""
        return next((chunk.model_columns for chunk in self.chunks(key) if chunk.model_columns), [])

    def set_aside(self, key: str, chunk: StoredChunk, lost: Mapping[str, Collection[int]]) -> None:
        """Move a chunk to earlier/chunks, and keep all but some results' `lost` replicates."""
        rows = chunk.rows()
        others = {name: x for name, x in rows.items() if name not in lost}
        if others:
            self.write(key, chunk.part(others, chunk.replicates))
        for name, replicates in lost.items():
            absent = [range(chunk.replicates.start), *(range(r, r + 1) for r in replicates)]
            for kept in gaps_between(absent, chunk.replicates.stop):
                self.write(key, chunk.part({name: rows[name]}, kept))
        place = self.run_folder / "earlier" / "chunks" / key / chunk.path.name
        place.parent.mkdir(parents=True, exist_ok=True)
        move(chunk.path, place)
        self._chunks[key].remove(chunk)
