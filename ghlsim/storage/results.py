"""The results of a range of a cell's replicates, in memory and as a Parquet chunk."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ghlsim.array_types import Bools, Floats, Ints, Texts
from ghlsim.glm import status as why
from ghlsim.gof.outcome import Outcome


@dataclass(frozen=True)
class Results:
    """Arrays of (slot, replicate), with the slots in the order of `Cell.slots`."""

    statistic: Floats
    df: Floats
    pvalue: Floats
    status: Texts
    groups_used: Floats
    observed_only: Bools  # where Su-Wei's maximum was over the observed rows

    @classmethod
    def blank(cls, slots: int, replicates: int) -> "Results":
        statistic, df, pvalue, groups_used = np.full((4, slots, replicates), np.nan)
        status = np.full((slots, replicates), why.OK, dtype=object)
        return cls(statistic, df, pvalue, status, groups_used, np.zeros(status.shape, bool))

    @classmethod
    def join(cls, parts: Sequence["Results"]) -> "Results":
        return cls(*[np.hstack([getattr(part, f.name) for part in parts]) for f in fields(cls)])

    def select(self, slots: Sequence[int] | slice, replicates: slice = slice(None)) -> "Results":
        return Results(*[values[slots, replicates] for values in vars(self).values()])

    def record(self, slot: int, replicates: Ints, outcome: Outcome) -> None:
        for name, values in vars(outcome).items():
            getattr(self, name)[slot, replicates] = values

    def to_bytes(self) -> bytes:
        table = pa.table({name: values.ravel() for name, values in vars(self).items()})
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink, use_dictionary=["status"], write_statistics=False)
        return sink.getvalue().to_pybytes()

    @classmethod
    def from_bytes(cls, content: bytes, slots: int) -> "Results":
        table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
        return cls(*[table[f.name].to_numpy().reshape(slots, -1) for f in fields(cls)])
