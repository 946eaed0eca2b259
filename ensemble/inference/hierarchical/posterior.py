"""The model of one group in a joint fit, in coordinates where its prior is normal."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from ensemble.dynamics.arithmetic import Value
from ensemble.inference.data.regions import Region
from ensemble.inference.data.seasons import seasons_of
from ensemble.inference.density import priors
from ensemble.inference.density.posterior import Posterior, expected_so_far
from ensemble.inference.density.region_data import RegionData
from ensemble.inference.request import FitRequest
from ensemble.study.cell_names import path_safe
from ensemble.study.distributions.distribution import Distribution
from ensemble.study.study import Study

MAX_CELLS = 30_000_000
# Each run of a batch has its own copy.
MAX_SERIES_VALUES = 100_000
_HYPERPARAMETER_ENDINGS = ("_sd", "_return_days", "spread")


class HierarchicalPosterior(Posterior):
    """Maps a group's position to its predictors. `HierarchicalPrior` is the prior over positions.

    A position holds each unknown's normal score, then each walk's logarithm at its knots. The
    hyperparameters are not in it: their priors move from `priors` to `hyperpriors`.
    """

    def __init__(self, study: Study, request: FitRequest, regions: Sequence[Region]) -> None:
        by_region = [seasons_of(region, request.section.seasons) for region in regions]
        self.groups = [season for seasons in by_region for season in seasons]
        #: For each region, the group that is reported and forecast.
        self.latest = np.cumsum([len(seasons) for seasons in by_region]) - 1
        earlier = [season for seasons in by_region for season in seasons[:-1]]
        super().__init__(study, request, [seasons[-1] for seasons in by_region], earlier)
        if self._series.size > MAX_SERIES_VALUES:
            raise request.place.error(
                f"the series have {self._series.size:,} daily values in each region and season, "
                f"above the limit of {MAX_SERIES_VALUES:,} for a joint fit",
                'Give them fewer strata, or set "window_days".',
            )
        self.hyperpriors = {
            name: self.priors.pop(name)
            for name in list(self.priors)
            if name in request.extras and name.endswith(_HYPERPARAMETER_ENDINGS)
        }
        longest = max(self.dimensions, sum(self.sizes.reports.values()))
        if len(self.groups) * longest**2 > MAX_CELLS:
            raise request.place.error(
                f"{len(self.groups):,} regions and seasons, each with up to {longest:,} reports or "
                "unknowns, are too many to fit together",
                'Set "every_days" of the counts and the walks, or "window_days".',
            )

    def predictors(self, position: jax.Array, data: RegionData) -> jax.Array:
        """Gives, for each column in turn, its reports' means and then its noise.

        All are logarithms, except for the means of normal errors.
        """
        values, _ = self.values(position, data)
        rows = self.run(values, data, self.data_days, self.observables.needs).rows
        expected, parts = self.expected(values, data, rows), []
        for column, entry in self.request.section.observe.items():
            observed = data.columns[column]
            mean = expected_so_far(entry, expected[column], observed)
            if entry.errors != "normal":
                mean = jnp.log(jnp.maximum(mean, 0) + 1e-8)
            noise = values.get(f"{path_safe(column)}.noise", 1.0)
            parts += [jnp.where(observed.present, mean, 0.0), jnp.log(jnp.atleast_1d(noise))]
        return jnp.concatenate(parts)

    def log_likelihood(self, position: jax.Array, data: RegionData) -> jax.Array:
        """Gives the log density without the standard normal prior that it lays on vectors."""
        return self.log_density(position, data) + jnp.sum(position[len(self.priors) :] ** 2) / 2

    def _positions(self, unit: np.ndarray) -> np.ndarray:
        return np.pad(ndtri(unit).T, [(0, 0), (0, sum(self.vector_sizes.values()))])

    def _constrain(self, prior: Distribution, coordinate: Value) -> tuple[Value, Value]:
        return priors.at_normal_score(prior, coordinate), 0.0

    def _log_steps(self, name: str, coordinates: Value, values: Mapping[str, Value]) -> Value:
        return jnp.diff(coordinates, prepend=0.0)
