description: Correct Poisson models
null_hypothesis: true
published: published/null_distribution.csv
covariates:
  x: {dist: uniform, low: -3, high: 3}
response: {dist: poisson}
fit: {terms: [x], family: poisson, link: log}
scenarios:
  1:
    description: Means from 0.1 to 100
    mean: exp(1.15 + 1.15 * x)
  1b:
    description: Means from 0.1 to 100, square-root link
    mean: (5.16 + 1.61 * x)**2
    fit: &square_root {terms: [x], family: poisson, link: sqrt}
  2:
    description: Means from 1 to 10
    mean: exp(1.15 + 0.384 * x)
  2b:
    description: Means from 1 to 10, square-root link
    mean: (2.08 + 0.360 * x)**2
    fit: *square_root
  3:
    description: Means from 0.1 to 1
    mean: exp(-1.15 + 0.384 * x)
  3b:
    description: Means from 0.1 to 1, square-root link
    mean: (0.658 + 0.114 * x)**2
    fit: *square_root
  4:
    description: Normal-Bernoulli covariates
    covariates:
      b: {dist: bernoulli, p: 0.5}
      x: {dist: normal, size: 2, mean: 2 * b - 1, correlation: 0.5}
    mean: exp(1 + 0.2 * x[0] - 0.2 * x[1] + 0.7 * b)
    fit: {terms: [x, b], family: poisson, link: log}
  5:
    description: Correlated covariates
    covariates:
      x: {dist: normal, size: 2, correlation: 0.7}
    mean: exp(1.70 + 0.148 * sum(x))
  6:
    description: An exponential covariate
    covariates:
      x: {dist: exponential, rate: 1}
    mean: exp(1.15 + 0.384 * x)
