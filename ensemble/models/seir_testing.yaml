about: SEIR with delays of any order, and testing that moves a number of people a day to quarantine.
source: 'isee systems, "COVID-19: Modeling Distributions of Incubation and Recovery Times"'
step: 0.25

parameters:
  population: {default: 1e6, min: 0}
  initial_exposed: {default: 100, min: 0, about: part of the population}
  R0: {default: 2.2, min: 0, about: basic reproduction number without testing}
  latent_days: {default: 5, min: 0, about: mean days from infection to infectiousness}
  infectious_days: {default: 10, min: 0, about: mean days infectious}
  delay_order: {default: 3, min: 1, max: 9, whole: true, about: stages in each delay}
  exposed_found_per_day: {default: 0, min: 0, about: exposed people that testing finds}
  infectious_found_per_day: {default: 0, min: 0, about: infectious people that testing finds}

kinds:
  population: amount
  initial_exposed: amount
  exposed_found_per_day: amount
  infectious_found_per_day: amount

compartments:
  susceptible: {initial: population - first_cases}
  exposed: {dwell: {mean: latent_days, order: delay_order}, initial: first_cases}
  infectious: {dwell: {mean: infectious_days, order: delay_order}}
  recovered:
  quarantined:

flows:
  - {name: infections, from: susceptible, to: exposed, rate: beta * mix(infectious)}
  - {name: onsets, from: exposed, to: infectious}
  - {from: infectious, to: recovered}
  - name: found
    from: exposed
    to: quarantined
    people_per_day: spread(exposed_found_per_day, exposed)
  - name: found
    from: infectious
    to: quarantined
    people_per_day: spread(infectious_found_per_day, infectious)

derived:
  first_cases: spread(initial_exposed, population)
  beta: R0 / dominant(mean_days(infectious))
  R_t: dominant(beta * mean_days(infectious) * susceptible / stratum_size)  # without testing

outputs: [susceptible, infectious, quarantined]
labels:
  R0: reproduction number R0
  R_t: effective reproduction number
  susceptible: susceptible people
  infectious: infectious people
  infectious_days: infectious period
  latent_days: latent period
  initial_exposed: number exposed on day 0
  quarantined: people quarantined
