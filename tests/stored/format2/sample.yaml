n: 40
groups: [4, 6]
replicates: 6
tests: [ghl, stute_zhu, own.py:pearson]
covariates:
  x: {dist: normal}
mean: exp(1 + x / 2)
response: {dist: poisson}
fit: {terms: [x], family: poisson}
