"""Measure the tests' sizes and warnings on random zero-inflated, hurdle and truncated designs."""

import argparse
from contextlib import suppress

import joblib
import numpy as np
from measure_warnings import JUDGED_FITS, LEVEL, Size, mostly_warns, table_by_test
from measurements.zero_designs import random_zero_design
from threadpoolctl import threadpool_limits

from ghlsim.glm.status import OK
from ghlsim.glm.zero_models.zero_fit import NoMaximumError, fit_zero_model
from ghlsim.gof.calibration.choice import asymptotic_request
from ghlsim.gof.methods import find_test

NAMES = ("ghl", "link", "terms", "shape", "dispersion", "counts", "combined")


def sizes_on_design(seed: int, number: int, replicates: int) -> list[Size]:
    """Leave out a test that has a result in under half of the replicates."""
    rng = np.random.default_rng([seed, number])
    design = random_zero_design(rng)
    requests = []
    sizes = []
    with threadpool_limits(1):
        for _ in range(replicates):
            with suppress(NoMaximumError):
                requests.append(asymptotic_request(fit_zero_model(design.draw(rng))))
        for name in NAMES:
            test = find_test(name).taking(parts="all")
            tested = [request for request in requests if request.outcome(test).status[0] == OK]
            if len(tested) < replicates / 2:
                continue
            rate = np.mean([request.outcome(test).pvalue[0] <= LEVEL for request in tested])
            warns = mostly_warns(test, tested[:JUDGED_FITS])
            sizes.append(Size(name, float(rate), warns, flipped_by=[]))
    return sizes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=50, help="how many (default 50)")
    parser.add_argument("--replicates", type=int, default=1000, help="of each (default 1000)")
    parser.add_argument("--seed", type=int, default=1, help="0 has those that set the rules")
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default one a core)")
    options = parser.parse_args()

    by_design = joblib.Parallel(n_jobs=options.jobs)(
        joblib.delayed(sizes_on_design)(options.seed, number, options.replicates)
        for number in range(options.designs)
    )
    usable = sum(bool(of_design) for of_design in by_design)
    print(f"{usable} of {options.designs} designs could be fitted and tested.\n")
    print("\n".join(table_by_test([size for of_design in by_design for size in of_design])))


if __name__ == "__main__":
    main()
