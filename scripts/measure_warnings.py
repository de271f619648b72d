"""Measure the warnings' thresholds on random designs whose models are correct.

Each test's size on each design is found by simulation, and set against whether it warns there. The
first table is by test. The second shows what halving or doubling each threshold would change.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from unittest import mock

import joblib
import numpy as np
from measurements.random_designs import correct_fits, random_design
from threadpoolctl import threadpool_limits

from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import OK
from ghlsim.gof.calibration.choice import objection_to, request_for
from ghlsim.gof.cautions import thresholds
from ghlsim.gof.cautions.rules import cautions_of
from ghlsim.gof.definition import GofTest
from ghlsim.gof.methods import TESTS, find_test
from ghlsim.gof.request import Request

LEVEL = 0.05
LOWEST_SOUND_SIZE = 0.02
HIGHEST_SOUND_SIZE = 0.08
JUDGED_FITS = 9  # a test warns on a design if it does so for most of this many fits
MOST_NANOSECONDS_A_DRAW = 150_000  # a test that simulates its null is left out past this
THRESHOLDS = [name for name in vars(thresholds) if name.isupper() and not name.startswith("SIGNS")]
FACTORS = {"Halved": 0.5, "Doubled": 2.0}


@dataclass(frozen=True)
class Size:
    """One test's size on one design."""

    test: str
    rate: float
    warns: bool
    flipped_by: list[tuple[str, float]]  # each threshold and factor that would reverse `warns`

    @property
    def verdict(self) -> str:
        if self.rate > HIGHEST_SOUND_SIZE:
            return "too high"
        if self.rate < LOWEST_SOUND_SIZE:
            return "too low"
        return "sound"


def mostly_warns(test: GofTest, singles: list[Request]) -> bool:
    warned = [bool(cautions_of(test, single, single.outcome(test))) for single in singles]
    return sum(warned) > len(warned) / 2


def measure_size(test: GofTest, request: Request, replicates: int) -> Size | None:
    """Return None if the test does not apply, is too slow, or has a result in under half."""
    if objection_to(test, request.fits):
        return None
    if test.draws_option and test.cost(request.single(0).fits) > MOST_NANOSECONDS_A_DRAW:
        return None
    outcome = request.outcome(test)
    tested = np.flatnonzero(outcome.status == OK)
    if len(tested) < replicates / 2:
        return None

    singles = [request.single(replicate) for replicate in tested[:JUDGED_FITS]]
    warns = mostly_warns(test, singles)
    flipped_by = []
    for name in THRESHOLDS:
        for factor in FACTORS.values():
            with mock.patch.object(thresholds, name, factor * getattr(thresholds, name)):
                if mostly_warns(test, singles) != warns:
                    flipped_by.append((name, factor))
    rate = float(np.mean(outcome.pvalue[tested] <= LEVEL))
    return Size(test.name, rate, warns, flipped_by)


def sizes_on_design(seed: int, number: int, replicates: int) -> list[Size]:
    rng = np.random.default_rng([seed, number])
    with threadpool_limits(1):
        fits = correct_fits(random_design(rng), rng, replicates)
        fits = fits.take(fits.status == OK)
        if len(fits) < replicates / 2:
            return []
        streams = Streams(identity=(seed, number), replicates=range(len(fits)))
        request = request_for(fits, groups=10, seeds=streams.seeds, stop_early=True)
        sizes = [measure_size(find_test(name)(), request, replicates) for name in TESTS]
    return [size for size in sizes if size is not None]


def table_row(label: str, sizes: list[Size]) -> str:
    cells = [label]
    for verdict in ("too high", "too low", "sound"):
        warned = [size.warns for size in sizes if size.verdict == verdict]
        cells.append(f"{sum(warned)} of {len(warned)}")
    unwarned_rates = [size.rate for size in sizes if not size.warns]
    if unwarned_rates:
        cells.append(f"{min(unwarned_rates):.3f} to {max(unwarned_rates):.3f}")
    else:
        cells.append("none")
    return f"| {' | '.join(cells)} |"


def table_by_test(sizes: list[Size]) -> Iterator[str]:
    yield (
        f"| Test | Warns, size over {HIGHEST_SOUND_SIZE} | Warns, size under {LOWEST_SOUND_SIZE} "
        "| Warns, size sound | Sizes with no warning |"
    )
    yield "| --- | ---: | ---: | ---: | --- |"
    for name in TESTS:
        own = [size for size in sizes if size.test == name]
        if own:
            yield table_row(f"`{name}`", own)
    yield table_row("All", sizes)


def table_by_threshold(sizes: list[Size]) -> Iterator[str]:
    """Each cell has the change in the warnings on wrong sizes, and then in those on sound ones."""
    yield f"| Threshold | Value | {' | '.join(FACTORS)} |"
    yield "| --- | ---: | ---: | ---: |"
    for name in THRESHOLDS:
        cells = [f"`{name}`", f"{getattr(thresholds, name):g}"]
        for factor in FACTORS.values():
            change: Counter[bool] = Counter()
            for size in sizes:
                if (name, factor) in size.flipped_by:
                    change[size.verdict == "sound"] += -1 if size.warns else 1
            cells.append(f"{change[False]:+d} wrong, {change[True]:+d} sound")
        yield f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=200, help="how many (default 200)")
    parser.add_argument("--replicates", type=int, default=1000, help="of each (default 1000)")
    parser.add_argument("--seed", type=int, default=0, help="another gives other designs")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default one a core)")
    options = parser.parse_args()

    by_design = joblib.Parallel(n_jobs=options.jobs)(
        joblib.delayed(sizes_on_design)(options.seed, number, options.replicates)
        for number in range(options.designs)
    )
    sizes = [size for of_design in by_design for size in of_design]
    usable = sum(bool(of_design) for of_design in by_design)
    print(f"{usable} of {options.designs} designs could be fitted and tested.\n")
    print("\n".join(table_by_test(sizes)), end="\n\n")
    print("\n".join(table_by_threshold(sizes)))


if __name__ == "__main__":
    main()
