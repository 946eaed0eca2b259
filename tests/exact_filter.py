"""A tiny SIR outbreak, whose likelihood is an exact sum over all its states."""

import itertools

import numpy as np
import pandas as pd
from scipy import stats

PEOPLE = 12
MODEL = {
    "days": 12,
    "parameters": {"beta": {"default": 0.8, "min": 0}, "gamma": {"default": 0.25, "min": 0}},
    "compartments": {"S": PEOPLE - 2, "I": 2, "R": 0},
    "flows": [
        {"name": "infections", "from": "S", "to": "I", "rate": "beta * I / N"},
        {"from": "I", "to": "R", "rate": "gamma"},
    ],
    "outputs": ["I", "S"],
}
STATES = np.array([x for x in itertools.product(range(PEOPLE + 1), repeat=2) if sum(x) <= PEOPLE])
S, I = STATES.T  # noqa: E741


def study(observe, parameters=None, fit=None, **keys):
    return {
        "model": MODEL,
        "start_date": "2021-03-01",
        "stochastic": True,
        "transition_probability": "exponential",
        "parameters": parameters or {},
        "fit": {"observe": observe, **(fit or {})},
        **keys,
    }


def table(**columns):
    """A DataFrame by day, from a mapping of days to values for each column."""
    return pd.DataFrame(columns).sort_index().rename_axis("day").reset_index()


def transitions(beta, gamma):
    """The chance of each state tomorrow, by (today's state, tomorrow's)."""
    infected = S[:, None] - S
    recovered = I[:, None] + infected - I
    falls_ill = stats.binom.pmf(infected, S[:, None], -np.expm1(-beta * I[:, None] / PEOPLE))
    return falls_ill * stats.binom.pmf(recovered, I[:, None], -np.expm1(-gamma))


def forward(daily, levels=None, counts=None):
    """The likelihood of the reports, and the chance of each state after them.

    `daily` has each day's transitions. `levels` maps a day to the chance of its report given I, and
    `counts` maps a span (start, end] to the chance of its report given the infections in it.
    """
    levels, counts = levels or {}, counts or {}
    # By (S when the span began, state).
    mass = np.zeros((PEOPLE + 1, len(STATES)))
    mass[PEOPLE - 2, (S == PEOPLE - 2) & (I == 2)] = 1
    for day in range(len(daily) + 1):
        mass = mass @ daily[day - 1] if day else mass
        mass = mass * levels[day](I) if day in levels else mass
        for (_, end), chance in counts.items():
            if end == day:
                mass = mass * chance(np.maximum(np.arange(PEOPLE + 1)[:, None] - S, 0))
        if any(start == day for start, _ in counts):
            mass = mass.sum(0) * (np.arange(PEOPLE + 1)[:, None] == S)
    return mass.sum(), mass.sum(0) / mass.sum()


def binomial_reports(reports, share):
    return {k: lambda n, y=y: stats.binom.pmf(y, n, share) for k, y in reports.items()}
