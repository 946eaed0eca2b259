# Measles in Consett in 1948, as in King and Ionides's course on simulation-based inference.
# The data are the first 42 weeks, with the columns day (7, 14, ...) and cases.
model:
  days: 294
  parameters:
    beta: {default: 22.31, min: 0, about: weekly infections by one case when all are susceptible}
    gamma: {default: 1.049, min: 0, about: weekly rate of recovery}
  compartments: {susceptible: 2280, infectious: 1, recovered: 35719}
  flows:
    - {from: susceptible, to: infectious, rate: beta / week * infectious / 38000}
    - {name: cases, from: infectious, to: recovered, rate: gamma / week}
  outputs: [cases]
stochastic: true
transition_probability: exponential

fit:
  observe:
    cases: {output: cases, values: counts, covers: 7, reporting: 0.5, noise: 0.1}
