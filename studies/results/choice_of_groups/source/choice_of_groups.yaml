description: The choice of the number of groups
tests: [ghl, naive_hl]
n: [200, 500, 2000]
groups: [4, 6, 10, 20, 40]
vary:
  family:
    poisson:
      parameters: {information: 5}
      mean: exp(1.6 + eta)
      response: {dist: poisson}
      fit: {family: poisson}
    logistic:
      parameters: {information: 0.2}
      mean: expit(-0.5 + eta)
      response: {dist: bernoulli}
      fit: {family: binomial}
    gamma:
      parameters: {information: 4}
      mean: exp(1.6 + eta)
      response: {dist: gamma, dispersion: 0.25}
      fit: {family: gamma, link: log}
  misfit:
    none: {null_hypothesis: true}
    curve:
      covariates: {departure: 3.5 * (index**2 - 1) / sqrt(2)}
    wave:
      covariates: {departure: 4.5 * sqrt(2) * sin(4 * index)}
    square:
      covariates: {departure: '6 * (x[0]**2 - 1) / sqrt(2)'}
    overdispersion:
      covariates: {departure: 0.8 * sqrt(n) * hidden}
  d: [3, 15]
skip: [misfit == 'overdispersion' and family != 'poisson']
null_scenario: misfit=none
covariates:
  x: {dist: normal, size: d - 1}
  hidden: {dist: normal}
  index: sum(x) / sqrt(d - 1)
  departure: 0 * index
  eta: 0.6 * index + departure / sqrt(n * information)
fit:
  terms: [x]
figure:
  x: groups
  lines: [test, d]
  rows: misfit
  columns: family
table:
  rows: [misfit, family, d, test]
  columns: [groups]
options: {seed: 0, alpha: 0.05, replicates: 2500}
