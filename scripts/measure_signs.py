"""Measure the size of the combined test by signs, and its warnings, where the mean is correct.

The first table has named designs. The others sum up random ones, and random ones that are skewed.
"""

import argparse
from contextlib import suppress
from typing import Any, NamedTuple

import joblib
import numpy as np
from measurements.clustered_designs import (
    NAMED_DESIGNS,
    random_clustered_design,
    random_skewed_design,
)
from threadpoolctl import threadpool_limits

from ghlsim.errors import GhlsimError
from ghlsim.glm.status import OK
from ghlsim.gof.calibration.choice import request_for
from ghlsim.gof.methods.combined import Combined

LEVEL = 0.05
HIGHEST_SOUND_SIZE = 0.08


class SignSize(NamedTuple):
    rate: float
    warned: float  # the share of fits
    unwarned_rate: float  # the share that are rejected with no warning


def measure(design: Any, rng: np.random.Generator, replicates: int) -> SignSize | None:
    """Return None if under half of the replicates can be fitted and tested."""
    test = Combined(parts="all")
    pvalues: list[float] = []
    warned = []

    def seeds(purpose: str) -> np.ndarray:
        return seed

    with threadpool_limits(1):
        for _ in range(replicates):
            seed = rng.integers(2**64, size=1, dtype=np.uint64)
            with suppress(GhlsimError):
                request = request_for(design.draw(rng).fits, groups=10, seeds=seeds)
                outcome = request.outcome(test)
                if outcome.status[0] != OK:
                    continue
                pvalues.append(outcome.pvalue[0])
                warned.append(bool(request.calibration.cautions(test, request)))
    if len(pvalues) < replicates / 2:
        return None
    is_rejected = np.array(pvalues) <= LEVEL
    is_warned = np.array(warned)
    return SignSize(
        rate=is_rejected.mean(),
        warned=is_warned.mean(),
        unwarned_rate=(is_rejected & ~is_warned).mean(),
    )


def print_summary(title: str, sizes: list[SignSize | None]) -> None:
    print(f"\n| {title} | Number | Sizes | Over 0.08 | Most rejected with no warning |")
    print("| --- | ---: | --- | ---: | ---: |")
    for label, warns in [("Mostly without a warning", False), ("Mostly with one", True)]:
        own = [size for size in sizes if size is not None and (size.warned > 0.5) == warns]
        if own:
            rates = np.array([size.rate for size in own])
            span = f"{rates.min():.3f} to {rates.max():.3f}"
            over = (rates > HIGHEST_SOUND_SIZE).sum()
            unwarned = max(size.unwarned_rate for size in own)
            print(f"| {label} | {len(own)} | {span} | {over} | {unwarned:.3f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=50, help="of each kind (default 50)")
    parser.add_argument("--replicates", type=int, default=1000, help="of each (default 1000)")
    parser.add_argument("--seed", type=int, default=1, help="0 has those that set the thresholds")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default one a core)")
    options = parser.parse_args()

    designs = list(NAMED_DESIGNS.values())
    for make in (random_clustered_design, random_skewed_design):
        for number in range(options.designs):
            designs.append(make(np.random.default_rng([options.seed, number])))
    generators = np.random.default_rng(options.seed).spawn(len(designs))
    sizes = joblib.Parallel(n_jobs=options.jobs)(
        joblib.delayed(measure)(design, rng, options.replicates)
        for design, rng in zip(designs, generators, strict=True)
    )
    print("| Correct mean | Size | Fits with a warning | Rejected with no warning |")
    print("| --- | ---: | ---: | ---: |")
    for name, size in zip(NAMED_DESIGNS, sizes, strict=False):
        print(f"| {name} | {size.rate:.3f} | {size.warned:.0%} | {size.unwarned_rate:.3f} |")
    of_random = sizes[len(NAMED_DESIGNS) :]
    print_summary("Random designs", of_random[: options.designs])
    print_summary("Random skewed designs", of_random[options.designs :])


if __name__ == "__main__":
    main()
