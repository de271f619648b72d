"""`ghlsim check` on a large file, against reading it in pandas and fitting it in statsmodels."""

import tempfile
from pathlib import Path

import pandas as pd

from measurements.tools import Cost, Effort, Measurements, command, median_cost, poisson_data

BASELINE = """
import sys, pandas, statsmodels.api as sm, statsmodels.formula.api as smf
smf.glm(sys.argv[2], pandas.read_csv(sys.argv[1]), family=sm.families.Poisson()).fit()
"""


def _described(cost: Cost) -> str:
    return f"{cost.seconds:.1f} s and {cost.megabytes:.0f} MB"


def check(effort: Effort) -> Measurements:
    y, design = poisson_data(1_000_000, 10)
    data = pd.DataFrame(design[:, 1:]).add_prefix("x")
    formula = "y ~ " + " + ".join(data.columns)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "data.csv"))
        arguments = [
            "-m",
            "ghlsim",
            "check",
            path,
            formula,
            "--family",
            "poisson",
            "--tests",
            "ghl",
        ]
        for digits in (4, 15):
            data.round(digits).assign(y=y).to_csv(path, index=False)
            ours = []
            theirs = []
            for _ in effort.rounds(3):
                ours.append(command(*arguments))
                theirs.append(command("-c", BASELINE, path, formula))
            megabytes = Path(path).stat().st_size / 1e6
            name = f"`check --tests ghl`, a million rows of ten columns, {megabytes:.0f} MB"
            yield (
                name,
                f"{_described(median_cost(ours))}, against {_described(median_cost(theirs))}",
            )
