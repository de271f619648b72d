# What Surjanovic, Lockhart and Loughin (arXiv:2007.11049) report. Their rates are in conf/published.
alpha: 0.05
replicates: 2500

application:
  setting: alcohol
  cases: ["1", "2", "3"]
  pvalues:
    - {test: ghl, groups: 10, values: [0.433, 0.025, 0.050]}
    - {test: naive_hl, groups: 10, values: [0.675, 0.275, 0.048]}
    - {test: ghl, groups: 18, values: [0.065, 0.004, 0.031]}
    - {test: naive_hl, groups: 18, values: [0.118, 0.035, 0.029]}
    - {test: stute_zhu, groups: null, values: [0.101, 0.988, 0.002]}
  note: >-
    The paper read its Stute-Zhu p-values from a printed table, and case 2 converges so slowly
    that the usual tolerance moves the fifth decimal.
  none_reject:
    claim: Without state, none of the paper's tests rejects case 3
    case: 3 without state

# `check` names a function in findings.py. A claim is about all of its setting's scenarios, unless
# it lists some. `threshold` is the paper's Bonferroni threshold, 0.05 / 24.
unless_given: {n: 100, groups: 10, threshold: 0.0020833}
findings:
  null_distribution:
    - {claim: GHL's size never differs significantly from 0.05, check: off_level, test: ghl, count: 0}
    - {claim: The naive test's size differs in three settings, check: off_level, test: naive_hl, count: 3}
    - {claim: Su-Wei's size differs in two settings, check: off_level, test: su_wei, count: 2}
    - claim: Stute-Zhu's size differs in four settings (without setting 4)
      check: off_level
      test: stute_zhu
      count: 4
      scenarios: ["1", 1b, "2", 2b, "3", 3b, "5", "6"]
    - {claim: The naive test rejects too rarely in setting 4, check: under_level, test: naive_hl, scenarios: ["4"]}
    - {claim: The naive test's size is nearer 0.05 at n = 500, check: improves_with_n, test: naive_hl}
    - {claim: Stute-Zhu's size is nearer 0.05 at n = 500, check: improves_with_n, test: stute_zhu}
    - {claim: Su-Wei's size still differs somewhere at n = 500, check: off_level_somewhere, test: su_wei, n: 500}
  power_quadratic:
    - {claim: GHL detects the missing quadratic term, check: has_power, test: ghl, scenarios: [J=10]}
    - {claim: Stute-Zhu beats GHL and the naive test at every J, check: beats, test: stute_zhu, others: [ghl, naive_hl]}
    - {claim: "Stute-Zhu beats Su-Wei at J = 6, 8 and 10", check: beats, test: stute_zhu, others: [su_wei], scenarios: [J=6, J=8, J=10]}
    - {claim: Stute-Zhu and Su-Wei do not differ at J = 4, check: ties, test: stute_zhu, others: [su_wei], scenarios: [J=4]}
    - {claim: Su-Wei has more power than the grouped tests, check: leads, test: su_wei, others: [ghl, naive_hl]}
  power_overdispersion:
    - {claim: GHL has the most power at every J, check: leads, test: ghl, others: [naive_hl, su_wei, stute_zhu]}
    - {claim: "GHL beats the naive test at J = 1/8, 1/4 and 1/2", check: beats, test: ghl, others: [naive_hl], scenarios: [J=0.125, J=0.25, J=0.5]}
    - {claim: GHL beats Su-Wei and Stute-Zhu at every J, check: beats, test: ghl, others: [su_wei, stute_zhu]}
  power_overdispersion_original:
    - {claim: Stute-Zhu in its original form cannot detect overdispersion, check: lacks_power, test: stute_zhu}
  power_interaction:
    - {claim: GHL detects the missing interaction, check: has_power, test: ghl, scenarios: [J=20]}
    - {claim: GHL beats Su-Wei at J = 16 and 20, check: beats, test: ghl, others: [su_wei], scenarios: [J=16, J=20]}
    - {claim: Su-Wei has more power than GHL at n = 500, check: leads, test: su_wei, others: [ghl], n: 500}
    - {claim: "Stute-Zhu beats GHL at J = 12, 16 and 20", check: beats, test: stute_zhu, others: [ghl], scenarios: [J=12, J=16, J=20]}
    - {claim: GHL and the naive test do not differ at any J, check: ties, test: ghl, others: [naive_hl]}
  power_link:
    - {claim: GHL detects the identity link, check: has_power, test: ghl, scenarios: [identity]}
    - {claim: Stute-Zhu has the most power against the identity link, check: leads, test: stute_zhu, others: [ghl, naive_hl, su_wei], scenarios: [identity]}
    - {claim: "All tests have low power (here: under 0.2)", check: rates_under, test: ghl, others: [naive_hl, su_wei, stute_zhu], bound: 0.2}
  large_models:
    - {claim: The naive test's mean falls with d at n = 100, check: mean_falls, test: naive_hl}
    - {claim: The naive test's mean falls with d at n = 500, check: mean_falls, test: naive_hl, n: 500}
    - {claim: That fall is smaller at n = 500, check: falls_less_with_n, test: naive_hl}
    - {claim: The naive test's size falls with d at n = 100, check: rate_falls, test: naive_hl}
    - {claim: The naive test's size falls with d at n = 500, check: rate_falls, test: naive_hl, n: 500}
    - {claim: GHL's mean stays at G − 1 at n = 100, check: mean_holds, test: ghl}
    - {claim: GHL's mean stays at G − 1 at n = 500, check: mean_holds, test: ghl, n: 500}
    - {claim: GHL's size stays at 0.05 at n = 100, check: rate_holds, test: ghl}
    - {claim: GHL's size stays at 0.05 at n = 500, check: rate_holds, test: ghl, n: 500}
  large_models_g50:
    - {claim: "With G = 50, the naive test's mean falls with d at n = 100", check: mean_falls, test: naive_hl, groups: 50}
    - {claim: "With G = 50, the naive test's mean falls with d at n = 500", check: mean_falls, test: naive_hl, groups: 50, n: 500}
    - {claim: "With G = 50, GHL's mean stays at its df at n = 100", check: mean_holds, test: ghl, groups: 50}
    - {claim: "With G = 50, GHL's mean stays at its df at n = 500", check: mean_holds, test: ghl, groups: 50, n: 500}
    - {claim: "With G = 50, GHL's size stays at 0.05 at n = 100", check: rate_holds, test: ghl, groups: 50}
    - {claim: "With G = 50, GHL's size stays at 0.05 at n = 500", check: rate_holds, test: ghl, groups: 50, n: 500}
