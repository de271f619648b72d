description: Size of GHL for each family and link, with known and estimated dispersion
null_hypothesis: true
tests: [ghl]
covariates:
  x: {dist: uniform, low: -3, high: 3}
mean: exp(1.15 + 0.384 * x)
scenarios:
  normal known:
    mean: &line 5 + x
    response: &normal {dist: normal, sd: 2}
    fit: {terms: [x], family: gaussian, link: identity, dispersion: 4}
  normal estimated:
    mean: *line
    response: *normal
    fit: {terms: [x], family: gaussian, link: identity, dispersion: estimated}
  logit known:
    mean: &logit expit(0.6 * x)
    response: {dist: binomial}
    fit: {terms: [x], family: binomial, link: logit}
  logit estimated:
    mean: *logit
    response: {dist: binomial}
    fit: {terms: [x], family: binomial, link: logit, dispersion: estimated}
  probit known:
    mean: &probit normal_cdf(0.36 * x)
    response: {dist: binomial}
    fit: {terms: [x], family: binomial, link: probit}
  probit estimated:
    mean: *probit
    response: {dist: binomial}
    fit: {terms: [x], family: binomial, link: probit, dispersion: estimated}
  cauchit known:
    mean: &cauchit 1/2 + arctan(0.7 * x) / pi
    response: {dist: binomial}
    fit: {terms: [x], family: binomial, link: cauchit}
  cauchit estimated:
    mean: *cauchit
    response: {dist: binomial}
    fit: {terms: [x], family: binomial, link: cauchit, dispersion: estimated}
  cloglog known:
    mean: &cloglog 1 - exp(-exp(-0.5 + 0.4 * x))
    response: {dist: binomial}
    fit: {terms: [x], family: binomial, link: cloglog}
  cloglog estimated:
    mean: *cloglog
    response: {dist: binomial}
    fit: {terms: [x], family: binomial, link: cloglog, dispersion: estimated}
  poisson log known:
    response: {dist: poisson}
    fit: {terms: [x], family: poisson, link: log}
  poisson log estimated:
    response: {dist: poisson}
    fit: {terms: [x], family: poisson, link: log, dispersion: estimated}
  poisson sqrt known:
    mean: &square (2.08 + 0.360 * x)**2
    response: {dist: poisson}
    fit: {terms: [x], family: poisson, link: sqrt}
  poisson sqrt estimated:
    mean: *square
    response: {dist: poisson}
    fit: {terms: [x], family: poisson, link: sqrt, dispersion: estimated}
  gamma known:
    response: {dist: gamma, dispersion: 0.5}
    fit: {terms: [x], family: gamma, link: log, dispersion: 0.5}
  gamma estimated:
    response: {dist: gamma, dispersion: 0.5}
    fit: {terms: [x], family: gamma, link: log, dispersion: estimated}
  inverse gaussian known:
    response: {dist: inverse_gaussian, dispersion: 0.1}
    fit: {terms: [x], family: inverse_gaussian, link: log, dispersion: 0.1}
  inverse gaussian estimated:
    response: {dist: inverse_gaussian, dispersion: 0.1}
    fit: {terms: [x], family: inverse_gaussian, link: log, dispersion: estimated}
  negative binomial known:
    response: {dist: negative_binomial, alpha: 0.25}
    fit: {terms: [x], family: negative_binomial, link: log, alpha: 0.25}
  negative binomial estimated:
    response: {dist: negative_binomial, alpha: 0.25}
    fit: {terms: [x], family: negative_binomial, link: log, alpha: estimated}
