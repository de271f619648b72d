"""Finished replicates on disk: chunks/<cell key>/<start>-<stop>.<checksum>.parquet.

A chunk holds whatever columns it is given, each as an array of (slot, replicate). A slot is one of
the results that each of the cell's replicates has, such as one test at one number of groups.
"""

import hashlib
import json
import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from ghlsim.errors import GhlsimError
from ghlsim.files import write_file

Columns = dict[str, Any]
_FILE_NAME = re.compile(r"(?P<start>\d+)-(?P<stop>\d+)\.(?P<checksum>[0-9a-f]{16})\.parquet")
log = logging.getLogger("ghlsim")


class Chunk(NamedTuple):
    replicates: range
    content: bytes

    @property
    def schema(self) -> pa.Schema:
        return pq.read_schema(pa.BufferReader(self.content))

    def columns(self) -> Columns:
        table = pq.ParquetFile(pa.BufferReader(self.content)).read(use_threads=False)
        shape = (-1, len(self.replicates))
        return {name: table[name].to_numpy().reshape(shape) for name in table.column_names}


def encode_chunk(columns: Columns, model_columns: Sequence[str]) -> bytes:
    """Make a chunk's content. Each column has the first slot's replicates, and then the next's."""
    table = pa.table(columns, metadata={"model_columns": json.dumps(model_columns)})
    texts = [column.name for column in table.schema if pa.types.is_string(column.type)]
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, use_dictionary=texts, write_statistics=False)
    return sink.getvalue().to_pybytes()


def _checksum(key: str, chunk: Chunk) -> str:
    """Digest a chunk's content and its place, so that a renamed or misplaced file fails too."""
    place = f"{key} {chunk.replicates.start} {chunk.replicates.stop}".encode()
    return hashlib.sha256(place + chunk.content).hexdigest()[:16]


def _overlap(first: range, second: range) -> bool:
    return first.start < second.stop and second.start < first.stop


class ChunkStore:
    """The chunks in a run's folder. Only the holder of the run's lock may use it.

    A `key` identifies a cell, and a `count` asks for that many of its first replicates.
    """

    def __init__(self, run_folder: Path) -> None:
        self.folder = run_folder / "chunks"

    def keys(self) -> set[str]:
        """List the cells that have chunks."""
        return {path.parent.name for path in self.folder.glob("*/*.parquet")}

    def write(self, key: str, chunk: Chunk) -> None:
        span = f"{chunk.replicates.start:07d}-{chunk.replicates.stop:07d}"
        write_file(self.folder / key / f"{span}.{_checksum(key, chunk)}.parquet", chunk.content)

    def chunks(self, key: str, count: int) -> Iterator[Chunk]:
        """Yield the sound chunks that start before `count`, in order. Damaged ones are removed."""
        for path in sorted((self.folder / key).glob("*.parquet")):
            name = _FILE_NAME.fullmatch(path.name)
            if name is None or int(name["start"]) >= count:
                continue
            chunk = Chunk(range(int(name["start"]), int(name["stop"])), path.read_bytes())
            if _checksum(key, chunk) == name["checksum"]:
                yield chunk
            else:
                log.warning(f"The chunk {path} is damaged, so it will be computed again.")
                path.unlink()

    def missing(self, key: str, count: int) -> list[range]:
        """List the ranges of replicates that no chunk has."""
        gaps = []
        done = 0
        for chunk in self.chunks(key, count):
            gaps.append(range(done, chunk.replicates.start))
            done = max(done, chunk.replicates.stop)
        gaps.append(range(done, count))
        return [gap for gap in gaps if len(gap) > 0]

    def read(self, key: str, count: int) -> list[Columns]:
        """Return the columns of consecutive runs of replicates, in which each comes once."""
        parts = []
        done = 0
        for chunk in self.chunks(key, count):
            if done in chunk.replicates:  # chunks may overlap, if another run's were adopted
                wanted = slice(done - chunk.replicates.start, count - chunk.replicates.start)
                parts.append({name: x[:, wanted] for name, x in chunk.columns().items()})
                done = chunk.replicates.stop
        if done < count:
            raise GhlsimError(f"chunks in {self.folder} changed during the run. Run it again.")
        return parts

    def column_names(self, key: str, count: int) -> set[str]:
        """List the columns that any of a cell's chunks has."""
        return {name for chunk in self.chunks(key, count) for name in chunk.schema.names}

    def model_columns(self, key: str, count: int) -> list[str]:
        """Name the design's columns in the first replicate that had data.

        The list is empty for chunks of release 0.1.0, which did not store them.
        """
        for chunk in self.chunks(key, count):
            metadata = chunk.schema.metadata or {}
            names = json.loads(metadata.get(b"model_columns", "[]"))
            if names:
                return list(names)
        return []

    def adopt(self, other: "ChunkStore", key: str, count: int) -> None:
        """Copy what another run has of the same cell, and this one lacks."""
        gaps = self.missing(key, count)
        if not gaps:
            return
        for chunk in other.chunks(key, count):
            if any(_overlap(gap, chunk.replicates) for gap in gaps):
                self.write(key, chunk)
