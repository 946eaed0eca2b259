# "ensemble models seiird" lists the parameters and outputs. These ranges are illustrative.
model: seiird
days: 365
draws: 10000
seed: 1

parameters:  # the others keep the model's defaults
  R0: {uniform: [1.8, 3.0]}
  asymptomatic_fraction: {uniform: [0.15, 0.50]}
  death_fraction: {beta: {mean: 0.1, sd: 0.02}}
