"""Every threshold past which an asymptotic p-value gets a warning.

They are not derived from theory. Each was set by simulation, near the point where its test's size
at 0.05 leaves 0.02 to 0.08. `python scripts/measure_warnings.py` measures them on random designs:
how many wrong sizes they catch, how many sound ones they flag, and what halving or doubling each
would do. docs/evidence.md has its results, and `measures.py` defines the quantities.

Below, d is the number of coefficients. A name with MOST is an upper limit, and one with FEWEST a
lower one.
"""

# All the grouped tests: GHL, and the naive and classic Hosmer-Lemeshow tests.
GROUPS_MOST_SKEWNESS_EQUAL_VARIANCE = 1.45  # of the group totals, as a root mean square
GROUPS_MOST_SKEWNESS_EQUAL_SIZE = 3.0
GROUPS_FEWEST_EVENTS = 4.5
GROUPS_MOST_DISPERSION_NOISE = 0.52  # degrees of freedom × the dispersion's relative error²

# GHL.
GHL_MOST_WIDTH = 6.0  # d² / events
GHL_MOST_COEFFICIENTS_PER_ROW = 0.15  # where alpha is estimated, or the zeros have a model

# The naive and classic tests. The last two say where the classic test is spared the first.
NAIVE_MOST_COEFFICIENTS_PER_VALUE = 0.12  # (d − 2) / distinct fitted values
CLASSIC_MOST_ROWS_PER_VALUE = 1.5
CLASSIC_MOST_COEFFICIENTS_PER_ROW = 0.22

# The score tests of the mean: link, terms, shape, stukel and sum_of_squares.
MEAN_MOST_WIDTH = 3.3  # d² / events
MEAN_MOST_COEFFICIENTS_PER_ROW = 0.1  # where alpha is estimated, or the zeros have a model
MEAN_MOST_DISPERSION_ERROR = 0.3
MEAN_MOST_SKEWNESS = 4.0  # d × skewness²

# The tests of the squared residuals: dispersion, variance and spread.
SPREAD_MOST_LEVERAGE = 0.1  # the rows' mean
SPREAD_MOST_ESTIMATION_NOISE = 0.5  # d × the relative error² of Pearson's statistic
SPREAD_MOST_TAIL_WEIGHT = 20.0  # see `FitMeasures.tail_weight`
SPREAD_MOST_TAIL_ERROR = 2.0  # see `FitMeasures.variance_test_tail_error`

# Least squares whose residuals are not normal: every test but Su-Wei.
SKEWED_ERRORS_MOST_BIAS = 0.5  # see `FitMeasures.bias_from_skewed_errors`

# The test of zeros.
ZEROS_MOST_WIDTH = 0.4  # d² / rows

# The test of counts.
COUNTS_MOST_WIDTH = 1.0  # d² / rows

# Osius-Rojek.
OSIUS_ROJEK_MOST_WIDTH = 0.1  # d² / the statistic's variance; binary rows, textbook centre
OSIUS_ROJEK_MOST_COEFFICIENTS_PER_EVENT = 0.3
OSIUS_ROJEK_MOST_TAIL_WEIGHT = 5.0

# Pearson's test and the deviance test.
PEARSON_FEWEST_FREE_VARIANCE = 1.3  # the mean of τ, which is 2 − 2 / trials for the binomial
PEARSON_MOST_KURTOSIS = 0.7  # the rows' mean excess
DEVIANCE_MOST_SHIFT = 0.24  # see `FitMeasures.deviance_shift`

# Stute-Zhu.
STUTE_ZHU_FEWEST_VALUES = 20  # distinct fitted values
STUTE_ZHU_MOST_COEFFICIENTS_PER_VALUE = 0.09
STUTE_ZHU_MOST_SKEWNESS = 2.0  # d × skewness²
STUTE_ZHU_MOST_DISPERSION_ERROR = 0.4

# Su-Wei. Leverage makes it reject too often, and skewness or long tails too seldom, so each of its
# limits is on one of these less the other.
SU_WEI_FEWEST_ROWS_FOR_POWER = 2.0  # in the average sum, where the grid is out of reach
SU_WEI_FEWEST_ROWS_FOR_LEVEL = 4.5
SU_WEI_SKEWNESS_FACTOR_OFF_GRID = 2.0  # those sums are short, and so more skewed
SU_WEI_LEVERAGE_OFFSET_BY_SKEWNESS = 0.3  # how much leverage a unit of skewness cancels
SU_WEI_MOST_NET_LEVERAGE = 0.22  # leverage, less what the skewness cancels
SU_WEI_MOST_NET_SKEWNESS = 0.27  # skewness − leverage
SU_WEI_MOST_NET_SQUARES_ERROR = 0.36  # the relative error of Σe², less the leverage

# P-values from signs. `python scripts/measure_signs.py` measures these, and `calibration/signs.py`
# defines the quantities. They were set on its designs of seed 0.
SIGNS_MOST_CLUSTER_LEVERAGE = 0.08
SIGNS_MOST_ROW_LEVERAGE = 0.05
SIGNS_MOST_SKEWNESS = 0.25  # of a test's most significant score, for a discrete response
SIGNS_MOST_SEEN_SKEWNESS = 0.5  # the same for any other, from the residuals
SIGNS_MOST_DESIGN_EFFECT = 2  # of the weights, where the residuals are skewed
