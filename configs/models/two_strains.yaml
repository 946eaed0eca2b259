about: SIR with a resident strain, a variant that arrives later, and partial cross-immunity.
integrator: rk4
days: 365
parameters:
  population: {default: 1e6, min: 1}
  first_cases: {default: 100, min: 0}
  R0_resident: {default: 1.6, min: 0}
  R0_variant: {default: 2.4, min: 0}
  infectious_days: {default: 5, min: 1}
  cross_immunity: {default: 0.4, min: 0, max: 1, about: cut in the rate of a second infection}
  arrival_day: {default: 90, min: 0, about: day on which the variant arrives}
kinds: {population: amount, first_cases: amount}
compartments:
  susceptible: population - first_cases
  first_resident: {dwell: infectious_days, initial: first_cases}
  first_variant: {dwell: infectious_days}
  had_resident:
  had_variant:
  second_variant: {dwell: infectious_days}
  second_resident: {dwell: infectious_days}
  had_both:
flows:
  - {name: resident, from: susceptible, to: first_resident, rate: resident_force}
  - {name: variant, from: susceptible, to: first_variant, rate: variant_force}
  - {from: first_resident, to: had_resident}
  - {from: first_variant, to: had_variant}
  - {name: variant, from: had_resident, to: second_variant, rate: (1 - cross_immunity) * variant_force}
  - {name: resident, from: had_variant, to: second_resident, rate: (1 - cross_immunity) * resident_force}
  - {from: [second_variant, second_resident], to: had_both}
events:
  - {from: susceptible, to: first_variant, share: 1e-4, on_days: arrival_day}
derived:
  resident_force: R0_resident / dominant(infectious_days) * mix(first_resident + second_resident)
  variant_force: R0_variant / dominant(infectious_days) * mix(first_variant + second_variant)
  infections: resident + variant
outputs: [infections, resident, variant]
labels: {infections: daily infections, resident: daily infections by the resident strain, variant: daily infections by the variant}
