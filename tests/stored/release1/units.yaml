n: 60
replicates: 3
tests: [stute_zhu]
covariates:
  x: {dist: normal, size: 2}
mean: 50 * sum(x)
response: {dist: normal, sd: 30}
fit: {terms: [x], family: gaussian}
