description: The combined test beside the paper's four, in its designs and two that it does not aim at
tests: [naive_hl, ghl, su_wei, stute_zhu, combined]
include:
  - null_distribution
  - power_quadratic
  - power_overdispersion
  - power_interaction
  - power_link
  - power_wave
  - power_step
panels:
  misfits: [power_quadratic, power_overdispersion, power_interaction, power_link, power_wave, power_step]
