description: Correct Poisson models with d coefficients
null_hypothesis: true
published: published/large_models.csv
tests: [naive_hl, ghl]
vary: {d: [2, 10, 20, 30, 40, 50]}
covariates:
  x: {dist: normal, size: d - 1}
mean: exp(1.67 + sqrt(0.0717 / (d - 1)) * sum(x))  # the same law of means at every d
response: {dist: poisson}
fit: {terms: [x], family: poisson, link: log}
