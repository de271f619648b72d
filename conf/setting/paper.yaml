description: Every simulation and the application in Surjanovic, Lockhart and Loughin
include:
  - null_distribution
  - power_quadratic
  - power_overdispersion
  - power_overdispersion_original
  - power_interaction
  - power_interaction_tabulated
  - power_link
  - large_models
  - large_models_g50
  - alcohol
panels:
  power: [power_quadratic, power_overdispersion, power_interaction]
