description: Missing quadratic term
vary: {J: [4, 6, 8, 10]}  # the mean at x = -3; it is 5 at x = 0 and 8 at x = 3
parameters:
  b1: 0.347 - log(J) / 6
  b2: -0.0633 + log(J) / 18
covariates:
  x: {dist: uniform, low: -3, high: 3}
mean: exp(1.61 + b1 * x + b2 * x**2)
response: {dist: poisson}
fit: {terms: [x], family: poisson, link: log}
