# "ensemble models seiir" lists the parameters and outputs. These ranges are illustrative.
model: seiir
days: 365
draws: 10000
seed: 1

parameters:  # the others keep the model's defaults
  R0: {uniform: [1.8, 3.0]}
  latent_days: {lognormal: {interval95: [2, 4]}, min: 1}
  asymptomatic_fraction: {uniform: [0.15, 0.50]}
