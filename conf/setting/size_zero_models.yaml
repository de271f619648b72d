description: Size in zero-inflated, hurdle and truncated models
null_hypothesis: true
n: 300
replicates: 2000
tests: [ghl, link, terms, shape, dispersion, counts, combined]
test_options:
  combined: {parts: all}
covariates:
  x: {dist: uniform, low: -1.5, high: 1.5}
  z: {dist: uniform, low: -1.5, high: 1.5}
mean: exp(1.3 + 0.4 * x - 0.2 * z)
# A hurdle is a truncated count with zeros added. Their chance here is the one that it fits.
scenarios:
  inflated_poisson:
    response: {dist: poisson, zero_inflation: expit(-0.7 + 0.6 * x)}
    fit: {terms: [x, z], family: poisson, zeros: inflated, zero_terms: [x]}
  inflated_nb:
    response: {dist: negative_binomial, alpha: 0.4, zero_inflation: expit(-0.7 + 0.6 * x)}
    fit: {terms: [x, z], family: negative_binomial, alpha: estimated, zeros: inflated, zero_terms: [x]}
  hurdle_poisson:
    response: {dist: truncated_poisson, zero_inflation: exp(-exp(0.1 + 0.4 * x))}
    fit: {terms: [x, z], family: poisson, zeros: hurdle}
  hurdle_nb:
    response: {dist: truncated_negative_binomial, alpha: 0.4, zero_inflation: exp(-exp(0.1 + 0.4 * x))}
    fit: {terms: [x, z], family: negative_binomial, alpha: estimated, zeros: hurdle}
  truncated_poisson:
    response: {dist: truncated_poisson}
    fit: {terms: [x, z], family: poisson, zeros: truncated}
  truncated_nb:
    response: {dist: truncated_negative_binomial, alpha: 0.4}
    fit: {terms: [x, z], family: negative_binomial, alpha: estimated, zeros: truncated}
