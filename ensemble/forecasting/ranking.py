"""Ranks models by their relative WIS, which is fair where they did not make the same forecasts."""

from collections.abc import Hashable, Mapping

import numpy as np
from scipy.sparse import csr_array


def relative_scores(losses: Mapping[str, Mapping[Hashable, float]]) -> dict[str, float]:
    """Gives each model's pairwise relative skill (Cramer et al., 2022), from its loss in each task.

    With L[i, j] the summed loss of model i over the tasks that it shares with model j,

        skill[i] = the geometric mean over j of L[i, j] / L[j, i]

    Lower is better. It is NaN for a model that shares no task with another.
    """
    tasks: dict[Hashable, int] = {}
    cells = [
        (i, tasks.setdefault(task, len(tasks)), loss)
        for i, own in enumerate(losses.values())
        for task, loss in own.items()
    ]
    models, columns, values = map(np.array, zip(*cells, strict=True))
    made = csr_array((np.ones(len(values)), (models, columns)))
    shares_tasks = (made @ made.T).toarray() > 0
    summed = (csr_array((values, (models, columns))) @ made.T).toarray()
    with np.errstate(all="ignore"):  # A perfect model has the skill 0, and the others infinity.
        ratios = np.where(summed == summed.T, 0, np.log(summed / summed.T))
        skill = np.exp(ratios.mean(1, where=shares_tasks))
    return dict(zip(losses, np.where(shares_tasks.sum(1) > 1, skill, np.nan).tolist(), strict=True))
