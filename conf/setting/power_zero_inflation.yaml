description: Zero inflation
vary: {J: [0, 0.05, 0.1, 0.2, 0.3]}  # the share of extra zeros
covariates:
  x: {dist: uniform, low: -3, high: 3}
mean: exp(1.61 + 0.157 * x)  # of the count part
response: {dist: poisson, zero_inflation: J}
fit: {terms: [x], family: poisson, link: log}
