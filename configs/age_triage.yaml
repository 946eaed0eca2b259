# "ensemble models age_triage" lists the parameters and outputs.
title: An uncontrolled epidemic in the United States
model: age_triage
days: 730
draws: 10000
seed: 1

parameters:  # the others keep the model's defaults
  R0: {uniform: [1.8, 3.0]}
  asymptomatic_fraction: {uniform: [0.15, 0.50]}
  incubation_days: {uniform: [4.1, 7.0]}

outputs: [nonsevere, severe, dead]

thresholds:
  icu_overflow: {output: severe, above: icu_beds}
