# Its run has the optional parts of format 1. Never regenerate that.
design: {file: rows.csv, rows: resample}
n: 30
vary: {J: [0, 0.5]}
null_scenario: J=0
mean: exp(1 + 0.5 * x + J * x**2 + 0.2 * (site == 'b'))
response: {dist: poisson}
fit: {terms: [x, site], family: poisson}
tests: [ghl, ghl_boot]
test_options: {ghl_boot: {test: ghl, bootstrap: 19, label: Drawn}}
published: rates.csv
replicates: 20
