# The sizes and dates of these measures are illustrative.
title: What would acting buy? Six responses to an epidemic in the United States
model: age_triage
start_date: 2020-01-01
days: 1095
draws: 10000
keep: 2000
seed: 1

parameters:
  R0: {uniform: [1.8, 3.0]}
  asymptomatic_fraction: {uniform: [0.15, 0.50]}
  incubation_days: {uniform: [4.1, 7.0]}

outputs: [dead, severe, nonsevere, shortage_deaths]

thresholds:
  icu_overflow: {output: severe, above: icu_beds}

scenarios:
  no control: {}
  distancing:
    interventions:
      - parameter: R0
        scale: {uniform: [0.5, 0.7]}
        from_date: 2020-07-01
        until_date: 2021-07-01
        ramp_days: 14
  isolating the symptomatic:
    interventions:
      - {parameter: symptomatic_contact, set: {uniform: [0.4, 0.7]}, from_date: 2020-07-01}
  surge beds:
    interventions:
      - {parameter: icu_beds, scale: 3, from_date: 2020-05-01, ramp_days: 60}
      - {parameter: hospital_beds, scale: 2, from_date: 2020-05-01, ramp_days: 60}
  ICU trigger:
    interventions:
      - {parameter: R0, scale: 0.3, when: {output: severe, above: 10000, off_below: 5000}}
  unlimited beds:
    parameters: {icu_beds: .inf, hospital_beds: .inf}
