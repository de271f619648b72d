"""Random numbers that depend only on an identity, the replicate and what they are for."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ghlsim.kernels import variates
from ghlsim.support.arrays import Bools, Floats, Seeds


@dataclass(frozen=True)
class Streams:
    """A stream of random numbers for each replicate and each purpose, such as one covariate."""

    identity: tuple[int | str, ...]  # such as a seed, and what is being simulated
    replicates: range
    wanted: Bools | None = None  # `generators` skips the others, whose parameters numpy may refuse

    def __len__(self) -> int:
        return len(self.replicates)

    def only(self, wanted: Bools) -> "Streams":
        """Return streams in which numpy's samplers skip the replicates that are not wanted."""
        if self.wanted is not None:
            wanted = self.wanted & wanted
        return replace(self, wanted=wanted)

    def seed_words(self, purpose: str) -> Seeds:
        """Return four random 64-bit words for each replicate.

        Philox can jump to any place in its output, so replicate i simply takes block i.
        """
        name = json.dumps([*self.identity, purpose]).encode()
        key = int.from_bytes(hashlib.sha256(name).digest()[:16], "little")
        source = np.random.Philox(key=key, counter=self.replicates.start)
        return source.random_raw(4 * len(self)).reshape(-1, 4)

    def seeds(self, purpose: str) -> Seeds:
        return self.seed_words(purpose)[:, 0].copy()

    def uniforms(self, purpose: str, count: int) -> Floats:
        return variates.uniforms(self.seeds(purpose), count)

    def normals(self, purpose: str, count: int) -> Floats:
        return variates.normals(self.seeds(purpose), count)[:, :count]

    def generators(self, purpose: str) -> Iterator[tuple[int, np.random.Generator]]:
        """Yield each wanted replicate's index and its generator, which lasts until the next."""
        indices = np.arange(len(self))
        if self.wanted is not None:
            indices = indices[self.wanted]
        words = self.seed_words(purpose)
        # One generator is reset for each replicate, as a new one would cost ten times more.
        bit_generator = np.random.SFC64(0)
        generator = np.random.Generator(bit_generator)
        state = bit_generator.state
        for r in indices.tolist():
            state["state"]["state"] = words[r]
            bit_generator.state = state
            yield r, generator

    def from_numpy(self, purpose: str, method: str, count: int, *parameters: Any) -> Floats:
        """Draw with a method of numpy's Generator. A replicate that is not wanted gets NaN.

        A parameter is a number, or broadcasts to (replicate, row).
        """
        draws = np.full((len(self), count), np.nan)
        # A plain number is left as it is, since numpy's samplers are then much quicker.
        spread = [
            p if isinstance(p, float) else np.broadcast_to(p, draws.shape) for p in parameters
        ]
        for r, generator in self.generators(purpose):
            arguments = [p if isinstance(p, float) else p[r] for p in spread]
            draws[r] = getattr(generator, method)(*arguments, count)
        return draws
