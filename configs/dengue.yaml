# The values are illustrative.
title: Dengue in a town without immunity
model: models/dengue.yaml
draws: 1024
parameters:
  biting_rate: {uniform: [0.5, 0.7]}
  life_days: {uniform: [9, 12]}
