# The disease and the dates are illustrative. This needs the "countries" extra.
title: What would closing Kenya's schools buy?
model: seir
country: Kenya
days: 365
draws: 4096
seed: 1

parameters:
  R0: {uniform: [1.6, 2.2]}
  latent_days: 2
  infectious_days: 4
  initial_infectious: 1000

outputs: [infectious, recovered, R_t]

scenarios:
  open: {}
  closed for twelve weeks:
    interventions:
      - {parameter: school_contacts, set: 0, from_day: 40, for_days: 84}
      - {parameter: home_contacts, scale: {uniform: [1, 1.3]}, from_day: 40, for_days: 84}
