"""Weekly counts that are published late, and a cheap study of them."""

import numpy as np
import pandas as pd

SATURDAYS = pd.date_range("2024-10-05", periods=14, freq="7D")
FINAL = np.round(400 * 1.1 ** np.arange(len(SATURDAYS)))


def vintages(shares, scatter=0.0, seed=0):
    """A version each Wednesday. `shares` has, by place, the part that is in at each lag."""
    random = np.random.default_rng(seed)
    rows = []
    for place, own in shares.items():
        for version, last in enumerate(SATURDAYS):
            for week in range(version + 1):
                lag = version - week
                share = own[lag] * random.lognormal(0, scatter) if lag < len(own) else 1
                published = last + pd.Timedelta(days=4)
                rows.append((published, SATURDAYS[week], place, round(FINAL[week] * share)))
    return pd.DataFrame(rows, columns=["as_of", "date", "place", "cases"])


def study_of(rows, path, hub=True, **observe):
    rows.to_csv(path, index=False)
    entry = {"output": "infections", "values": "counts", "late_reports": True, **observe}
    return {
        "model": "sir",
        "draws": 128,
        "parameters": {
            "population": 1e7,
            "R0": {"uniform": [1, 1.5]},
            "initial_infectious": {"loguniform": [100, 10_000]},
        },
        "fit": {
            "data": str(path),
            "region": "place",
            "window_days": 35,
            "method": "laplace",
            "starts": 1,
            "observe": {"cases": entry},
            "forecast": {"weeks": 2, "hub": hub},
        },
    }
