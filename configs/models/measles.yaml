about: Measles in four age classes that move up together once a year, in shares of the population.
source: Keeling and Rohani, "Modeling Infectious Diseases in Humans and Animals", program 3.4
integrator: rk4
days: 7300
strata:
  age: [0-5, 6-9, 10-19, 20+]
parameters:
  transmission: {default: 1, min: 0, about: a factor on the rates of the matrix}
  moving_up: {by: age, min: 0, max: 1, default: [1/6, 1/4, 1/10, 0], about: share who move each year}
  first_susceptible: {by: age, min: 0, default: [0.05, 0.01, 0.01, 0.008]}
  first_recovered: {by: age, min: 0, default: [0.0298, 0.04313333, 0.12313333, 0.72513333]}
compartments:
  susceptible: first_susceptible
  exposed: {initial: 1e-4, dwell: 8}
  infectious: {initial: 1e-4, dwell: 5}
  recovered: first_recovered
flows:
  - {name: infections, from: susceptible, to: exposed, rate: transmission * force}
  - {from: exposed, to: infectious}
  - {from: infectious, to: recovered}
  - {to: susceptible, only: {age: 0-5}, people_per_day: 1 / (75 * year)}
  - {from: all, only: {age: 20+}, rate: 1 / (55 * year)}

events:
  - {from: all, move: {age: next}, share: moving_up, every_days: year}

derived:
  force: mix(infectious * stratum_size)  # mix(x) divides by the sizes, and these rates do not

contacts:
  - [2.089, 2.089, 2.086, 2.037]
  - [2.089, 9.336, 2.086, 2.037]
  - [2.086, 2.086, 2.086, 2.037]
  - [2.037, 2.037, 2.037, 2.037]
outputs: [susceptible, infectious]
