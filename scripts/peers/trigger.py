"""The age-triage model with a lockdown that intensive care triggers, in Numba.

It computes only what the search reads. Beds change deaths but not patients, so triage is left out.
"""

import numba as nb
import numpy as np

from peers.triage import BRACKETS, DAYS, DEFAULTS, EVERYONE

_SCALE, _BEDS = 0.3, DEFAULTS["icu_beds"]
_TP, _TA, _TY, _, _TC = (float(days) for days in list(DEFAULTS.values())[3:8])


@nb.njit(parallel=True, fastmath=True)
def lockdowns(unknowns: np.ndarray, above: float, off_below: float) -> np.ndarray:
    """(days on, patient-days without a bed) by draw, from R0, the silent share and incubation."""
    out = np.zeros((2, unknowns.shape[1]))
    for draw in nb.prange(unknowns.shape[1]):
        r0, silent, te = unknowns[:, draw]
        beta = r0 / (_TP + silent * _TA + (1 - silent) * _TY) / EVERYONE
        x, on, spreading, severe, days, excess = np.zeros((7, 6)), False, 0.0, 0.0, 0.0, 0.0
        x[:, 0], x[1, 1] = BRACKETS[:, 0], 10
        for _day in range(DAYS):
            on = severe > above or (on and severe >= off_below)
            force = beta * spreading * (_SCALE if on else 1.0)
            spreading = severe = 0.0
            for k in range(7):
                s, e, p, a, y, c = x[k, 0], x[k, 1], x[k, 2], x[k, 3], x[k, 4], x[k, 5]
                x[k, 0], x[k, 1] = s - s * force, e + s * force - e / te
                x[k, 2], x[k, 3] = p + e / te - p / _TP, a + silent * p / _TP - a / _TA
                x[k, 4] = y + (1 - silent) * p / _TP - y / _TY
                x[k, 5] = c + BRACKETS[k, 2] * y / _TY - c / _TC
                spreading += x[k, 2] + x[k, 3] + x[k, 4]
                severe += x[k, 5]
            days, excess = days + on, excess + max(severe - _BEDS, 0.0)
        out[0, draw], out[1, draw] = days, excess
    return out
