n: 50
groups: [4, 6]
replicates: 20
tests: [ghl, ghl_boot, su_wei, stute_zhu, link, dispersion, own.py:pearson]
test_options:
  ghl_boot: {test: ghl, bootstrap: 19, label: Drawn}
  su_wei: {n_resamples: 199}
  pearson: {allowance: 2}
published: rates.csv
fit: {terms: [x], family: poisson}
scenarios:
  resampled:
    design: {file: rows.csv, rows: resample}
    vary: {J: [0, 0.5]}
    null_scenario: J=0
    mean: exp(1 + 0.5 * x + J * x**2 + 0.2 * (site == 'b'))
    response: {dist: poisson}
    fit: {terms: [x, site], family: poisson}
  generated:
    generator: own.py:counts
  drawn:
    tests: [ghl, terms, variance, zeros, combined]
    covariates:
      x: {dist: normal, size: 2, ar1: 0.4}
      g: {dist: categorical, levels: 3}
    mean: exp(1 + sum(x) / 3)
    response: {dist: negative_binomial, alpha: 0.3}
    fit: {terms: [x, g], family: negative_binomial, alpha: estimated}
