# ensemble fit configs/london_measles.yaml --data london_cases.csv
# The file has the columns date and cases: the Registrar General's weekly reports for 1950 to 1963.
# Put london_covariates.csv beside it, with the columns time (in years), pop and birthrate, where
# births lag four years. Both tables are in the Python package pypomp. He, Ionides and King replaced
# the 0 of 1955-08-26 by 76.
title: Measles in London, 1950 to 1963
model: models/london_measles.yaml
start_date: 1949-12-30
stochastic: true
transition_probability: exponential
seed: 1

parameters:  # nothing is unknown, so a fit gives the likelihood and the hidden course
  population: {series: london_covariates.csv, date: time, column: pop, between: linear}
  birth_rate: {series: london_covariates.csv, date: time, column: birthrate, between: linear}

fit:
  date: date
  observe:
    cases:
      output: cases
      values: counts
      dated_by: last_day
      errors: rounded_normal
      reporting: 0.488
      noise: 0.116
