"""Independent float64 loops, written from the models' equations with no use of the package."""

import numpy as np

POPULATION = np.array([81.98e6, 108.84e6, 41.63e6, 42.27e6, 30.48e6, 15.39e6, 6.55e6])
NONSEVERE = np.array([0.025, 0.166, 0.179, 0.189, 0.247, 0.277, 0.413])
SEVERE = np.array([0, 0.042, 0.104, 0.112, 0.188, 0.310, 0.290])
DIE_UNBEDDED = [0.10, 0.15, 0.18, 0.20, 0.25, 0.31, 0.35]
DIE_IN_ICU = [0, 0.05, 0.08, 0.23, 0.26, 0.34, 0.94]
DIE_IN_WARD = [0, 0.10, 0.16, 0.45, 0.55, 0.67, 1]
DIE_AT_HOME = [0, 0.15, 0.24, 0.85, 0.95, 1, 1]
DEFAULTS = {
    "R0": 2.2,
    "asymptomatic_fraction": 0.5,
    "incubation_days": 5,
    "hospital_beds": 501470,
    "icu_beds": 31482,
    "symptomatic_contact": 1,
    "patient_contact": 0,
}


def age_triage(days=730, policy=lambda day, severe, parameters: {}, **given):
    """Curves as (day, age). `policy` gives the parameters that differ on each day."""
    base = DEFAULTS | given
    s, e = POPULATION.copy(), np.array([0, 10.0, 0, 0, 0, 0, 0])
    pre, silent, sick, mild, severe, dead, new = np.zeros((7, 7))
    everyone, rows = s.sum() + 10, []
    for day in range(days + 1):
        rows.append({"nonsevere": mild, "severe": severe, "dead": dead, "infections": new})
        p = base | policy(day, severe.sum(), base)
        f, ward, icu = p["asymptomatic_fraction"], p["hospital_beds"], p["icu_beds"]
        dying = np.zeros(7)
        for a in range(7):
            bedded = min(mild[a], ward)
            in_icu = min(severe[a], icu)
            in_ward = min(severe[a] - in_icu, ward - bedded)
            ward, icu = ward - bedded - in_ward, icu - in_icu
            at_home = severe[a] - in_icu - in_ward
            grave = in_icu * DIE_IN_ICU[a] + in_ward * DIE_IN_WARD[a] + at_home * DIE_AT_HOME[a]
            dying[a] = (mild[a] - bedded) * DIE_UNBEDDED[a] / 11 + grave / 13
        spreading = pre + silent + p["symptomatic_contact"] * sick
        spreading = (spreading + p["patient_contact"] * (mild + severe)).sum()
        new = p["R0"] / (2 + 10 * f + 12.5 * (1 - f)) * s * spreading / everyone
        onset = e / p["incubation_days"]
        s, e, pre, silent, sick, mild, severe, dead = (
            s - new,
            e + new - onset,
            pre + onset - pre / 2,
            silent + f * pre / 2 - silent / 10,
            sick + (1 - f) * pre / 2 - sick / 12.5,
            mild + NONSEVERE * sick / 12.5 - mild / 11,
            severe + SEVERE * sick / 12.5 - severe / 13,
            dead + dying,
        )
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
