# ensemble fit configs/italy.yaml --data dpc-covid19-ita-andamento-nazionale.csv
# The file is the national series of the Dipartimento della Protezione Civile.
# Errors are taken to be independent from day to day, which makes the intervals too narrow.
title: Wards, intensive care and deaths in Italy, spring 2020
model: models/hospital_seir.yaml
start_date: 2020-03-01  # before this, admissions grew with testing as well as with spread
draws: 2000
seed: 1

parameters:  # the lengths of stay are fixed, because these series cannot tell them from admissions
  initial_exposed: {lognormal: {median: 30000, sigma: 1}, max: 1e6}
  initial_infectious: {lognormal: {median: 20000, sigma: 1}, max: 1e6}
  R: {lognormal: {median: 2.7, sigma: 0.25}}
  icu_fraction: {beta: {mean: 0.15, sd: 0.06}}
  ward_fatality: {beta: {mean: 0.25, sd: 0.1}}

fit:
  date: data
  until: 2020-05-31
  from_data:
    initial_ward: {first: ricoverati_con_sintomi}
    initial_icu: {first: terapia_intensiva}
  observe:
    ricoverati_con_sintomi: {output: ward, errors: lognormal}
    terapia_intensiva: {output: icu, errors: lognormal}
    deceduti: {output: deaths, values: cumulative}
  random_walk:
    R: {every_days: 7, sd: 0.25}
    icu_fraction: {every_days: 14, sd: 0.2}
    ward_fatality: {every_days: 14, sd: 0.2}
  warmup: 300
  starts: 4
  forecast: {days: 14}
