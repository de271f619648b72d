description: A step in the mean
vary: {J: [0.2, 0.4, 0.6, 0.8]}  # its height on the log scale, in the middle of x
covariates:
  x: {dist: uniform, low: -3, high: 3}
mean: exp(1.61 + 0.157 * x + J * ((x > 0) - 1/2))
response: {dist: poisson}
fit: {terms: [x], family: poisson, link: log}
