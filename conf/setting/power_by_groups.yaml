description: Power against the number of groups
tests: [naive_hl, ghl]
groups: [3, 4, 6, 10, 15, 20, 30]
covariates:
  x: {dist: uniform, low: -3, high: 3}
response: {dist: poisson}
fit: {terms: [x], family: poisson, link: log}
scenarios:
  correct model:
    mean: exp(1.61 + 0.157 * x)
  quadratic:  # power_quadratic at J = 6
    mean: exp(1.61 + (0.347 - log(6) / 6) * x + (log(6) / 18 - 0.0633) * x**2)
  overdispersion:  # power_overdispersion at J = 1/8
    mean: exp(1.61 + 0.157 * x)
    response: {dist: negative_binomial, alpha: 1/8}
