about: SEIR in three age classes, with one supply of doses that goes to the oldest first.
integrator: rk4
days: 300
strata:
  age: [young, adult, old]
  vaccine: [unvaccinated, vaccinated]
parameters:
  population: {by: age, min: 0, default: [14799290, 16526302, 28961159]}
  R0: {default: 1.8, min: 0}
  efficacy: {default: 0.9, min: 0, max: 1, about: cut in the rate of infection}
  doses: {default: 0, min: 0, about: doses a day in all}
  uptake: {default: 0.8, min: 0, max: 1, about: share of each age class that is vaccinated in the end}
compartments:
  susceptible: population * (1 - 1e-5) * vaccine[unvaccinated]
  exposed: {dwell: 3}
  infectious: {dwell: 7, initial: "population * 1e-5 * vaccine[unvaccinated]"}
  recovered:
flows:
  - {name: infections, from: susceptible, to: exposed, rate: force * exposure}
  - {from: exposed, to: infectious}
  - {from: infectious, to: recovered}
  - name: vaccinations
    from: [susceptible, exposed, recovered]
    move: {vaccine: vaccinated}
    supply: doses
    order: {age: last_to_first}
    coverage: uptake
derived:
  force: R0 / dominant(mean_days(infectious)) * mix(infectious)
  exposure: 1 - efficacy * vaccine[vaccinated]
  vaccinated: stratum_size[vaccinated]
contacts:
  over: age
  matrix: [[7.883663, 3.12022, 3.063895], [2.794154, 4.854839, 4.599893], [1.565665, 2.624868, 5.005571]]
outputs: [vaccinated, infectious, recovered]
