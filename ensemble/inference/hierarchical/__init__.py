"""Joint fits, in which regions and seasons share information through a hierarchical prior.

Start at `joint_fit.py`, the search. `exact_draws.py` then samples a small fit, and
`conditional_draws.py` a large one. These words have one meaning throughout:

    group           One region in one season.
    position        A group's unknowns, in coordinates where their prior is normal.
    own, common     The part of a position that is the group's alone, and the part that is shared.
    hyperparameter  A learned sd, spread or return time of the prior. The search moves their
                    normal `scores` (`hyper_z` in `joint_fit.py`, where `score` is a gradient):
                    the standard normal values at the same quantiles of their priors.
    predictor       A value that the likelihood depends on, as in a GLM: a report's log mean, or a
                    column's log noise.
    tilt            A linear term that is added to the log density.
"""
