about: Each case incubates, and infects others, for a whole number of days before presenting.
source: 'Garrett A. Hughes, "COVID-19 Dynamics, Part One: Infection Dynamics", April 2020'
days: 200

parameters:
  population: {default: 1e6, min: 0}
  initial_incubating: {default: 10, min: 0, about: part of the population}
  max_multiplier: {default: 0.3, min: 0, about: daily infections by one case when all are susceptible}
  incubation_min_days: {default: 2, min: 1, max: 365, whole: true, about: shortest period}
  incubation_max_days: {default: 14, min: 1, max: 365, whole: true, about: longest period}

kinds: {population: amount, initial_incubating: amount}

compartments:
  susceptible: {initial: population - first_cases}
  incubating: {dwell: {uniform: [incubation_min_days, incubation_max_days]}, initial: first_cases}
  presenting:

flows:
  - name: infections
    from: susceptible
    to: incubating
    rate: min(1, beta * mix(incubating))
  - {name: new_cases, from: incubating, to: presenting}

derived:
  first_cases: spread(initial_incubating, population)
  beta: max_multiplier / dominant(1)
  infection_probability: total(infections) / total(susceptible + infections)
  R_t: dominant(beta * mean_days(incubating) * susceptible / stratum_size)

outputs: [susceptible, incubating, presenting]
units: {infection_probability: probability a day}
labels:
  R_t: effective reproduction number
  susceptible: susceptible people
  incubating: people incubating
  presenting: cases presented
  max_multiplier: daily infections by one case
  incubation_min_days: shortest incubation period
  incubation_max_days: longest incubation period
