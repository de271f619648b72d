"""Random numbers that depend only on an identity, the replicate and what they are for."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ghlsim.array_types import Bools, Floats, Seeds
from ghlsim.kernels import variates


@dataclass(frozen=True)
class Streams:
    identity: tuple[int | str, ...]  # such as a seed, and what is being simulated
    replicates: range
    wanted: Bools | None = None  # `generators` skips the others, whose parameters numpy may refuse

    def __len__(self) -> int:
        return len(self.replicates)

    def only(self, wanted: Bools) -> "Streams":
        return replace(self, wanted=wanted if self.wanted is None else self.wanted & wanted)

    def words(self, purpose: str) -> Seeds:
        """256 random bits for each replicate: block i of a counter-based generator."""
        name = json.dumps([*self.identity, purpose]).encode()
        key = int.from_bytes(hashlib.sha256(name).digest()[:16], "little")
        source = np.random.Philox(key=key, counter=self.replicates.start)
        return source.random_raw(4 * len(self)).reshape(-1, 4)

    def seeds(self, purpose: str) -> Seeds:
        return self.words(purpose)[:, 0].copy()

    def uniforms(self, purpose: str, count: int) -> Floats:
        return variates.uniforms(self.seeds(purpose), count)

    def normals(self, purpose: str, count: int) -> Floats:
        return variates.normals(self.seeds(purpose), count)[:, :count]

    def generators(self, purpose: str) -> Iterator[tuple[int, np.random.Generator]]:
        """Each wanted replicate's place, and its generator, which lasts until the next."""
        # One generator is reset for each replicate, as a new one would cost ten times more.
        bits = np.random.SFC64(0)
        generator, state, words = np.random.Generator(bits), bits.state, self.words(purpose)
        for r in range(len(self)) if self.wanted is None else np.flatnonzero(self.wanted).tolist():
            state["state"]["state"] = words[r]
            bits.state = state
            yield r, generator

    def each(self, purpose: str, method: str, count: int, *parameters: Any) -> Floats:
        """Draw with a method of numpy's Generator; NaN for a replicate that is not wanted.

        A parameter is a number, or broadcasts to (replicate, row).
        """
        out = np.full((len(self), count), np.nan)
        given = [p if isinstance(p, float) else np.broadcast_to(p, out.shape) for p in parameters]
        for r, generator in self.generators(purpose):
            sampler = getattr(generator, method)
            out[r] = sampler(*[p if isinstance(p, float) else p[r] for p in given], count)
        return out
