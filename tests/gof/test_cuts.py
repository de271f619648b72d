"""Other programs' groups for the classic test."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from models import may_warn, run, setting

import ghlsim
from ghlsim.gof.scores.groups import Groups

pytestmark = may_warn("could be formed", "do not allow for")


def literal_sizes(p, groups, cuts):
    shares = np.arange(groups + 1) / groups
    if cuts == "sas":
        target, sizes = int(len(p) / groups + 0.5), []
        for block in np.unique(p, return_counts=True)[1]:
            if sizes and (
                len(sizes) == groups or (sizes[-1] < target and sizes[-1] + block // 2 <= target)
            ):
                sizes[-1] += block
            else:
                sizes.append(block)
        return [*sizes[:-2], sum(sizes[-2:])] if sizes[-1] < target / 2 else sizes
    if cuts == "r":
        breaks = np.unique(np.quantile(p, shares).round(12))[1:]
    else:
        breaks = np.quantile(p, shares[1:], method="averaged_inverted_cdf")
    return np.unique(np.searchsorted(breaks, p), return_counts=True)[1].tolist()


@given(
    st.lists(st.sampled_from([1, 1, 1, 2, 3, 30]), min_size=4, max_size=40),
    st.sampled_from([4, 8, 16]),
)
def test_each_rule_is_literal(counts, groups):
    p = (np.arange(len(counts)) + 1) / 64
    model = ghlsim.from_predictions(
        p > 0.03, p, family="binomial", held_out=True, freq_weights=counts
    )
    for cuts in ("r", "stata", "sas"):
        found = Groups.of(model.fits, groups, cuts)
        assert found.total(model.fits.data.count)[0, : found.used[0]].tolist() == literal_sizes(
            p.repeat(counts), groups, cuts
        )


def test_statas_low_birth_weight_example(real_data, cli):
    formula = "low ~ age + lwt + C(race) + smoke + ptl + ht + ui"
    fit = smf.logit(formula, pd.read_csv(real_data("lbw.csv"))).fit(disp=0)
    result = ghlsim.hosmer_lemeshow_test(fit, cuts="stata")
    assert (round(result.statistic, 2), round(result.pvalue, 4)) == (9.65, 0.2904)
    assert round(ghlsim.hosmer_lemeshow_test(fit).statistic, 2) == 10.40
    flags = ["--family", "binomial", "--tests", "hosmer_lemeshow", "--cuts", "stata", "--json"]
    assert json.loads(cli("check", real_data("lbw.csv"), formula, *flags))["tests"][0][
        "statistic"
    ] == pytest.approx(result.statistic)


def test_rs_rule_on_the_titanic():
    """Dawson's (1995) table, as in R's datasets."""
    cells = itertools.product(
        [0, 1], ["child", "adult"], ["male", "female"], ["1", "2", "3", "crew"]
    )
    counts = [
        0,
        0,
        35,
        0,
        0,
        0,
        17,
        0,
        118,
        154,
        387,
        670,
        4,
        13,
        89,
        3,
        5,
        11,
        13,
        0,
        1,
        13,
        14,
        0,
        57,
        14,
        75,
        192,
        140,
        80,
        76,
        20,
    ]
    data = pd.DataFrame(cells, columns=["survived", "age", "sex", "deck"])
    fit = smf.glm(
        "survived ~ deck + sex + age",
        data,
        family=sm.families.Binomial(),
        freq_weights=np.array(counts),
    ).fit()
    result = ghlsim.hosmer_lemeshow_test(fit, cuts="r")
    assert (round(result.statistic, 2), result.df) == (16.73, 3)


def test_a_setting_takes_cuts():
    study = setting(
        n=47,
        mean="expit(x)",
        response={"dist": "binomial"},
        fit={"terms": ["x"], "family": "binomial"},
        tests=["hosmer_lemeshow"],
    )
    usual, stata = (
        run(study | {"test_options": {"hosmer_lemeshow": {"cuts": cuts}}})
        for cuts in ("size", "stata")
    )
    assert usual.folder == run(study).folder != stata.folder
    assert (usual.replicates["statistic"] != stata.replicates["statistic"]).all()
    with pytest.raises(ghlsim.GhlsimError, match="Did you mean 'stata'"):
        ghlsim.hosmer_lemeshow_test(None, cuts="Stata")
