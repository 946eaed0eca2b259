about: SEIR with under-detection, hospital care and a government response that cuts transmission.
source: 'Michael Lingzhi Li, "Overview of DELPHI Model V2.0", COVIDAnalytics, April 2020'
integrator: rk4
days: 120

parameters:
  infection_rate: {default: 1, min: 0, about: daily infections by one case at the response's midpoint}
  response_day: {default: 0, about: midpoint of the response}
  response_width_days: {default: 10, min: 0, about: how gradual the response is}
  death_rate: {default: 0.2, min: 0, about: daily rate at which the dying die}
  mortality: {default: 0.05, min: 0, max: 1, about: share of cases who die}
  exposed_ratio: {default: 3, min: 0, about: exposed people for each active case on day 0}
  infected_ratio: {default: 3, min: 0, about: infectious people for each active case on day 0}
  population: {default: 1e7, min: 0}
  initial_cases: {default: 100, min: 0, about: detected cases up to day 0}
  initial_deaths: {default: 0, min: 0, about: detected deaths up to day 0}
  detected_fraction: {default: 0.2, min: 0, max: 1, about: share of cases that are detected}
  hospitalized_fraction: {default: 0.15, min: 0, max: 1, about: share of the detected}
  ventilated_fraction: {default: 0.25, min: 0, max: 1, about: share of the hospitalized}
  incubation_median_days: {default: 5, min: 0}
  detection_median_days: {default: 2, min: 0}
  home_recovery_median_days: {default: 10, min: 0}
  hospital_recovery_median_days: {default: 15, min: 0}
  ventilation_median_days: {default: 10, min: 0}

kinds: {population: amount, initial_cases: amount, initial_deaths: amount}

compartments:
  susceptible:
    initial: population - (1 + exposed_ratio + infected_ratio) * all_active - 6 * all_deaths
  exposed: {initial: exposed_ratio * all_active, dwell: incubation_median_days / log(2)}
  infectious: {initial: infected_ratio * all_active, dwell: detection_median_days / log(2)}
  undetected_recovering: {initial: all_active * undetected * survival, dwell: home_days}
  hospital_recovering:
    {initial: all_active * admitted * survival, dwell: hospital_recovery_median_days / log(2)}
  quarantine_recovering: {initial: all_active * at_home * survival, dwell: home_days}
  undetected_dying: {initial: all_active * undetected * mortality}
  hospital_dying: {initial: all_active * admitted * mortality}
  quarantine_dying: {initial: all_active * at_home * mortality}
  recovered: {initial: 5 * all_deaths}
  dead: {initial: all_deaths}

flows:
  - {name: infections, from: susceptible, to: exposed, rate: beta * mix(infectious)}
  - {from: exposed, to: infectious}
  - {from: infectious, to: undetected_recovering, share: undetected * survival}
  - {from: infectious, to: undetected_dying, share: undetected * mortality}
  - {name: quarantines, from: infectious, to: quarantine_recovering, share: at_home * survival}
  - {name: quarantines, from: infectious, to: quarantine_dying, share: at_home * mortality}
  - {name: admissions, from: infectious, to: hospital_recovering, share: admitted * survival}
  - {name: admissions, from: infectious, to: hospital_dying, share: admitted * mortality}
  - {from: undetected_recovering, to: recovered}
  - {from: hospital_recovering, to: recovered}
  - {from: quarantine_recovering, to: recovered}
  - {from: undetected_dying, to: dead, rate: death_rate}
  - {name: new_detected_deaths, from: hospital_dying, to: dead, rate: death_rate}
  - {name: new_detected_deaths, from: quarantine_dying, to: dead, rate: death_rate}

counters:
  detected_cases: {initial: "spread(initial_cases, population)", change: new_detected_cases}
  detected_deaths: {initial: all_deaths * detected_fraction, change: new_detected_deaths}
  total_hospitalized: {initial: all_active * admitted, change: admissions}
  ventilated_recovering:
    initial: all_active * admitted * ventilated_fraction * survival
    change: >-
      admissions * ventilated_fraction * survival
      - ventilated_recovering * log(2) / ventilation_median_days
  ventilated_dying:
    initial: all_active * admitted * ventilated_fraction * mortality
    change: admissions * ventilated_fraction * mortality - ventilated_dying * death_rate

derived:
  survival: 1 - mortality
  undetected: 1 - detected_fraction
  admitted: detected_fraction * hospitalized_fraction
  at_home: detected_fraction * (1 - hospitalized_fraction)
  home_days: home_recovery_median_days / log(2)
  all_deaths: spread(initial_deaths, population) / detected_fraction
  all_active: spread(initial_cases - 6 * initial_deaths, population) / detected_fraction
  response: 1 + 2 / pi * arctan((response_day - t) / response_width_days)
  beta: infection_rate * response / dominant(1)
  new_detected_cases: quarantines + admissions
  hospitalized: hospital_recovering + hospital_dying
  active: hospitalized + quarantine_recovering + quarantine_dying
  ventilated: ventilated_recovering + ventilated_dying
  R_t: dominant(beta * mean_days(infectious) * susceptible / stratum_size)

outputs: [detected_cases, detected_deaths, active, hospitalized, total_hospitalized, ventilated]
labels:
  R_t: effective reproduction number
  susceptible: susceptible people
  infectious: infectious people
  detected_deaths: detected deaths
  active: active cases
  hospitalized: patients in hospital
  total_hospitalized: hospital admissions
  ventilated: patients on ventilators
  mortality: share of cases who die
  detected_fraction: share of cases detected
  response_day: midpoint of the response
