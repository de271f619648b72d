description: Missing interaction, with the paper's tabulated coefficients
vary: {J: [8, 12, 16, 20]}  # the mean at x = 3 and b = 1 is 1.4 * J here
parameters:
  b2: log(J / 5) / 2
  b3: log(J / 5) / 6
covariates:
  x: {dist: uniform, low: -3, high: 3}
  b: {dist: bernoulli, p: 0.5}
mean: exp(1.78 + 0.0561 * x + b2 * b + b3 * x * b)
response: {dist: poisson}
fit: {terms: [x, b], family: poisson, link: log}
