about: SIR with a latent period.
source: 'Bruno Gonçalves, "Epidemic Modeling 102", April 2020'
integrator: rk4

parameters:
  population: {default: 100000, min: 0}
  initial_infectious: {default: 10, min: 0, about: part of the population}
  R0: {default: 2, min: 0, about: basic reproduction number}
  infectious_days: {default: 10, min: 0, about: mean days infectious}
  latent_days: {default: 2.5, min: 0, about: mean days from infection to infectiousness}

kinds: {population: amount, initial_infectious: amount}

compartments:
  susceptible: {initial: population - first_cases}
  exposed: {dwell: latent_days}
  infectious: {dwell: infectious_days, initial: first_cases}
  recovered:

flows:
  - {name: infections, from: susceptible, to: exposed, rate: beta * mix(infectious)}
  - {from: exposed, to: infectious}
  - {from: infectious, to: recovered}

derived:
  first_cases: spread(initial_infectious, population)
  beta: R0 / dominant(mean_days(infectious))
  R_t: dominant(beta * mean_days(infectious) * susceptible / stratum_size)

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
