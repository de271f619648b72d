n: 120
replicates: 12
tests: [ghl, link, dependence, dispersion]
test_options:
  ghl: {clusters: litter, bootstrap: 199}
  link: {robust: true, bootstrap: 199}
  dependence: {clusters: litter}
covariates:
  litter: {dist: normal, sd: 0.3, each: 4}
  x: {dist: normal}
fit: {terms: [x], family: poisson}
response: {dist: poisson}
scenarios:
  common: {mean: exp(3 + x / 4 + litter / 3)}
  rare: {mean: exp(-2 + x / 2 + litter)}
