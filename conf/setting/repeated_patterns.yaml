description: Correct logistic models with d coefficients and m covariate patterns
null_hypothesis: true
n: 500
tests: [hosmer_lemeshow, ghl]
test_options: {ghl: {grouping: size}}  # the classic test's groups
vary: {d: [2, 5, 10, 15, 20, 25], m: [50, 100, 500]}
covariates:
  x: {dist: normal, size: d - 1}
patterns: min(m, n)
mean: expit(0.1 + sqrt(0.5 / (d - 1)) * sum(x))  # the same law of means at every d
response: {dist: binomial}
fit: {terms: [x], family: binomial, link: logit}
