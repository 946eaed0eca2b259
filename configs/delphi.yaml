# "ensemble models delphi" lists the parameters and outputs. These ranges are illustrative.
model: delphi
days: 180
draws: 10000
seed: 1

parameters:  # the others keep the model's defaults
  infection_rate: {uniform: [0.8, 1.3]}
  response_day: {uniform: [0, 10]}
  response_width_days: {uniform: [8, 20]}
  mortality: {beta: {mean: 0.05, sd: 0.01}}
