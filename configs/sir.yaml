# "ensemble models sir" lists the parameters and outputs. These ranges are illustrative.
model: sir
days: 365
draws: 10000
seed: 1

parameters:  # the others keep the model's defaults
  R0: {uniform: [1.8, 3.0]}
  infectious_days: {triangular: [7, 10, 12]}
