description: Overdispersion, with Stute and Zhu's original normalisation
tests: [stute_zhu]
test_options: {stute_zhu: {normalisation: original}}
vary: {J: [1/16, 1/8, 1/4, 1/2]}  # the variance is mean + J * mean**2
covariates:
  x: {dist: uniform, low: -3, high: 3}
mean: exp(1.61 + 0.157 * x)
response: {dist: negative_binomial, alpha: J}
fit: {terms: [x], family: poisson, link: log}
