description: Clustered counts with a correct mean, tested as independent and by signs
# Each litter of 10 rows has its own intercept and its own dose. Averaged over the litters, the mean
# is still log-linear, so the model's mean is right in `correct` whatever the sd.
n: 400
replicates: 1000
tests: [naive_hl, ghl, su_wei, stute_zhu, all_parts, ghl_signs, combined_signs, dependence]
test_options:
  all_parts: {test: combined, parts: all, label: Combined}
  ghl_signs: {test: ghl, clusters: litter, label: GHL by signs}
  combined_signs: {test: combined, parts: all, clusters: litter, label: Combined by signs}
  dependence: {clusters: litter}
labels: {sd: Litter SD}
covariates:
  litter: {dist: normal, sd: sd, each: 10}
  dose: {dist: uniform, low: -1, high: 1, each: 10}
  x: {dist: uniform, low: -1.5, high: 1.5}
response: {dist: poisson}
fit: {terms: [dose, x], family: poisson}
scenarios:
  correct:
    description: The mean is right
    vary: {sd: [0, 0.25, 0.5]}
    mean: exp(1 + 0.4 * dose + 0.4 * x + litter)
  curved:
    description: The model lacks a square of x
    vary: {sd: [0, 0.25, 0.5]}
    mean: exp(1 + 0.4 * dose + 0.4 * x + 0.15 * x**2 + litter)
