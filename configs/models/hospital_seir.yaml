about: SEIR with a path through the ward and intensive care, for an epidemic that is under way.
days: 120

parameters:
  population: {default: 60.4e6, min: 1}
  initial_exposed: {default: 10000, min: 0}
  initial_infectious: {default: 5000, min: 0}
  initial_ward: {default: 0, min: 0}
  initial_icu: {default: 0, min: 0}
  R: {default: 2.5, min: 0, about: reproduction number if all were susceptible}
  latent_days: {default: 3, min: 1}
  infectious_days: {default: 4, min: 1}
  hospital_fraction: {default: 0.04, min: 0, max: 1, about: share of the infected who are admitted}
  icu_fraction: {default: 0.12, min: 0, max: 1, about: share of admissions that go to intensive care}
  ward_days: {default: 14, min: 1}
  icu_days: {default: 12, min: 1}
  ward_fatality: {default: 0.2, min: 0, max: 1, about: "deaths for each ward stay, those at home included"}
  icu_fatality: {default: 0.4, min: 0, max: 1}

kinds:
  population: amount
  initial_exposed: amount
  initial_infectious: amount
  initial_ward: amount
  initial_icu: amount

compartments:
  susceptible: {initial: population - initial_exposed - initial_infectious - initial_ward - initial_icu}
  exposed: {dwell: latent_days, initial: initial_exposed}
  infectious: {dwell: infectious_days, initial: initial_infectious}
  ward: {dwell: ward_days, initial: initial_ward}
  icu: {dwell: icu_days, initial: initial_icu}
  recovered:
  dead:

flows:
  - {name: infections, from: susceptible, to: exposed, rate: R / dominant(infectious_days) * mix(infectious)}
  - {from: exposed, to: infectious}
  - {from: infectious, to: ward, share: hospital_fraction * (1 - icu_fraction)}
  - {from: infectious, to: icu, share: hospital_fraction * icu_fraction}
  - {from: infectious, to: recovered}
  - {name: deaths, from: ward, to: dead, share: ward_fatality}
  - {from: ward, to: recovered}
  - {name: deaths, from: icu, to: dead, share: icu_fatality}
  - {from: icu, to: recovered}

derived:
  R_t: R * susceptible / N

outputs: [ward, icu, deaths, R_t]
labels: {ward: patients on wards, icu: patients in intensive care, deaths: daily deaths}
