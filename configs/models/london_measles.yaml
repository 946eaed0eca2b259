about: >
  Measles in one town, with school terms, a yearly intake of pupils, visits by the infectious, and
  noise in transmission. The defaults are the estimates for London, with rates by the year.
source: He, Ionides and King (2010), Journal of the Royal Society Interface 7:271
days: 728

parameters:
  population: {default: 3.39e6, min: 1}
  birth_rate: {default: 55000, min: 0, about: children a year who reach the age of four}
  mean_R0: {default: 56.8, min: 0, about: the reproduction number averaged over the year}
  sigma: {default: 28.9, min: 0, about: yearly rate of becoming infectious}
  gamma: {default: 30.4, min: 0, about: yearly rate of recovery}
  mu: {default: 0.02, min: 0, about: yearly rate of death}
  alpha: {default: 0.976, min: 0, about: the power of the infectious in the force of infection}
  iota: {default: 2.9, min: 0, about: infectious visitors}
  amplitude: {default: 0.554, min: 0, max: 1, about: the fall of transmission in the holidays}
  cohort: {default: 0.557, min: 0, max: 1, about: the share of children who enter in September}
  sigma_se: {default: 0.0878, min: 0, about: "noise in transmission, in square roots of a year"}
  susceptible_0: {default: 0.0297, min: 0, max: 1}
  exposed_0: {default: 5.17e-5, min: 0, max: 1}
  infectious_0: {default: 5.14e-5, min: 0, max: 1}
  immune_0: {default: 0.97, min: 0, max: 1}
  new_year: {default: 2, about: the day on which the first year begins}

compartments:
  susceptible: floor(susceptible_0 * scale + 0.5)
  exposed: floor(exposed_0 * scale + 0.5)
  infectious: floor(infectious_0 * scale + 0.5)
  immune: floor(immune_0 * scale + 0.5)  # nothing reads them, so their deaths are left out

flows:
  - {name: births, to: susceptible, people_per_day: birth_rate * ((1 - cohort) / year + cohort * intake)}
  - name: infections
    from: susceptible
    to: exposed
    rate: beta * (infectious + iota) ^ alpha / population
    noise: sigma_se * sqrt(year)
  - {from: exposed, to: infectious, rate: sigma / year}
  - {name: cases, from: infectious, to: immune, rate: gamma / year}
  - {from: [susceptible, exposed, infectious], rate: mu / year}

derived:
  year: 365.25
  scale: population / (susceptible_0 + exposed_0 + infectious_0 + immune_0)
  day_of_year: mod(t - new_year, year)
  # In one year of four, a step begins exactly at each end of a term, and so the signs matter.
  term: >
    7 <= day_of_year and day_of_year < 100 or 115 < day_of_year and day_of_year <= 199
    or 252 <= day_of_year and day_of_year < 300 or 308 < day_of_year and day_of_year <= 356
  intake: abs(day_of_year - 251 / 365 * year) < 0.5
  # Terms are 75.89% of the year, so the season's mean is 1.
  season: if(term, 1 + amplitude * 0.2411 / 0.7589, 1 - amplitude)
  # In steps of a day, a case is infectious for 1 / (1 - exp(-rate)) days.
  beta: mean_R0 * season * (1 - exp(-(gamma + mu) / year))

outputs: [cases, susceptible]
