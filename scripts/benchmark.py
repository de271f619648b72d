"""Measure ghlsim against a plain loop of statsmodels fits: python scripts/benchmark.py [PART ...]

All parts take about twenty minutes on two cores. It needs Unix, to read peak memory.
"""

import argparse
import platform

import joblib
from measurements.files import check
from measurements.fits import bootstrap, diagnose, large, su_wei
from measurements.kernels import arithmetic, kernels
from measurements.studies import memory, replicates, start_up, study

PARTS = {
    part.__name__: part
    for part in (
        study,
        replicates,
        large,
        su_wei,
        bootstrap,
        diagnose,
        check,
        memory,
        start_up,
        kernels,
        arithmetic,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    chosen = parser.parse_args().parts or list(PARTS)
    if set(chosen) - set(PARTS):
        parser.error(f"choose from: {', '.join(PARTS)}")
    print(f"{platform.machine()}, {joblib.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Work | Measured |\n| --- | --- |")
    for name in chosen:
        for work, result in PARTS[name]():
            print(f"| {work} | {result} |", flush=True)


if __name__ == "__main__":
    main()
