description: Counts that level off at a dose of J
vary: {J: [4, 3, 2, 1]}  # at J = 4 the model is right
n: 100
covariates:
  dose: {dist: uniform, low: 0, high: 4}
mean: exp(1 + 0.3 * min(dose, J))
response: {dist: poisson}
fit: {terms: [dose], family: poisson}
