n: 40
parameters: {b: 0}
tests: [link]
covariates:
  x: {dist: uniform, low: -2, high: 2}
mean: exp(1 + 0.3 * x + b * x**2)
response: {dist: poisson}
fit: {terms: [x], family: poisson}
solve: {for: b, power: 0.95, between: [0, 0.4]}
