about: >-
  SEIR for an epidemic that is under way, seen through reported cases and deaths. Only ratios
  matter to the reports, so infections are counted as those who will be reported as cases.
step: 1
days: 70

parameters:
  population: {default: 1e7, min: 1}
  initial_incidence: {default: 1e-4, min: 0, max: 0.01, about: daily cases a person on day 0}
  initial_R: {default: 1, min: 0, about: the reproduction number just before day 0}
  initial_death_ratio: {default: 1, min: 0, about: deaths under way on day 0 against the steady level}
  R: {default: 1, min: 0, about: reproduction number}
  detection: {default: 1, min: 0, about: reported cases for each infection of the model}
  fatality: {default: 0.05, min: 0, max: 1, about: deaths for each infection of the model}
  latent_days: {default: 3, min: 1}
  infectious_days: {default: 4, min: 1}
  dying_days: {default: 10, min: 2, about: mean days from a case's report to the death's}

kinds: {population: amount}

compartments:
  susceptible: {initial: population * (1 - 50 * initial_incidence)}
  exposed: {dwell: latent_days, initial: daily * latent_days * initial_R}
  infectious: {dwell: infectious_days, initial: daily * infectious_days}
  dying: {dwell: {mean: dying_days, order: 2}, initial: daily * fatality * dying_days * initial_death_ratio}
  recovered:
  dead:

flows:
  - {from: susceptible, to: exposed, rate: R / dominant(infectious_days) * mix(infectious)}
  - {name: resolved, from: infectious, to: dying, share: fatality}
  - {name: resolved, from: infectious, to: recovered}
  - {from: exposed, to: infectious}
  - {name: deaths, from: dying, to: dead}

derived:
  daily: population * initial_incidence
  cases: resolved * detection

outputs: [cases, deaths]
units: {cases: people a day}
