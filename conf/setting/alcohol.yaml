description: Poisson models of drinks taken on a Saturday (DeHart et al. 2008)
source: >
  The file is DeHartSimplified.csv, which comes with Bilder and Loughin's Analysis of
  Categorical Data with R at chrisbilder.com/categorical.
where: dayweek == 6
tests: [ghl, naive_hl, stute_zhu, su_wei]
groups: [10, 18]
# The paper's Stute-Zhu values rest on these percentiles; see docs/methods.md.
cases:
  1:
    description: Main effects and five interactions
    formula: &interactions >
      numall ~ prel + negevent + gender + rosn + age + desired + state
      + rosn:prel + age:rosn + desired:gender + desired:age + state:negevent
    family: poisson
    link: log
    test_options: {stute_zhu: {percentile: 0.80}}
  2:
    description: Case 1 with the square-root link
    formula: *interactions
    family: poisson
    link: sqrt
    test_options: {stute_zhu: {percentile: 0.85}}
  3:
    description: Main effects only
    formula: numall ~ prel + negevent + gender + rosn + age + desired + state
    family: poisson
    link: log
    test_options: {stute_zhu: {percentile: 0.90}}
  3 without state:
    description: The supplement's follow-up of case 3
    formula: numall ~ prel + negevent + gender + rosn + age + desired
    family: poisson
    link: log
