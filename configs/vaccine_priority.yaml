title: A growing supply of vaccine, given to the oldest first
model: models/vaccine_priority.yaml
scenarios:
  baseline:
    interventions:
      - {parameter: doses, set: 50000, from_day: 30}
      - {parameter: doses, set: 200000, from_day: 60}
      - {parameter: doses, set: 400000, from_day: 120}
by: [age]
