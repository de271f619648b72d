"""Measure ghlsim against a plain loop of statsmodels fits.

With no ROW it measures them all, which takes forty minutes or more. With --quick and no ROW,
it measures the first four in a few minutes. It needs Unix, to read peak memory.
"""

import argparse
import platform
from importlib import import_module

import joblib

# Each is a function in a module of `measurements`, which is imported only if it is chosen.
ROWS = {
    "cells": "studies",
    "four_tests": "studies",
    "compiling": "fits",
    "large": "fits",
    "narrow": "studies",
    "wide": "studies",
    "many_groups": "studies",
    "first_study": "studies",
    "growing": "studies",
    "clustered": "studies",
    "many_cells": "studies",
    "estimates": "studies",
    "shards": "studies",
    "solve": "searches",
    "workers": "studies",
    "memory": "studies",
    "start_up": "studies",
    "su_wei": "fits",
    "bootstrap": "fits",
    "diagnose": "fits",
    "remedies": "fits",
    "signs": "fits",
    "zero_model": "fits",
    "check": "files",
    "kernels": "kernels",
    "tricks": "kernels",
    "arithmetic": "kernels",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    parser.add_argument(
        "--quick", action="store_true", help="time each thing once, and sample the baseline's fits"
    )
    options = parser.parse_args()
    if set(options.rows) - set(ROWS):
        parser.error(f"choose from: {', '.join(ROWS)}")
    print(f"{platform.machine()}, {joblib.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Work | Measured |\n| --- | --- |")
    effort = import_module("measurements.tools").Effort(options.quick)
    usual_rows = list(ROWS)[:4] if options.quick else list(ROWS)
    for name in options.rows or usual_rows:
        measure = getattr(import_module(f"measurements.{ROWS[name]}"), name)
        for work, result in measure(effort):
            print(f"| {work} | {result} |", flush=True)


if __name__ == "__main__":
    main()
