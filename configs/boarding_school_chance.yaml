# boarding_school.yaml, with chance in who falls ill and recovers. A fit uses a particle filter.
title: Influenza in a boarding school, 1978, with chance
model: models/school_sir.yaml
stochastic: true
integrator: euler  # the model is these steps of three hours, and no differential equation
step: 1/8
start_date: 1978-01-21
seed: 1
outputs: [infectious, susceptible]

parameters:
  beta: {normal: [2, 1], min: 0}
  gamma: {normal: [0.4, 0.5], min: 0}

fit:
  data: boarding_school.csv
  observe:
    in_bed:
      output: infectious
      errors: negative_binomial
      noise: {exponential: {rate: 5}}  # the variance is mean + noise * mean^2
