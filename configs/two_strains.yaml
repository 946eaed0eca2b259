# The values are illustrative.
title: A second wave, from a variant that partly escapes immunity
model: models/two_strains.yaml
draws: 1024
parameters:
  R0_resident: {uniform: [1.5, 1.7]}
  R0_variant: {uniform: [2.2, 2.8]}
  cross_immunity: {uniform: [0.2, 0.5]}
