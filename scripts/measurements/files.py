"""`ghlsim check` on a large file, against reading it in pandas and fitting it in statsmodels."""

import statistics
import tempfile
from pathlib import Path

import pandas as pd

from measurements.tools import Effort, Measurements, command, poisson_data

BASELINE = """
import sys, pandas, statsmodels.api as sm, statsmodels.formula.api as smf
smf.glm(sys.argv[2], pandas.read_csv(sys.argv[1]), family=sm.families.Poisson()).fit()
"""


def check(effort: Effort) -> Measurements:
    y, design = poisson_data(1_000_000, 10)
    data = pd.DataFrame(design[:, 1:]).add_prefix("x")
    formula = "y ~ " + " + ".join(data.columns)
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "data.csv"))
        for digits in (4, 15):
            data.round(digits).assign(y=y).to_csv(path, index=False)
            ours = ["-m", "ghlsim", "check", path, formula, "--family", "poisson", "--tests", "ghl"]
            rounds = [
                (*command(*ours), *command("-c", BASELINE, path, formula)) for _ in effort.rounds(3)
            ]
            time, memory, their_time, their_memory = map(
                statistics.median, zip(*rounds, strict=True)
            )
            yield (
                "`check --tests ghl`, a million rows of ten columns, "
                f"{Path(path).stat().st_size / 1e6:.0f} MB",
                f"{time:.1f} s and {memory:.0f} MB, against {their_time:.1f} s and "
                f"{their_memory:.0f} MB",
            )
