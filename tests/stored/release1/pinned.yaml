n: 60
groups: [4, 6]
replicates: 10
tests: [ghl, naive_hl, hosmer_lemeshow, su_wei, stute_zhu, own.py:pearson]
test_options: {su_wei: {n_resamples: 199}}
fit: {terms: [x], family: binomial}
scenarios:
  drawn:
    covariates:
      x: {dist: normal, size: 2}
    mean: expit(sum(x) / 2)
    response: {dist: binomial, trials: 3}
  generated:
    generator: own.py:votes
