description: The combined test beside the paper's four, in its designs and against a wave and a step
tests: [naive_hl, ghl, su_wei, stute_zhu, combined, all_parts]
test_options:
  all_parts: {test: combined, parts: all, label: 'Combined, all parts'}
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
