n: 60
groups: [4, 6]
replicates: 12
test_options:
  pearson: {allowance: 2}
  largest: {bootstrap: 19, depends_on: [power.txt], timeout: 600}
  ghl_boot: {test: ghl, bootstrap: 19}
fit: {terms: [x], family: poisson}
covariates:
  x: {dist: normal}
mean: exp(1 + x / 2)
response: {dist: poisson}
scenarios:
  plain:
    tests: [ghl, ghl_boot, shape, counts, combined, own.py:pearson, own.py:largest]
  inflated:
    tests: [ghl, link, counts, dispersion]
    response: {dist: poisson, zero_inflation: 0.3}
    fit: {terms: [x], family: poisson, zeros: inflated}
  validated:
    tests: [ghl, link]
    validate: {n: 80}
