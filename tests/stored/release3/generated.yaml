n: 60
replicates: 12
tests: [ghl, own.py:pearson]
generator: own.py:counts
fit: {terms: [x], family: poisson}
