"""Epidemics in whole people, as a modeller would write them with NumPy's own samplers.

Each takes every draw's R0 and a generator, and gives (draw, day, output) from day 1.
"""

import numba
import numpy as np

from peers.triage import BRACKETS, DAYS, DEFAULTS, EVERYONE

_PEOPLE, _FIRST, _SEIR_DAYS, _LATENT, _INFECTIOUS = 100_000, 10, 365, 2.5, 10.0
_TRIAGE = tuple(map(float, DEFAULTS.values()))[1:10]


def seir_in_numpy(r0: np.ndarray, random: np.random.Generator) -> np.ndarray:
    s, e, i = (np.full(len(r0), n) for n in (_PEOPLE - _FIRST, 0, _FIRST))
    rows = np.empty((_SEIR_DAYS, 3, len(r0)))
    for day in range(_SEIR_DAYS):
        infected = random.binomial(s, r0 / _INFECTIOUS * i / _PEOPLE)
        ill, well = random.binomial(e, 1 / _LATENT), random.binomial(i, 1 / _INFECTIOUS)
        s, e, i = s - infected, e + infected - ill, i + ill - well
        rows[day] = s, i, _PEOPLE - s - e - i
    return rows.transpose(2, 0, 1)


@numba.njit(nogil=True)
def seir_in_numba(r0: np.ndarray, random: np.random.Generator) -> np.ndarray:
    rows = np.empty((len(r0), _SEIR_DAYS, 3))
    for draw in range(len(r0)):
        s, e, i = _PEOPLE - _FIRST, 0, _FIRST
        for day in range(_SEIR_DAYS):
            infected = random.binomial(s, r0[draw] / _INFECTIOUS * i / _PEOPLE)
            ill, well = random.binomial(e, 1 / _LATENT), random.binomial(i, 1 / _INFECTIOUS)
            s, e, i = s - infected, e + infected - ill, i + ill - well
            rows[draw, day] = s, i, _PEOPLE - s - e - i
    return rows


@numba.njit(nogil=True)
def triage_in_numba(r0: np.ndarray, random: np.random.Generator) -> np.ndarray:
    silent, te, tp, ta, ty, th, tc, beds, icus = _TRIAGE
    rows = np.empty((len(r0), DAYS, 3))
    for draw in range(len(r0)):
        beta = r0[draw] / (tp + silent * ta + (1 - silent) * ty) / EVERYONE
        x, spreading, dead = np.zeros((7, 7), np.int64), 0, 0
        x[:, 0], x[1, 1] = BRACKETS[:, 0], 10
        for day in range(DAYS):
            force, ward, icu = beta * spreading, beds, icus
            spreading = mild = grave = 0
            for k in range(7):
                s, e, p, a, y, h, c = x[k]
                _, to_ward, to_icu, unbedded, icu_risk, ward_risk, home_risk = BRACKETS[k]
                bedded, in_icu = min(h, ward), min(c, icu)
                in_ward = min(c - in_icu, ward - bedded)
                ward, icu = ward - bedded - in_ward, icu - in_icu
                infected, infectious = random.binomial(s, force), random.binomial(e, 1 / te)
                declared, cleared = random.binomial(p, 1 / tp), random.binomial(a, 1 / ta)
                hidden, ended = random.binomial(declared, silent), random.binomial(y, 1 / ty)
                new_mild = random.binomial(ended, to_ward)
                new_grave = random.binomial(ended - new_mild, to_icu / (1 - to_ward))
                left_mild, left_grave = random.binomial(h, 1 / th), random.binomial(c, 1 / tc)
                if left_mild:
                    dead += random.binomial(left_mild, (h - bedded) * unbedded / h)
                if left_grave:
                    at_home = c - in_icu - in_ward
                    risk = in_icu * icu_risk + in_ward * ward_risk + at_home * home_risk
                    dead += random.binomial(left_grave, min(risk / c, 1.0))
                x[k, 0], x[k, 1] = s - infected, e + infected - infectious
                x[k, 2], x[k, 3] = p + infectious - declared, a + hidden - cleared
                x[k, 4] = y + declared - hidden - ended
                x[k, 5], x[k, 6] = h + new_mild - left_mild, c + new_grave - left_grave
                spreading += x[k, 2] + x[k, 3] + x[k, 4]
                mild, grave = mild + x[k, 5], grave + x[k, 6]
            rows[draw, day] = mild, grave, dead
    return rows
