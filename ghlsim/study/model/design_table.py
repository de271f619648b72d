"""Covariates that come from a user's data, and their copy in a run's folder."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ghlsim.array_types import Floats
from ghlsim.errors import GhlsimError
from ghlsim.files import replacing
from ghlsim.glm.sampling.streams import Streams


@dataclass(frozen=True, eq=False)
class DesignTable:
    columns: dict[str, Floats]  # a factor has the codes of its levels
    text: dict[str, list[str]]  # the levels of the columns that are text, by code
    coded: list[str]  # labelled numbers: factors in a model, and numbers in arithmetic

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @cached_property
    def digest(self) -> str:
        """A digest of the values alone, whatever file or format they came from."""
        total = hashlib.sha256(json.dumps([list(self.columns), self.text, self.coded]).encode())
        for values in self.columns.values():
            total.update(values.astype("<f8").tobytes())
        return total.hexdigest()[:16]

    def draw(self, streams: Streams, rows: int, resample: bool) -> dict[str, Floats]:
        """Return each column as (replicate, 1, row), with the rows fixed or resampled."""
        if not resample:
            return {name: np.tile(x, (len(streams), 1, 1)) for name, x in self.columns.items()}
        picked = (streams.uniforms("design rows", rows) * len(self)).astype(np.intp)
        return {name: x.take(picked[:, None], mode="clip") for name, x in self.columns.items()}

    def save(self, run_folder: Path) -> None:
        levels = {"levels": json.dumps({"text": self.text, "coded": self.coded})}
        with replacing(_path(run_folder, self.digest)) as temporary:
            pq.write_table(pa.table(self.columns, metadata=levels), temporary)

    @classmethod
    def load(cls, run_folder: Path, digest: str) -> "DesignTable":
        path = _path(run_folder, digest)
        try:
            stored = pq.read_table(path, partitioning=None)  # or a folder "n=50" adds a column
            columns = {name: stored[name].to_numpy() for name in stored.column_names}
            table = cls(columns, **json.loads(stored.schema.metadata[b"levels"]))
        except (OSError, ValueError, KeyError, TypeError):
            table = None
        if table is None or table.digest != digest:
            raise GhlsimError(f"{path} is missing or damaged. Run the study again to mend it.")
        return table


def _path(run_folder: Path, digest: str) -> Path:
    return run_folder / "designs" / f"{digest}.parquet"
