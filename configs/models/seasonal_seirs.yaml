about: >-
  SEIRS for one season of a respiratory virus, seen through hospital admissions. The susceptible
  are those who could be infected when the season begins, so R is the reproduction number then.
step: 1
days: 300

parameters:
  population: {default: 1e7, min: 1}
  R: {default: 1.1, min: 0, about: reproduction number while all are susceptible}
  initial_admissions: {default: 2e-7, min: 0, max: 1e-5, about: daily admissions a person on day 0}
  imported_admissions: {default: 2e-8, min: 0, max: 1e-5, about: the same from infections caught elsewhere}
  severity: {default: 0.004, min: 2e-4, max: 1, about: admissions for each infection}
  admitting: {default: 1, min: 0, about: reported admissions against the usual}
  latent_days: {default: 1.5, min: 1}
  infectious_days: {default: 2, min: 1}
  immune_days: {default: 200, min: 1}

kinds: {population: amount}

compartments:
  susceptible: {initial: population - daily * (latent_days + infectious_days)}
  exposed: {dwell: latent_days, initial: daily * latent_days}
  infectious: {dwell: infectious_days, initial: daily * infectious_days}
  recovered: {dwell: immune_days}

flows:
  - {from: susceptible, to: exposed, rate: R / infectious_days * infectious / population + imported_admissions / severity}
  - {from: exposed, to: infectious}
  - {name: resolved, from: infectious, to: recovered}
  - {from: recovered, to: susceptible}

derived:
  daily: population * initial_admissions / severity
  admissions: resolved * severity * admitting

outputs: [admissions]
units: {admissions: people a day}
labels: {imported_admissions: daily admissions a person from infections caught elsewhere}
