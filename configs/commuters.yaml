title: An epidemic that travels with commuters
model: models/commuters.yaml
by: [place]
