description: A wave in the mean
vary: {J: [0.1, 0.15, 0.2, 0.3]}  # its height on the log scale; it has three periods
covariates:
  x: {dist: uniform, low: -3, high: 3}
mean: exp(1.61 + 0.157 * x + J * sin(pi * x))
response: {dist: poisson}
fit: {terms: [x], family: poisson, link: log}
