# ensemble fit configs/flusight.yaml --data FILE [--until DATE]
# FILE has the columns as_of, date, location, population and admissions, with weekly counts.
title: Influenza admissions in US states, for FluSight
model: models/seasonal_seirs.yaml
draws: 1000
seed: 1

parameters:
  R: {lognormal: {median: 1.1, sigma: 0.1}}
  initial_admissions: {lognormal: {median: 1.5e-7, sigma: 1}, max: 1e-5}
  imported_admissions: {lognormal: {median: 1e-8, sigma: 1}, max: 1e-5}
  severity: {lognormal: {median: 0.004, sigma: 0.5}, min: 2e-4, max: 1}
  immune_days: {lognormal: {median: 200, sigma: 0.7}, min: 1}

fit:
  region: location
  from_data: {population: population}
  seasons:
    start: 09-01
    days: 273
    leave_out: [{first: 2024-05-01, last: 2024-10-31}]  # reporting was voluntary
  observe:
    admissions:
      output: admissions
      values: counts
      covers: 7
      noise: {lognormal: {median: 0.01, sigma: 1.5}}
      late_reports: true
      forecast_as: wk inc flu hosp
  shared: [immune_days]
  pooled: [R, initial_admissions, imported_admissions, severity, admissions.noise]
  random_walk:
    R: &learned
      sd: &sd {lognormal: {median: 0.04, sigma: 0.7}}
      return_days: &days {lognormal: {median: 30, sigma: 1}}
      shared: {sd: *sd, return_days: *days}
      yearly: {sd: *sd, return_days: *days}
    admitting: *learned
  method: laplace
  forecast: {weeks: 4, hub: true}
