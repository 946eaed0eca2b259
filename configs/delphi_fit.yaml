# ensemble fit configs/delphi_fit.yaml --data FILE [--until DATE]
# FILE has the columns region, date, population, cases and deaths, with running totals. A region's
# first row is its day 0, and should have about 100 cases.
title: DELPHI, fitted region by region
model: delphi
draws: 500
seed: 1

parameters:
  infection_rate: {lognormal: {median: 1, sigma: 0.5}}
  response_day: {normal: [0, 20]}
  response_width_days: {lognormal: {median: 20, sigma: 0.7}}
  death_rate: {lognormal: {median: 0.1, sigma: 0.7}, max: 1}
  mortality: {lognormal: {median: 0.05, sigma: 0.9}, max: 0.5}
  exposed_ratio: {lognormal: {median: 2, sigma: 1}, max: 100}
  infected_ratio: {lognormal: {median: 1, sigma: 1}, max: 100}

outputs: [detected_cases, detected_deaths]

fit:
  region: region
  from_data:
    population: population
    initial_cases: {first: cases}
    initial_deaths: {first: deaths}
  observe:
    cases: {output: new_detected_cases, values: cumulative, forecast_as: cum case}
    deaths: {output: new_detected_deaths, values: cumulative, forecast_as: cum death}
  random_walk:
    infection_rate: {sd: 0.05, drift: 0.004}
    # As testing widens, more cases are found, and fewer of those found die.
    detected_fraction: {sd: 0.2, drift: 0.01}
    mortality: {sd: 0.1, drift: -0.015}
  method: laplace
  starts: 2
  forecast: {days: 28}
