title: Measles with yearly ageing, over twenty years
model: models/measles.yaml
by: [age]
