# Models written correctly, each with the closed form of its R0. All but the last have a published
# structure, with round numbers of our own for many of their parameters.
births and deaths (Keeling and Rohani 2008, section 2.1.2):
  R0: 1.4 / (1 / 7 + 0.01)
  growth: 1.4 - 1 / 7 - 0.01
  model:
    compartments: {S: 99990, I: 10, R: 0}
    flows:
      - {from: S, to: I, people_per_day: 1.4 * S * I / N}
      - {from: I, to: R, rate: 1 / 7}
      - {name: deaths, from: all, rate: 0.01}
      - {to: S, people_per_day: deaths}
two infectious stages, with carriers (Keeling and Rohani 2008, section 2.7):
  R0: 0.2 / 0.11 + 0.4 * 0.1 / 0.11 * 0.02 / 0.02
  model:
    compartments: {S: 0.9999, I: {initial: 1e-4, dwell: 10}, C: {dwell: 100}, R: 0}
    flows:
      - {from: S, to: I, rate: 0.2 * (I + 0.1 * C)}
      - {from: I, to: C, share: 0.4}
      - {from: I, to: R}
      - {from: C, to: R}
      - {from: all, rate: 0.01}
      - {to: S, people_per_day: 0.01}
a contact matrix of two risk groups (Keeling and Rohani 2008, section 3.1):
  R0: (2.8 + (2.8 ** 2 - 4 * (2 * 0.8 - 0.08 * 0.02)) ** 0.5) / 2
  model:
    strata: {risk: [high, low]}
    parameters: {n: {by: risk, default: [2000, 8000]}}
    compartments: {S: n - 1, I: 1}
    contacts: [[2, 0.08], [0.02, 0.8]]
    flows: [{from: S, to: I, rate: 0.1 * mix(I)}, {from: I, to: S, rate: 0.1}]
a queue with deaths (Hethcote and Tudor 1980):
  R0: 0.5 * exp(-0.03 * 4) * (1 - exp(-0.03 * 6)) / 0.03
  model:
    compartments: {S: 1e5, E: {initial: 5, dwell: {fixed: 4}}, I: {dwell: {fixed: 6}}, R: 0}
    flows:
      - {from: S, to: E, rate: 0.5 * mix(I)}
      - {from: E, to: I}
      - {from: I, to: R}
      - {name: deaths, from: all, rate: 0.03}
      - {to: S, people_per_day: deaths}
a vector (Ross 1911, Macdonald 1957):
  R0: (3 * 0.3 ** 2 * 0.5 * 0.4 * exp(-0.1 * 10) / (0.02 * 0.1)) ** 0.5
  model:
    parameters: {a: 0.3}
    compartments: {Sh: 999, Ih: 1, Sv: 3000, Ev: {dwell: {fixed: 10}}, Iv: 0}
    populations: {people: [Sh, Ih], mosquitoes: [Sv, Ev, Iv]}
    flows:
      - {from: Sh, to: Ih, rate: a * 0.5 * Iv / N}
      - {from: Ih, to: Sh, rate: 0.02}
      - {from: Sv, to: Ev, rate: a * 0.4 * mix(Ih)}
      - {from: Ev, to: Iv}
      - {name: deaths, from: [Sv, Ev, Iv], rate: 0.1}
      - {to: Sv, people_per_day: deaths}
a water reservoir (Codeco 2001):
  R0: 1e4 * 10 / (1e6 * 0.2 * 0.33)
  growth: (-0.53 + (0.13 ** 2 + 4 * 0.1) ** 0.5) / 2
  model:
    compartments: {S: 9999, I: 1, R: 0}
    counters: {B: 10 * I - 0.33 * B}
    flows: [{from: S, to: I, rate: B / (B + 1e6)}, {from: I, to: R, rate: 0.2}]
Ebola in the community, in hospital and at funerals (Legrand et al. 2007):
  R0: 0.1 * 5 + 0.8 * 0.11 * 5 + 0.81 * 1.1 * 2
  model:
    compartments: {S: 2e5, E: {dwell: 7}, I: {initial: 3, dwell: 5}, H: {dwell: 5}, F: {dwell: 2}, R: 0}
    flows:
      - {from: S, to: E, rate: (0.1 * I + 0.11 * H + 1.1 * F) / N}
      - {from: E, to: I}
      - {from: I, to: H, share: 0.8}
      - {from: I, to: F, share: 0.2 * 0.81}
      - {from: I, to: R}
      - {from: H, to: F, share: 0.81}
      - {from: H, to: R}
      - {from: F, to: R}
tuberculosis with reinfection (Feng, Castillo-Chavez and Capurro 2000):
  R0: 13 / (2 + 0.016) * 0.005 / (0.005 + 0.016)
  model:
    compartments: {S: 25000, E: 100, I: 10, T: 0}
    derived: {force: 13 / year * I / N}
    flows:
      - {from: [S, T], to: E, rate: force}
      - {from: E, to: I, rate: 0.4 * force + 0.005 / year}
      - {from: I, to: T, rate: 2 / year}
      - {from: all, rate: 0.016 / year}
      - {to: S, people_per_day: 400 / year}
seasonal measles with imported cases (Earn et al. 2000):
  R0: 0.06 * 17 * 1.08 / (1 + 8 / 18250) / (1 + 5 / 18250) * (6e4 + 20) / 6e4 * 1e6 / (1e6 + 20)
  model:
    parameters: {R0: 17}
    compartments: {S: 6e4, E: {initial: 10, dwell: 8}, I: {initial: 10, dwell: 5}, R: 9.4e5}
    derived: {beta: R0 / 5 * (1 + 0.08 * cos(2 * pi * t / year))}
    flows:
      - {from: S, to: E, rate: beta * (I + 0.1) / N}
      - {from: E, to: I}
      - {from: I, to: R}
      - {name: deaths, from: all, rate: 1 / (50 * year)}
      - {to: S, people_per_day: deaths}
fox rabies (Anderson et al. 1981):
  R0: 79.69 * 3 * 13 / (13 + 0.5 + 0.5 * 3 / 2) / (73 + 0.5 + 0.5 * 3 / 2)
  model:
    compartments: {X: 2.999, E: 0, Y: 0.001}
    flows:
      - {to: X, people_per_day: 0.5 / year * X * (1 - N / 2), signed: true}
      - {from: X, to: E, rate: 79.69 / year * Y}
      - {from: E, to: Y, rate: 13 / year}
      - {from: Y, rate: 73 / year}
      - {from: [E, Y], rate: (0.5 + 0.5 * N / 2) / year}
two strains with partial immunity (Castillo-Chavez et al. 1989):
  R0: 0.6 * 4
  growth: 0.6 - 1 / 4
  model:
    compartments: {S: 1e5, I1: 5, I2: 5, R1: 0, R2: 0, J1: 0, J2: 0, R: 0}
    derived: {one: 0.5 * mix(I1 + J1), two: 0.6 * mix(I2 + J2)}
    flows:
      - {from: S, to: I1, rate: one}
      - {from: S, to: I2, rate: two}
      - {from: I1, to: R1, rate: 0.25}
      - {from: I2, to: R2, rate: 0.25}
      - {from: R2, to: J1, rate: 0.4 * one}
      - {from: R1, to: J2, rate: 0.4 * two}
      - {from: [J1, J2], to: R, rate: 0.25}
treatment that moves people to a shorter stay:
  R0: 0.5 * (1 + 0.3 * 2) / (1 / 4 + 0.3)
  model:
    strata: {treated: [no, yes]}
    parameters: {stay: {by: treated, default: [4, 2]}}
    compartments: {S: "1e5 * treated[no]", I: {initial: "5 * treated[no]", dwell: stay}, R: 0}
    flows:
      - {from: S, to: I, rate: 0.5 * mix(I)}
      - {from: I, to: R}
      - {from: I, move: {treated: yes}, rate: 0.3}
