about: SEIR with asymptomatic and symptomatic cases.
source: 'Bruno Gonçalves, "Epidemic Modeling 102", April 2020'
integrator: rk4

parameters:
  population: {default: 100000, min: 0}
  initial_infectious: {default: 10, min: 0, about: part of the population}
  R0: {default: 2, min: 0, about: basic reproduction number}
  infectious_days: {default: 10, min: 0, about: mean days infectious}
  latent_days: {default: 2.5, min: 0, about: mean days from infection to infectiousness}
  asymptomatic_fraction: {default: 0.4, min: 0, max: 1, about: share who never show symptoms}
  asymptomatic_infectiousness: {default: 0.75, min: 0, about: relative to the symptomatic}

kinds: {population: amount, initial_infectious: amount}

compartments:
  susceptible: {initial: population - first_cases}
  exposed: {dwell: latent_days}
  asymptomatic: {dwell: infectious_days}
  symptomatic: {dwell: infectious_days, initial: first_cases}
  recovered:

flows:
  - {name: infections, from: susceptible, to: exposed, rate: beta * mix(spreading)}
  - {from: exposed, to: asymptomatic, share: asymptomatic_fraction}
  - {from: exposed, to: symptomatic}
  - {from: asymptomatic, to: recovered}
  - {from: symptomatic, to: recovered}

derived:
  first_cases: spread(initial_infectious, population)
  infectious: asymptomatic + symptomatic
  spreading: symptomatic + asymptomatic_infectiousness * asymptomatic
  spreading_days: >-
    asymptomatic_fraction * asymptomatic_infectiousness * mean_days(asymptomatic)
    + (1 - asymptomatic_fraction) * mean_days(symptomatic)
  beta: R0 / dominant(spreading_days)
  R_t: dominant(beta * spreading_days * susceptible / stratum_size)

outputs: [susceptible, infectious, recovered]
labels:
  recovered: people recovered
  R0: reproduction number R0
  R_t: effective reproduction number
  susceptible: susceptible people
  infectious: infectious people
  infectious_days: infectious period
  latent_days: latent period
  initial_infectious: number infectious on day 0
  asymptomatic_fraction: share without symptoms
  asymptomatic_infectiousness: infectiousness without symptoms
