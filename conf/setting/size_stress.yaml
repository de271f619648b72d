description: Correct models, easy and hard
null_hypothesis: true
replicates: 2500
tests: [ghl, combined, su_wei, stute_zhu]
test_options:
  ghl: {bootstrap: 199}
  combined: {bootstrap: 199}
  su_wei: {bootstrap: 199}
  stute_zhu: {bootstrap: 199}
  # These are for the designs that are too large for `diagnose` to bootstrap.
  ghl_asymptotic: {test: ghl, label: "GHL, asymptotic"}
  combined_asymptotic: {test: combined, label: "Combined, asymptotic"}
covariates:
  x: {dist: normal, size: 2}
parameters: {b: "[0.3, 0.2]"}
mean: exp(1 + dot(x, b))
response: {dist: poisson}
fit: {terms: [x], family: poisson}
scenarios:
  Poisson:
    n: 200
  logistic:
    n: 500
    mean: expit(3 * dot(x, b))
    response: &binary {dist: binomial}
    fit: &logistic {terms: [x], family: binomial}
  normal:
    n: 100
    mean: &line 1 + x[0] + x[1] / 2
    response: &normal {dist: normal}
    fit: &least_squares {terms: [x], family: gaussian}
  probit of 10 trials:
    n: 100
    mean: normal_cdf(dot(x, b))
    response: {dist: binomial, trials: 10}
    fit: {terms: [x], family: binomial, link: probit}
  gamma:
    n: 200
    response: {dist: gamma, dispersion: 0.2}
    fit: &gamma {terms: [x], family: gamma, link: log}
  Tweedie:
    n: 300
    response: {dist: tweedie, var_power: 1.5, dispersion: 1}
    fit: {terms: [x], family: tweedie, var_power: 1.5}
  negative binomial:
    n: 200
    response: {dist: negative_binomial, alpha: 0.3}
    fit: {terms: [x], family: negative_binomial, alpha: estimated}
  beta-binomial:
    n: 100
    mean: expit(2 * dot(x, b))
    response: {dist: beta_binomial, trials: 12, correlation: 0.15}
    fit: {terms: [x], family: binomial, dispersion: estimated}
  4 × 4 table:
    n: 16
    tests: [ghl, combined, su_wei]  # Stute-Zhu's transform seldom exists with factors
    covariates:
      row: {dist: categorical, levels: 4, each: 4}
      column: {dist: categorical, levels: 4, each: 1}
    mean: 33 * exp(0.1 * (row - 1.5) + 0.07 * (column - 1.5))
    fit: {terms: [row, column], family: poisson}
  Poisson, 20 slopes:
    n: 200
    covariates: &twenty
      x: {dist: normal, size: 20}
    mean: exp(1 + 0.1 * sum(x))
  gamma, lognormal x:
    n: 500
    covariates:
      x: {dist: lognormal, size: 2}
    mean: exp(1 + 0.2 * x[0] + 0.1 * x[1])
    response: {dist: gamma, dispersion: 1/2}
    fit: *gamma
  negative binomial, exposure:
    n: 300
    covariates:
      x: {dist: normal, size: 2}
      t: {dist: lognormal, meanlog: 2, sdlog: 1.5}
    mean: &exposed t * exp(dot(x, b))
    response: {dist: negative_binomial, alpha: 3}
    fit: {terms: [x], offset: log(t), family: negative_binomial, alpha: estimated}
  quasi-Poisson, exposure:
    n: 200
    covariates:
      x: {dist: normal, size: 2}
      t: {dist: lognormal}
    mean: *exposed
    response: {dist: negative_binomial, alpha: "9 / (t * exp(dot(x, b)))"}  # variance 10 × mean
    fit: {terms: [x], offset: log(t), family: poisson, dispersion: estimated}
  logistic, 50 slopes:
    n: 500
    tests: [ghl, combined]
    covariates:
      x: {dist: normal, size: 50}
    mean: expit(sum(x) / sqrt(50))
    response: *binary
    fit: *logistic
  logistic, 100 slopes:
    n: 500
    tests: [ghl, combined]
    covariates:
      x: {dist: normal, size: 100}
    mean: expit(sum(x) / 10)
    response: *binary
    fit: *logistic
  normal, 30 rows:
    n: 30
    mean: *line
    response: *normal
    fit: *least_squares
  normal, 20 slopes:
    n: 100
    tests: [ghl, combined, stute_zhu]
    covariates: *twenty
    mean: 1 + 0.2 * sum(x)
    response: *normal
    fit: *least_squares
  rare events:
    n: 500
    mean: expit(-4 + 2 * dot(x, b))
    response: *binary
    fit: *logistic
  inverse Gaussian:
    n: 100
    response: {dist: inverse_gaussian, dispersion: 0.5}
    fit: {terms: [x], family: inverse_gaussian, link: log, dispersion: 0.5}
  Poisson, 20 rows:
    n: 20
  quasi-Poisson, 150 rows:
    n: 150
    tests: [ghl, combined]
    covariates:
      x: {dist: normal, size: 2}
      t: {dist: lognormal}
    mean: *exposed
    response: {dist: negative_binomial, alpha: "7 / (t * exp(dot(x, b)))"}  # variance 8 × mean
    fit: {terms: [x], offset: log(t), family: poisson, dispersion: estimated}
  logistic, 40 slopes:
    n: 200
    tests: [ghl, combined]
    covariates:
      x: {dist: normal, size: 40}
    mean: expit(sum(x) / sqrt(40))
    response: *binary
    fit: *logistic
  logistic, weak slopes:
    n: 500
    tests: [ghl, combined, osius_rojek]
    covariates:
      x: {dist: normal, size: 3}
    mean: expit(0.25 * sum(x))
    response: *binary
    fit: *logistic
  negative binomial, 300 rows:
    n: 300
    tests: [ghl, combined, zeros]
    response: {dist: negative_binomial, alpha: 0.3}
    fit: {terms: [x], family: negative_binomial, alpha: estimated}
  least squares, exponential errors:
    n: 200
    tests: [ghl, combined]
    covariates:
      x: {dist: lognormal, size: 5}
      error: {dist: exponential}
    mean: &skewed 1 + 0.5 * sum(x) + error
    response: &no_more_noise {dist: normal, sd: 1.0e-6}
    fit: *least_squares
  least squares, lognormal errors:
    n: 200
    tests: [ghl, combined]
    covariates:
      x: {dist: lognormal, size: 5}
      error: {dist: lognormal}
    mean: *skewed
    response: *no_more_noise
    fit: *least_squares
  logistic, rare flags:
    n: 5000
    tests: &asymptotic [ghl_asymptotic, combined_asymptotic]
    covariates: &flags
      x: {dist: bernoulli, p: 0.05, size: 10}
      z: {dist: bernoulli, p: 0.05, size: 10}
    mean: expit(-3.5 + 0.4 * (sum(x) - sum(z)))
    response: *binary
    fit: &both_logistic {terms: [x, z], family: binomial}
  logistic, unbalanced factors:
    n: 10000
    tests: *asymptotic
    covariates:
      f: &unbalanced {dist: categorical, probabilities: [0.4, 0.2, 0.12, 0.08, 0.07, 0.05, 0.04, 0.04]}
      g: *unbalanced
      h: *unbalanced
    mean: expit(-4.1 + 0.1 * (f - g + h))
    response: *binary
    fit: {terms: [f, g, h], family: binomial}
  Poisson, rare flags:
    n: 10000
    tests: *asymptotic
    covariates: *flags
    mean: 0.05 * exp(0.4 * (sum(x) - sum(z)))
    fit: {terms: [x, z], family: poisson}
  logistic, lognormal x:
    n: 10000
    tests: *asymptotic
    covariates: &lognormals
      x: {dist: lognormal, size: 5}
      z: {dist: lognormal, size: 5}
    mean: expit(-3 + 0.1 * (sum(x) - sum(z)))
    response: *binary
    fit: *both_logistic
  gamma, ten lognormal x:
    n: 10000
    tests: *asymptotic
    covariates: *lognormals
    mean: exp(1 + 0.05 * (sum(x) - sum(z)))
    response: {dist: gamma, dispersion: 1}
    fit: {terms: [x, z], family: gamma, link: log}
