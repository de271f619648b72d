"""Random numbers that depend only on the seed, scenario, n, replicate and what they are for."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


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

    def generators(self, purpose: str) -> Iterator[np.random.Generator]:
        """One generator, reset for each replicate in turn: a new one would cost ten times more."""
        bits = np.random.SFC64(0)
        generator, state = np.random.Generator(bits), bits.state
        for words in self.words(purpose).tolist():
            state["state"]["state"] = words
            bits.state = state
            yield generator
