"""Measure how often the first remedy is of the right kind, and how often one is shown in vain.

Each misfit is first scaled until the combined test finds it 8 times in 10. The search was tuned on
the design `tuning` alone.
"""

import argparse
import warnings
import zlib
from collections.abc import Callable
from typing import Any

import joblib
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import ghlsim

DESIGNS = {"tuning": 200, "small": 80, "large": 600}  # and their rows
POWER = 0.8
TRIALS = 15
FAMILIES = {
    "normal": sm.families.Gaussian(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "Poisson": sm.families.Poisson(),
    "binary": sm.families.Binomial(),
    "binomial": sm.families.Binomial(),
}
# What each adds to the linear predictor, for a size of 1.
OF_TERMS: dict[str, Callable[[pd.DataFrame], Any]] = {
    "square": lambda d: d.a**2 - 1,
    "product": lambda d: d.a * d.b,
    "transform": lambda d: np.log(d.dose) - np.log(d.dose).mean(),
    "spline": lambda d: np.sin(3 * d.b),
}
MISFITS = {
    "normal": [*OF_TERMS, "family", "rows"],
    "gamma": ["square", "product", "link"],
    "Poisson": [*OF_TERMS, "exposure", "link", "family", "zeros", "clusters", "rows"],
    "binary": ["square", "product", "spline"],
    "binomial": ["link", "family"],
}


def covariates(design: str, rng: np.random.Generator) -> tuple[pd.DataFrame, str, Any]:
    """Return the rows, the terms that are fitted, and a predictor of about unit variance."""
    n = DESIGNS[design]
    data = pd.DataFrame({"a": rng.normal(size=n), "b": rng.uniform(-1.7, 1.7, n)})
    data["dose"] = rng.uniform(0.5, 10, n)
    # These are in no fit, and have an effect only where that is the misfit.
    data["hours"] = rng.lognormal(2, 0.3, n)
    data["ward"] = rng.permutation(np.arange(n) // (8 if design == "large" else 5))
    if design == "tuning":
        return data, "a + b + dose", 0.7 * data.a + 0.7 * data.b
    if design == "small":
        data["a"] = rng.uniform(-1.7, 1.7, n)
        data["dose"] = rng.choice([1, 2, 4, 8, 16, 32], n)
        data["site"] = rng.permutation(np.resize(["north", "south", "west"], n))
        return (
            data,
            "a + b + dose + site",
            0.4 * data.a - 0.8 * data.b + 0.8 * (data.site == "west"),
        )
    data["dose"] = rng.lognormal(1, 0.6, n)
    for name in "cde":
        data[name] = 0.5 * data.a + rng.normal(size=n)
    data["smokes"] = rng.binomial(1, 0.3, n)
    signal = 0.4 * (data.a + data.b + data.c - data.d) + 0.6 * data.smokes
    return data, "a + b + c + d + e + dose + smokes", signal


def counts(data: pd.DataFrame, eta: Any, kind: str, size: float, rng: np.random.Generator) -> Any:
    n = len(data)
    mean = np.exp(1.2 + eta)
    if kind == "link":
        mean = size * (eta - eta.min() + 0.15) * 5
    if kind == "exposure":
        data["hours"] = rng.lognormal(2, size, n)
        mean = mean * data.hours / np.exp(2)
    if kind == "family":
        mean = mean * rng.gamma(size**-2, size**2, n)
    if kind == "clusters":
        mean = mean * rng.lognormal(0, size, n)[data.ward]
    if kind == "zeros":
        mean = mean * (rng.random(n) > min(size, 0.9) ** 2)
    if kind == "rows":
        mean = mean + 30 * size * (np.arange(n) % (n // 2) == 7)
    return rng.poisson(mean)


def responses(
    family: str, kind: str, size: float, data: pd.DataFrame, signal: Any, rng: np.random.Generator
) -> Any:
    n = len(data)
    misfit = size * OF_TERMS[kind](data) if kind in OF_TERMS else 0
    if family == "Poisson":
        return counts(data, 0.4 * signal + misfit, kind, size, rng)
    if family == "binary":
        return rng.binomial(1, special.expit(signal + misfit))
    if family == "binomial":
        chance = special.expit(signal)
        if kind == "link":
            chance = -np.expm1(-np.exp(3 * size * signal - 0.4))
        if kind == "family":
            chance = rng.beta(chance / size**2, (1 - chance) / size**2)
        return rng.binomial(TRIALS, chance)
    if family == "gamma":
        if kind == "link":
            return rng.gamma(20, (1 + 3 * size * (signal - signal.min())) / 20)
        return rng.gamma(5, np.exp(0.4 * signal + misfit) / 5)
    if kind == "family":
        return rng.gamma(10, (1 + size * (signal - signal.min())) / 10)
    if kind == "rows":  # a run of them, as from one batch
        misfit = 10 * size * (np.abs(np.arange(n) - n // 2) < 3)
    return 10 + signal + misfit + rng.normal(size=n)


def diagnosis(
    cell: tuple[str, str, str], size: float, rng: np.random.Generator, remedies: bool
) -> ghlsim.Diagnosis | None:
    design, family, kind = cell
    data, terms, signal = covariates(design, rng)
    data["y"] = responses(family, kind, size, data, signal, rng)
    response = f"y + I({TRIALS} - y)" if family == "binomial" else "y"
    try:
        with warnings.catch_warnings(action="ignore"):
            fit = smf.glm(f"{response} ~ {terms}", data, family=FAMILIES[family]).fit()
            return ghlsim.diagnose(fit, bootstrap=0, remedies=remedies)
    except ValueError:  # statsmodels could not fit it, or it cannot be tested
        return None


def size_for_power(cell: tuple[str, str, str], rng: np.random.Generator) -> float:
    """Find it by the steps of Robbins and Monro (1951)."""
    size = 0.3
    for step in range(400):
        found = diagnosis(cell, size, rng, remedies=False)
        rejects = found is None or found.pvalue <= 0.05
        size = min(size * np.exp(3 * (POWER - rejects) / (step + 8) ** 0.9), 3)
    return size


def measure(cell: tuple[str, str, str], replicates: int, seed: int) -> dict[str, Any]:
    design, family, kind = cell
    rng = np.random.default_rng([seed, zlib.crc32(repr(cell).encode())])
    size = 0.0 if kind == "none" else size_for_power(cell, rng)
    drawn = (diagnosis(cell, size, rng, remedies=True) for _ in range(replicates))
    found = [x for x in drawn if x is not None]
    rejected = np.array([x.pvalue <= 0.05 for x in found])
    firsts = pd.Series([x.remedies[0].kinds if x.remedies else () for x in found])
    is_right = firsts.map(lambda kinds: kind in kinds)
    wrong = firsts[~is_right].map(lambda kinds: " and ".join(kinds) or "none").value_counts()
    return {
        "design": design,
        "family": family,
        "misfit": kind,
        "rejected": rejected.mean(),
        "shown": firsts.map(bool).mean(),
        "right": is_right.mean(),
        "right if rejected": is_right[rejected].mean(),
        "rows": np.mean([any(remedy.rows for remedy in x.remedies) for x in found]),
        "otherwise": ", ".join(f"{name} {count}" for name, count in wrong[:3].items()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=["small", "large"])
    parser.add_argument("--kinds", nargs="+", help="only these misfits; none is a correct model")
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    cells = [
        (design, family, kind)
        for design in options.designs
        for family, kinds in MISFITS.items()
        for kind in ["none", *kinds]
        if options.kinds is None or kind in options.kinds
    ]
    jobs = (joblib.delayed(measure)(cell, options.replicates, options.seed) for cell in cells)
    table = pd.DataFrame(joblib.Parallel(n_jobs=-1)(jobs))
    print(table.to_string(index=False, float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
