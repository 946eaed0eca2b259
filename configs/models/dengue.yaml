about: A Ross-Macdonald model of dengue, with SEIR in people and SEI in mosquitoes.
integrator: rk4
days: 365
parameters:
  population: {default: 1e5, min: 1}
  mosquitoes: {default: 2e5, min: 1}
  first_cases: {default: 10, min: 0}
  biting_rate: {default: 0.5, min: 0, about: daily bites by one mosquito}
  to_person: {default: 0.5, min: 0, max: 1, about: chance that an infectious bite infects}
  to_mosquito: {default: 0.5, min: 0, max: 1, about: chance that biting a case infects}
  life_days: {default: 10, min: 1, about: mean life of a mosquito}
  extrinsic_days: {default: 10, min: 1, about: mean incubation in a mosquito}
kinds: {population: amount, mosquitoes: amount, first_cases: amount}
compartments:
  susceptible: population - first_cases
  exposed: {dwell: 6}
  infectious: {dwell: 5, initial: first_cases}
  recovered:
  susceptible_vectors: mosquitoes
  exposed_vectors: {dwell: extrinsic_days}
  infectious_vectors:
populations:
  people: [susceptible, exposed, infectious, recovered]
  vectors: [susceptible_vectors, exposed_vectors, infectious_vectors]
flows:
  - {name: infections, from: susceptible, to: exposed, rate: bites * to_person * mix(infectious_vectors)}
  - {from: exposed, to: infectious}
  - {from: infectious, to: recovered}
  - {from: susceptible_vectors, to: exposed_vectors, rate: biting_rate * to_mosquito * mix(infectious)}
  - {from: exposed_vectors, to: infectious_vectors}
  - {name: vector_deaths, from: [susceptible_vectors, exposed_vectors, infectious_vectors], rate: 1 / life_days}
  - {to: susceptible_vectors, people_per_day: vector_deaths}
derived:
  bites: biting_rate * total(mosquitoes) / N  # on one person in a day
outputs: [infectious, infectious_vectors, recovered]
