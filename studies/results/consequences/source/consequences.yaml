description: What a misfit does
n: 200
tests: [ghl, combined]
vary:
  strength: [0, 0.25, 0.5, 0.75, 1]
  misfit:
    quadratic:
      covariates: {risk: exp(0.45 * x + 0.25 * strength * x**2)}
    interaction:
      covariates: {risk: exp(0.45 * x + 0.6 * strength * x * (z - 0.5))}
    link:
      parameters: {power: 'max(strength, 1e-6)'}
      covariates: {risk: (1 + power * 0.45 * x)**(1 / power)}
    overdispersion:
      response: {dist: negative_binomial, alpha: 'max(0.4 * strength, 1e-6)'}
  treatment:
    randomised:
      covariates: {chance: 0.5 + 0 * x}
    confounded:
      covariates: {chance: expit(0.5 * x + (x**2 - 4/3) + 2 * x * (z - 0.5))}
null_scenario: strength=0
covariates:
  x: {dist: uniform, low: -2, high: 2}
  z: {dist: bernoulli}
  risk: exp(0.45 * x)
  t: {dist: bernoulli, p: chance}
mean: exp(0.8 + 0.3 * t + 0.3 * z) * risk
response: {dist: poisson}
fit:
  terms: [t, x, z]
  family: poisson
fits:
  sandwich: {se: robust}
  flexible:
    terms: [t, x, z, x**2, x * z]
    se: robust
  pretest: {if_rejected_by: ghl, then: flexible}
estimates:
  effect: {term: t, truth: 0.3}
figure: {x: strength, columns: misfit, rows: treatment}
labels: {effect: the treatment's effect}
options: {seed: 0, alpha: 0.05, replicates: 2500}
