about: US age brackets, with ward and ICU beds given to the youngest first.
source: '"Updated epidemiological modeling", arguablywrong.home.blog, 27 March 2020'
days: 730

strata:
  age: [0-19, 20-44, 45-54, 55-64, 65-74, 75-84, 85+]

parameters:
  R0: {default: 2.2, min: 0, about: basic reproduction number}
  asymptomatic_fraction: {default: 0.5, min: 0, max: 1, about: share who never show symptoms}
  incubation_days: {default: 5, min: 0, about: mean days from infection to infectiousness}
  presymptomatic_days: {default: 2, min: 0, about: mean days infectious before symptoms can show}
  asymptomatic_days: {default: 10, min: 0, about: mean days infectious without symptoms}
  symptomatic_days: {default: 12.5, min: 0, about: mean days infectious with symptoms}
  nonsevere_days: {default: 11, min: 0, about: mean days in need of a ward bed}
  severe_days: {default: 13, min: 0, about: mean days in need of an ICU bed}
  hospital_beds: {default: 501470, min: 0, max: .inf, about: free ward beds, default_for: US}
  icu_beds: {default: 31482, min: 0, max: .inf, about: free ICU beds, default_for: US}
  symptomatic_contact: {default: 1, min: 0, about: weight of the symptomatic in transmission}
  patient_contact: {default: 0, min: 0, about: weight of patients in transmission}
  population:
    {by: age, min: 0, default: [81.98e6, 108.84e6, 41.63e6, 42.27e6, 30.48e6, 15.39e6, 6.55e6]}
  initial_incubating:
    {by: age, min: 0, default: [0, 10, 0, 0, 0, 0, 0], about: on top of the population}
  # Shares of the symptomatic who come to need a ward bed, or an ICU bed.
  nonsevere_fraction:   {by: age, min: 0, max: 1, default: [0.025, 0.166, 0.179, 0.189, 0.247, 0.277, 0.413]}
  severe_fraction:      {by: age, min: 0, max: 1, default: [0,     0.042, 0.104, 0.112, 0.188, 0.310, 0.290]}
  # Shares of patients who die, by the care they get.
  death_nonsevere_home: {by: age, min: 0, max: 1, default: [0.10,  0.15,  0.18,  0.20,  0.25,  0.31,  0.35]}
  death_severe_icu:     {by: age, min: 0, max: 1, default: [0,     0.05,  0.08,  0.23,  0.26,  0.34,  0.94]}
  death_severe_ward:    {by: age, min: 0, max: 1, default: [0,     0.10,  0.16,  0.45,  0.55,  0.67,  1]}
  death_severe_home:    {by: age, min: 0, max: 1, default: [0,     0.15,  0.24,  0.85,  0.95,  1,     1]}

kinds: {population: amount, initial_incubating: amount}

compartments:
  susceptible: {initial: population}
  incubating: {dwell: incubation_days, initial: "spread(initial_incubating, population)"}
  presymptomatic: {dwell: presymptomatic_days}
  asymptomatic: {dwell: asymptomatic_days}
  symptomatic: {dwell: symptomatic_days}
  nonsevere: {dwell: nonsevere_days}
  severe: {dwell: severe_days}
  recovered:
  dead:

flows:
  - {name: infections, from: susceptible, to: incubating, rate: beta * mix(spreading)}
  - {from: incubating, to: presymptomatic}
  - {from: presymptomatic, to: asymptomatic, share: asymptomatic_fraction}
  - {from: presymptomatic, to: symptomatic}
  - {from: asymptomatic, to: recovered}
  - {name: new_patients, from: symptomatic, to: nonsevere, share: nonsevere_fraction}
  - {name: new_patients, from: symptomatic, to: severe, share: severe_fraction}
  - {from: symptomatic, to: recovered}
  - {name: deaths, from: nonsevere, to: dead, share: {ward: 0, none: death_nonsevere_home}}
  - {from: nonsevere, to: recovered}
  - name: deaths
    from: severe
    to: dead
    share: {icu: death_severe_icu, ward: death_severe_ward, none: death_severe_home}
  - {from: severe, to: recovered}

capacity:
  pools: {ward: hospital_beds, icu: icu_beds}
  order: {age: first_to_last}
  priority:
    - {who: nonsevere, gets: ward}
    - {who: severe, gets: [icu, ward]}

counters:
  shortage_deaths: >-
    nonsevere_unserved * death_nonsevere_home / mean_days(nonsevere)
    + severe_in_ward * (death_severe_ward - death_severe_icu) / mean_days(severe)
    + severe_unserved * (death_severe_home - death_severe_icu) / mean_days(severe)

derived:
  spreading: >-
    presymptomatic + asymptomatic + symptomatic_contact * symptomatic
    + patient_contact * (nonsevere + severe)
  silent_days: mean_days(presymptomatic) + asymptomatic_fraction * mean_days(asymptomatic)
  patient_days: nonsevere_fraction * mean_days(nonsevere) + severe_fraction * mean_days(severe)
  contacts_per_case: dominant(silent_days + (1 - asymptomatic_fraction) * mean_days(symptomatic))
  beta: R0 / contacts_per_case
  R_t: >-
    dominant(beta * susceptible / stratum_size * (silent_days + (1 - asymptomatic_fraction)
    * (symptomatic_contact * mean_days(symptomatic) + patient_contact * patient_days)))

outputs: [nonsevere, severe, dead]
labels:
  nonsevere: patients needing a ward bed
  severe: patients needing an ICU bed
  dead: deaths
  deaths: daily deaths
  shortage_deaths: deaths caused by a lack of beds
  icu_beds: ICU beds
  hospital_beds: ward beds
  R0: reproduction number R0
  R_t: effective reproduction number
  susceptible: susceptible people
  asymptomatic_fraction: share without symptoms
  incubation_days: incubation period
  symptomatic_contact: transmission by the symptomatic
  patient_contact: transmission by patients
  nonsevere_days: stay on a ward
  severe_days: stay in intensive care
  nonsevere_fraction: share who need a ward bed
  severe_fraction: share who need an ICU bed
  death_nonsevere_home: risk of death without a ward bed
  death_severe_icu: risk of death in intensive care
  death_severe_ward: risk of death of ICU patients on a ward
  death_severe_home: risk of death of ICU patients without a bed
