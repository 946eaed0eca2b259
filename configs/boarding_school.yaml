# The counts are from the British Medical Journal 1978;1:578. Day 1 is dated 22 January.
title: Influenza in a boarding school, 1978
model: models/school_sir.yaml
start_date: 1978-01-21
draws: 8000
seed: 1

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
