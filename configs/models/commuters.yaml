about: SIR in five towns on a line, whose people commute to the neighbouring towns.
source: Keeling and Rohani, "Modeling Infectious Diseases in Humans and Animals", program 7.2
integrator: rk4
days: 60
strata:
  home: [A, B, C, D, E]
  place: [A, B, C, D, E]

parameters:
  beta: {default: 1, min: 0, about: daily infections by one case when all are susceptible}
  recovery_rate: {default: 0.3, min: 0}
  leaving_rate: {default: 0.1, min: 0, about: daily rate of leaving for each neighbouring town}
  return_rate: {default: 2, min: 0}
  first_cases: {by: home, min: 0, default: [1, 0, 0, 0, 0]}

compartments:
  susceptible: 800 * at_home
  infectious: first_cases * at_home
  recovered: (200 - first_cases) * at_home

flows:
  - {name: infections, from: susceptible, to: infectious, rate: beta * infectious_share}
  - {from: infectious, to: recovered, rate: recovery_rate}
  - from: all
    rate: leaving_rate * at_home
    move:
      place:
        matrix: [[0, 1, 0, 0, 0], [1, 0, 1, 0, 0], [0, 1, 0, 1, 0], [0, 0, 1, 0, 1], [0, 0, 0, 1, 0]]
  - {from: all, move: {place: home}, rate: return_rate}

derived:
  at_home: same(home, place)
  infectious_share: total(infectious, home) / total(stratum_size, home)
outputs: [susceptible, infectious]
