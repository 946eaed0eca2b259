# ensemble fit configs/us_state_deaths.yaml --data FILE [--until DATE]
# FILE has the columns date, location, population, cases and deaths, with running totals.
title: Deaths in US states over the next four weeks
model: models/reported_seir.yaml
draws: 1000
seed: 1

parameters:
  initial_incidence: {loguniform: [1e-7, 3e-3]}
  initial_R: {lognormal: {median: 1.1, sigma: 0.3}, max: 5}
  initial_death_ratio: {lognormal: {median: 0.8, sigma: 0.5}, max: 10}
  R: {lognormal: {median: 0.96, sigma: 0.1}}  # behaviour holds a long epidemic near 1
  fatality: {lognormal: {median: 0.05, sigma: 0.6}, max: 0.5}
  dying_days: {lognormal: {median: 10, sigma: 0.25}, min: 3, max: 30}

fit:
  region: location
  window_days: 28
  from_data: {population: population}
  observe:
    deaths:
      output: deaths
      values: cumulative
      weekday_effects: true
      noise: {lognormal: {median: 0.2, sigma: 0.8}}
      forecast_as: cum death
    cases:
      output: cases
      values: cumulative
      every_days: 7
      noise: {lognormal: {median: 0.02, sigma: 0.8}}
  random_walk:
    R: {sd: 0.06}
    detection: {sd: 0.25, drift: {normal: [0.014, 0.008]}}  # testing widens
  method: laplace
  starts: 2
  forecast: {weeks: 4, ending: saturday}
