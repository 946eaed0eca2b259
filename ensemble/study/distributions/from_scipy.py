"""SciPy's continuous distributions as priors, for studies that are given from Python."""

import hashlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ensemble.inputs.place import Place
from ensemble.study.distributions.families import Family

SCIPY = "scipy"
# The methods that `Family` takes, as the classic and the newer distributions name them.
_CLASSIC, _NEWER = ("cdf", "sf", "ppf", "isf"), ("cdf", "ccdf", "icdf", "iccdf")
_LEVELS = np.linspace(0.001, 0.999, 65)


@dataclass(frozen=True)
class Frozen:
    """A distribution of SciPy that no study file can write. Equal quantiles make two equal."""

    name: str
    digest: str
    distribution: Any = field(compare=False, repr=False)

    def __str__(self) -> str:
        """What a stored study has in its place."""
        return f"<{self.name} in memory>"

    @property
    def family(self) -> Family:
        return _family(self.distribution)


def from_scipy(value: Any, place: Place) -> Any:
    """Write a SciPy distribution as a file would, if one can. Other values are left as they are."""
    classes = {kind.__name__ for kind in type(value).__mro__ if kind.__module__.startswith(SCIPY)}
    if not classes or not hasattr(value, "support"):
        return value
    if classes & {"rv_discrete", "rv_discrete_frozen", "DiscreteDistribution"}:
        raise place.error("this SciPy distribution is discrete", 'Use "integers" or "choice".')
    if "rv_continuous" in classes and "rv_histogram" not in classes:
        raise place.error(
            "this SciPy distribution is not frozen", "Call it, as in scipy.stats.gamma(2, scale=3)."
        )
    low, high = value.support()
    if np.ndim(low) or np.ndim(high):
        raise place.error("this holds several distributions", "Give one for each stratum's label.")
    name = _name(value)
    if not low < high:
        raise place.error(f"the arguments of {name} are not valid", "Check them.")
    is_stay = place.keys[-1:] == ("dwell",) or place.keys[:-1] == ("dwell",)
    written = _as_written(value, is_stay)
    if is_stay and not {"gamma", "lognormal", "weibull"} & {*(written or ())}:
        raise place.error(
            f"a stay cannot have the distribution {name}",
            'Use gamma, lognorm or weibull_min. For a prior on its mean, write {"mean": frozen}.',
        )
    if written:
        return written
    quantiles = np.asarray(_family(value).ppf(_LEVELS), float)
    if not np.isfinite(quantiles).all():
        raise place.error(f"SciPy gives no finite quantiles of {name}", "Check its arguments.")
    return {SCIPY: Frozen(name, hashlib.sha256(quantiles.tobytes()).hexdigest(), value)}


def _family(distribution: Any) -> Family:
    names = _CLASSIC if hasattr(distribution, "ppf") else _NEWER
    cdf, sf, ppf, isf = (getattr(distribution, name) for name in names)
    low, high = map(float, distribution.support())
    return Family(distribution.pdf, cdf, sf, ppf, isf, (low, high))


def _name(value: Any) -> str:
    if not hasattr(value, "dist"):
        return type(value).__name__ if hasattr(value, "ppf") else " ".join(str(value).split())
    numbers = [*map(str, value.args), *(f"{key}={x}" for key, x in value.kwds.items())]
    return f"{value.dist.name}({', '.join(numbers)})"


def _as_written(frozen: Any, is_stay: bool) -> dict[str, Any] | None:
    """Return the entry of a study file that is exactly this distribution, if there is one."""
    from scipy import stats

    name = frozen.dist.name if hasattr(frozen, "dist") else ""
    if not name or type(frozen.dist) is not type(getattr(stats, name, None)):
        return None
    shapes = (getattr(stats, name).shapes or "").replace(",", " ").split()
    given = {"loc": 0, "scale": 1} | dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False))
    *form, loc, scale = (float((given | frozen.kwds)[key]) for key in (*shapes, "loc", "scale"))
    low, high = map(float, frozen.support())
    cuts = {key: end for key, end in (("min", low), ("max", high)) if math.isfinite(end)}
    match name, loc:
        case "gamma" | "lognorm", 0 if is_stay:
            moments = {"mean": float(frozen.mean()), "sd": float(frozen.std())}
            return {"gamma" if name == "gamma" else "lognormal": moments}
        case "norm" | "halfnorm" | "truncnorm", _:
            return {"normal": [loc, scale], **cuts}
        case "uniform", _:
            return {"uniform": [low, high]}
        case "triang", _:
            return {"triangular": [low, loc + form[0] * scale, high]}
        case "loguniform" | "reciprocal", 0:
            return {"loguniform": [low, high]}
        case "lognorm", 0:
            return {"lognormal": {"median": scale, "sigma": form[0]}}
        case "gamma" | "erlang", 0:
            return {"gamma": {"shape": form[0], "scale": scale}}
        case "chi2", 0:
            return {"gamma": {"shape": form[0] / 2, "scale": 2 * scale}}
        case "weibull_min", 0:
            return {"weibull": {"shape": form[0], "scale": scale}}
        case "beta", 0 if scale == 1:
            return {"beta": form}
        # An exponential has no memory, so to shift it is to cut it.
        case "expon", _ if 0 <= loc < 100 * scale:
            return {"exponential": {"mean": scale}, **(cuts if loc else {})}
    return None
