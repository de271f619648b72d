"""Random numbers that depend only on the seed, scenario, n, replicate and what they are for."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ghlsim.array_types import Bools, Floats
from ghlsim.kernels import variates


@dataclass(frozen=True)
class Streams:
    seed: int
    scenario: str
    n: int
    replicates: range

    def words(self, purpose: str) -> NDArray[np.uint64]:
        """256 random bits for each replicate: block i of a counter-based generator."""
        identity = json.dumps([self.seed, self.scenario, self.n, purpose]).encode()
        key = int.from_bytes(hashlib.sha256(identity).digest()[:16], "little")
        source = np.random.Philox(key=key, counter=self.replicates.start)
        return source.random_raw(4 * len(self.replicates)).reshape(-1, 4)

    def seeds(self, purpose: str) -> NDArray[np.uint64]:
        return self.words(purpose)[:, 0].copy()

    def uniforms(self, purpose: str, count: int) -> Floats:
        return variates.uniforms(self.seeds(purpose), count)

    def normals(self, purpose: str, count: int) -> Floats:
        return variates.normals(self.seeds(purpose), count)[:, :count]

    def each(
        self, purpose: str, method: str, count: int, wanted: Bools, *parameters: Any
    ) -> Floats:
        """Draw with a method of numpy's Generator for the `wanted` replicates; NaN for the rest.

        A parameter is a number, or an array of (replicate, row).
        """
        out = np.full((len(self.replicates), count), np.nan)
        # One generator is reset for each replicate, as a new one would cost ten times more.
        bits = np.random.SFC64(0)
        sampler, state = getattr(np.random.Generator(bits), method), bits.state
        words = self.words(purpose)
        for r in np.flatnonzero(wanted):
            state["state"]["state"] = words[r]
            bits.state = state
            out[r] = sampler(*[p if isinstance(p, float) else p[r] for p in parameters], count)
        return out
