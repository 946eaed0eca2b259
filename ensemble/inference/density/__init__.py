"""The posterior density: priors, likelihoods, and the model run that joins them."""
