"""Against the authors' R package goodGLM (commit d2b6c86, R 4.2.2), and the paper's application."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from models import may_warn

import ghlsim
from ghlsim.glm.families import named_family

VOTE = "vote ~ age + educ + income + selfLR + logpopul"
NEWS = "TVnews ~ age + educ + income + logpopul"

# data, formula, family, link, G, grouping, GHL, df, naive HL, group sizes
GOODGLM = [
    ("anes96", VOTE, "binomial", "logit", 10, "variance",
        9.5042873, 9, 7.3747538, [250, 100, 73, 62, 56, 55, 57, 64, 80, 147]),
    ("anes96", VOTE, "binomial", "probit", 10, "variance",
        6.8270092, 10, 3.6680538, [256, 94, 72, 62, 57, 56, 58, 64, 79, 146]),
    ("anes96", VOTE, "binomial", "cloglog", 10, "variance",
        13.5155714, 10, 7.8280879, [207, 107, 83, 69, 62, 57, 57, 61, 72, 169]),
    ("anes96", VOTE, "binomial", "cauchit", 10, "variance",
        13.9467759, 10, 13.4558047, [180, 122, 94, 73, 62, 56, 60, 72, 92, 133]),
    ("anes96", VOTE, "binomial", "logit", 10, "size",
        6.2710344, 9, 4.8994705, [95, 94, 94, 95, 94, 94, 95, 94, 94, 95]),
    ("anes96", NEWS, "poisson", "log", 10, "variance",
        19.3241501, 9, 18.3511608, [139, 124, 115, 106, 98, 90, 81, 72, 64, 55]),
    ("anes96", NEWS, "poisson", "log", 20, "variance",
        44.2244985, 19, 38.6965619,
        [71, 67, 63, 60, 59, 57, 55, 52, 50, 48, 46, 44, 42, 39, 37, 35, 33, 31, 29, 26]),
    ("anes96", NEWS, "poisson", "sqrt", 10, "variance",
        11.8557654, 9, 11.4265797, [145, 125, 115, 105, 96, 88, 79, 71, 64, 56]),
    ("anes96", NEWS, "negative_binomial", "log", 10, "variance",
        9.0053687, 10, 8.3711413, [171, 142, 126, 110, 96, 82, 69, 59, 50, 39]),
    ("anes96", "TVnews ~ age", "poisson", "log", 10, "variance",
        17.4983038, 9, 16.9788439, [109, 104, 108, 119, 99, 103, 85, 78, 77, 62]),
    ("ccard", "AVGEXP ~ AGE + INCOME + OWNRENT", "gamma", "log", 6, "variance",
        6.4460906, 6, 3.1190911, [48, 14, 6, 2, 1, 1]),
    ("engel", "foodexp ~ income", "gaussian", "identity", 10, "variance",
        33.9874373, 9, 17.0189936, [22, 23, 23, 24, 23, 24, 24, 24, 24, 24]),
    ("engel", "foodexp ~ np.log(income)", "gamma", "log", 10, "variance",
        11.7333619, 10, 7.9443908, [69, 40, 30, 27, 20, 17, 13, 9, 7, 3]),
    ("engel", "foodexp ~ np.log(income)", "inverse_gaussian", "log", 10, "variance",
        7.9849885, 10, 6.5565884, [109, 43, 28, 19, 13, 9, 6, 4, 3, 1]),
    ("cancer", "cancer ~ np.log(population)", "poisson", "log", 10, "variance",
        46.6081379, 9, 40.6184321, [121, 52, 36, 25, 19, 15, 13, 9, 6, 5]),
]  # fmt: skip


@pytest.mark.parametrize(
    "case", GOODGLM, ids=lambda case: "-".join(map(str, (case[0], *case[2:6])))
)
@may_warn("dispersion is estimated")
def test_matches_goodglm(case):
    name, formula, family, link, groups, grouping, ghl, df, naive, sizes = case
    data = getattr(sm.datasets, name).load_pandas().data
    functions = named_family(
        family, link, alpha=0.25 if family == "negative_binomial" else None
    ).functions
    exposure = data["population"] if name == "cancer" else None
    fit = smf.glm(formula, data, family=functions, exposure=exposure).fit()
    result = ghlsim.ghl_test(fit, groups=groups, grouping=grouping)
    assert result.statistic == pytest.approx(ghl, rel=1e-4)
    assert (result.df, result.table["size"].tolist()) == (df, sizes)
    result = ghlsim.naive_hl_test(fit, groups=groups, grouping=grouping)
    assert (result.statistic, result.df) == (pytest.approx(naive, rel=1e-4), groups - 2)


# Cases 1 to 3, from an independent implementation that reproduces the paper's table.
ALCOHOL = {
    ("ghl", 10): ([9.04992, 18.986, 16.90625], [0.4327, 0.0253, 0.0502]),
    ("naive_hl", 10): ([5.75291, 9.863, 15.60513], [0.6749, 0.2748, 0.0484]),
    ("ghl", 18): ([26.54898, 36.593, 29.40989], [0.0650, 0.0038, 0.0309]),
    ("naive_hl", 18): ([22.84243, 27.577, 28.33422], [0.1180, 0.0355, 0.0288]),
    ("stute_zhu", 0): ([1.19029, 0.03508, 3.82805], [0.1009, 0.9893, 0.0024]),
}


@pytest.mark.slow
def test_alcohol_study(real_data):
    table = ghlsim.run_study("alcohol", data=real_data("DeHartSimplified.csv")).application
    assert set(table["n"]) == {89}
    table = table.fillna({"groups": 0}).set_index(["test", "groups", "case"]).sort_index()
    for key, (statistics, pvalues) in ALCOHOL.items():
        ours = table.loc[key].loc[["1", "2", "3"]]
        np.testing.assert_allclose(ours["statistic"], statistics, rtol=1e-4)
        assert ours["pvalue"].round(4).tolist() == pvalues
        assert table.loc[(*key, "3 without state"), "pvalue"] > 0.05
    assert table.loc["su_wei", "pvalue"].notna().all()
