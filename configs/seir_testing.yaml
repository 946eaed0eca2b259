# "ensemble models seir_testing" lists the parameters and outputs. These ranges are illustrative.
model: seir_testing
days: 365
draws: 10000
seed: 1

parameters:  # the others keep the model's defaults
  R0: {uniform: [1.8, 3.0]}
  delay_order: {integers: [1, 9]}
  exposed_found_per_day: {uniform: [0, 5]}
  infectious_found_per_day: {uniform: [0, 2]}
