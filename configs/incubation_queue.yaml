# "ensemble models incubation_queue" lists the parameters and outputs. These ranges are illustrative.
model: incubation_queue
days: 200
draws: 10000
seed: 1

parameters:  # the others keep the model's defaults
  max_multiplier: {uniform: [0.25, 0.45]}
  incubation_min_days: {integers: [2, 4]}
  incubation_max_days: {integers: [10, 14]}
