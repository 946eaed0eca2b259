title: A growing supply of vaccine, given to the oldest first
model: models/vaccine_priority.yaml
parameters:
  doses: {series: {0: 0, 30: 50000, 60: 200000, 120: 400000}}
by: [age]
