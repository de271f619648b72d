description: Many kinds of misfit, in four families with four covariates
n: 300
replicates: 1000
tests: [ghl, link, terms, shape, combined]
test_options: {combined: {parts: all}}
covariates:
  a: {dist: normal}
  b: {dist: uniform, low: -2, high: 2}
  c: {dist: normal}  # it has no effect on the mean
  group: {dist: bernoulli}
  row: {dist: categorical, levels: n, each: 1}
  exposure: {dist: lognormal, sdlog: 0.5}  # no fit has it
  signal: 0.5 * a + 0.3 * b + 0.4 * group
mean: signal
response: {dist: normal}
fit: {terms: [a, b, c, group], family: gaussian}
scenarios:
  normal: {null_hypothesis: true}
  normal_square: {mean: signal + 0.2 * a**2}
  normal_product: {mean: signal + 0.25 * a * b}
  normal_wave: {mean: signal + 0.5 * sin(pi * b)}
  normal_step: {mean: signal + 1.2 * (b > 0)}
  normal_variance: {response: {dist: normal, sd: exp(0.4 * signal)}}
  normal_spread: {response: {dist: normal, sd: exp(0.25 * c)}}
  normal_groups: {response: {dist: normal, sd: 1 + group}}
  normal_typo: {mean: signal + 15 * (row == 7)}

  logistic:
    null_hypothesis: true
    mean: expit(signal)
    response: &binary {dist: bernoulli}
    fit: &logistic {terms: [a, b, c, group], family: binomial}
  logistic_square: {mean: expit(signal + 0.6 * c**2 - 0.6), response: *binary, fit: *logistic}
  logistic_product: {mean: expit(signal + 0.6 * a * b), response: *binary, fit: *logistic}
  logistic_wave: {mean: expit(signal + 1.1 * sin(pi * b)), response: *binary, fit: *logistic}

  poisson:
    null_hypothesis: true
    mean: &counts exp(1 + 0.6 * signal)
    response: &count {dist: poisson}
    fit: &poisson {terms: [a, b, c, group], family: poisson}
  poisson_link: {mean: "max(4 + 3.5 * signal, 0.1)", response: *count, fit: *poisson}
  poisson_step: {mean: exp(1 + 0.6 * signal + 0.7 * (b > 0)), response: *count, fit: *poisson}
  poisson_overdispersion:
    {mean: *counts, response: {dist: negative_binomial, alpha: 0.2}, fit: *poisson}
  poisson_exposure: {mean: exposure * exp(1 + 0.6 * signal), response: *count, fit: *poisson}
  poisson_zeros: {mean: *counts, response: {dist: poisson, zero_inflation: 0.15}, fit: *poisson}
  poisson_ceiling: {mean: expit(0.6 * signal), response: {dist: binomial, trials: 8}, fit: *poisson}
  poisson_typo: {mean: exp(1 + 0.6 * signal) + 30 * (row == 7), response: *count, fit: *poisson}

  gamma:
    null_hypothesis: true
    mean: exp(signal)
    response: &positive {dist: gamma, dispersion: 0.25}
    fit: &gamma {terms: [a, b, c, group], family: gamma, link: log}
  gamma_square: {mean: exp(signal + 0.1 * b**2), response: *positive, fit: *gamma}
  gamma_variance:
    {mean: exp(signal), response: {dist: inverse_gaussian, dispersion: 0.15}, fit: *gamma}
  gamma_spread:
    {mean: exp(signal), response: {dist: gamma, dispersion: 0.25 * exp(0.5 * c)}, fit: *gamma}
