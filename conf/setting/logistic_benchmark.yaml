# The designs are those of Ebrahim, Benchmarking Goodness-of-Fit and Calibration Algorithms for
# Logistic Regression Classifiers (doi:10.5281/zenodo.21286172, CC BY 4.0), as its replication
# repository has them. To compare with its rates, add setting.published=PATH.
description: Logistic models in the designs of Ebrahim's benchmark
n: [200, 500]
groups: 10
tests: [hosmer_lemeshow, osius_rojek, osius_rojek_corrected, sum_of_squares, ghl, combined]
test_options:
  osius_rojek: {centre: textbook, label: "Osius-Rojek, textbook"}  # as the benchmark has it
  osius_rojek_corrected: {test: osius_rojek, label: Osius-Rojek}
covariates:
  x: {dist: uniform, low: -3, high: 3}
mean: expit(0.8 * x)
response: {dist: bernoulli}
fit: {terms: [x], family: binomial, link: logit}
scenarios:
  Uniform_-6_6:
    null_hypothesis: true
    covariates: {x: {dist: uniform, low: -6, high: 6}}
  Uniform_-3_3:
    null_hypothesis: true
  Normal_0_1.5:
    null_hypothesis: true
    covariates: {x: {dist: normal, sd: 1.5}}
  Chi2_4:
    null_hypothesis: true
    covariates: {x: {dist: chi2, df: 4}}
    mean: expit(-4.9 + 0.65 * x)
  Multi_Indep:
    null_hypothesis: true
    covariates:
      x1: {dist: uniform, low: -6, high: 6}
      x2: {dist: normal, sd: 1.5}
      x3: {dist: chi2, df: 4}
    mean: expit(-1.3 + (0.8 * x1 + 0.8 * x2 + 0.65 * x3) / 3)
    fit: {terms: [x1, x2, x3], family: binomial, link: logit}
  Quad_Slight:
    mean: expit(-1.138 + 1.257 * x + 0.035 * x**2)
  Quad_Pronounced:
    mean: expit(-3.232 + 0.558 * x + 0.5 * x**2)
  Interact_Slight:
    covariates: &two
      x: {dist: uniform, low: -3, high: 3}
      b: {dist: bernoulli, p: 0.5}
    mean: expit(-1.792 + 0.135 * x + 0.270 * b + 0.090 * x * b)
    fit: &main_effects {terms: [x, b], family: binomial, link: logit}
  Interact_Pronounced:
    covariates: *two
    mean: expit(-1.792 + 0.135 * x + 1.791 * b + 0.597 * x * b)
    fit: *main_effects
