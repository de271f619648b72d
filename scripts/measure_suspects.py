"""Diagnose each replicate of the setting `kinds_of_misfit`, and print truth against suspect."""

import argparse
import tempfile
import warnings
from pathlib import Path
from typing import Any

import yaml

import ghlsim

SETTING = Path(__file__).parents[1] / "conf" / "setting" / "kinds_of_misfit.yaml"
SUSPECTS = ("link", "terms", "shape", "dispersion", "variance", "spread", "zeros", "rows")


def diagnosis(replicate: Any) -> dict[str, float]:
    """Return the asymptotic combined p-value, with a 1 for the suspect and for any listed row."""
    with warnings.catch_warnings(action="ignore", category=ghlsim.GofWarning):
        found = ghlsim.diagnose(replicate.fit, bootstrap=0)
    flags = {name: float(found.suspect == name) for name in SUSPECTS}
    return {"pvalue": found.pvalue, "listed": float(len(found.rows) > 0), **flags}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    study = yaml.safe_load(SETTING.read_text(encoding="utf-8"))
    del study["test_options"]
    study |= {"tests": [diagnosis], "replicates": options.replicates}
    with tempfile.TemporaryDirectory() as folder:
        rates = ghlsim.run_study(study, name="suspects", seed=options.seed, output_dir=folder).rates

    header = ["Truth", "Rejected", *(name.capitalize() for name in SUSPECTS), "A row is listed"]
    print(f"| {' | '.join(header)} |")
    print("| --- |" + " ---: |" * (len(header) - 1))
    for row in rates.to_dict("records"):
        shares = [row[f"mean_{name}"] / max(row["rate"], 1e-9) for name in SUSPECTS]
        cells = [f"{share:.0%}" if share >= 0.005 else "" for share in shares]
        cells = [row["scenario"], f"{row['rate']:.2f}", *cells, f"{row['mean_listed']:.2f}"]
        print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
