description: Incorrect link
published: published/power_link.csv
covariates:
  x: {dist: uniform, low: -3, high: 3}
response: {dist: poisson}
fit: {terms: [x], family: poisson, link: log}
scenarios:  # named after the true link
  sqrt:
    mean: (2.24 + 0.197 * x)**2
  identity:
    mean: 5 + x
