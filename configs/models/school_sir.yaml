about: SIR in a closed school, written with rates.
integrator: rk4
step: 0.5
days: 14

parameters:
  beta: {default: 2, min: 0, about: daily infections by one case when all are susceptible}
  gamma: {default: 0.4, min: 0, about: daily rate of recovery}

compartments: {susceptible: 762, infectious: 1, recovered: 0}

flows:
  - {name: infections, from: susceptible, to: infectious, rate: beta * mix(infectious)}
  - {from: infectious, to: recovered, rate: gamma}

derived:
  R0: beta / gamma

outputs: [infectious]
labels: {infectious: boys in bed}
