description: Overfitting, as the calibration tests see it
# The model has the right form, but spends its n rows on 2 covariates that matter and `noise` that
# do not. Its predictions are then too extreme, as 1,000 new rows show.
n: [100, 400, 1600]
tests: [ghl, hosmer_lemeshow, link, combined]
replicates: 1000
labels: {noise: Needless covariates, link: Calibration curve}
covariates:
  x: {dist: normal, size: 2}
  z: {dist: normal, size: noise}
mean: expit(-0.5 + 0.7 * sum(x))
response: {dist: bernoulli}
scenarios:
  fitted:
    vary: {noise: [1, 5, 10, 20]}
    fit: {terms: [x, z], family: binomial}
    validate: {n: 1000}
  known:
    description: The true probabilities, with no fit
    null_hypothesis: true
    parameters: {noise: 1}
    fit: {predictions: expit(-0.5 + 0.7 * sum(x)), family: binomial}
