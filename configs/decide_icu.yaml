# Run it with "ensemble decide". The strength of the lockdown is illustrative.
title: When should a lockdown start and end, to keep intensive care within its beds?
model: age_triage
days: 730
draws: 4096
seed: 1

parameters:
  R0: {uniform: [1.8, 3.0]}
  asymptomatic_fraction: {uniform: [0.15, 0.50]}
  incubation_days: {uniform: [4.1, 7.0]}

outputs: [severe, dead]

thresholds:
  icu_overflow: {output: severe, above: icu_beds}

scenarios:
  baseline: {}
  trigger:
    interventions:
      - name: lockdown
        parameter: R0
        scale: 0.3
        when:
          output: severe
          above: {decide: [500, 20000]}
          off_below: {decide: [500, 20000]}

goal:
  minimise: lockdown_days_on
  subject_to:
    - {chance_of: icu_overflow_exceeded, at_most: 5%}
