"""The age-triage model for 730 days with three daily outputs, in four other ways.

Each takes (parameter, draw) values for the first of DEFAULTS, and gives (draw, day, output)
from day 1.
"""

import ctypes
import functools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

DAYS = 730
DEFAULTS = {
    "R0": 2.2,
    "asymptomatic_fraction": 0.5,
    "incubation_days": 5,
    "presymptomatic_days": 2,
    "asymptomatic_days": 10,
    "symptomatic_days": 12.5,
    "nonsevere_days": 11,
    "severe_days": 13,
    "hospital_beds": 501470,
    "icu_beds": 31482,
    "symptomatic_contact": 1,
    "patient_contact": 0,
}
# By bracket: people; the shares who need a ward bed and an ICU bed; and the shares who die
# without a ward bed, in the ICU, in a ward in its place, and at home.
BRACKETS = np.array(
    [
        [81.98e6, 0.025, 0, 0.10, 0, 0, 0],
        [108.84e6, 0.166, 0.042, 0.15, 0.05, 0.10, 0.15],
        [41.63e6, 0.179, 0.104, 0.18, 0.08, 0.16, 0.24],
        [42.27e6, 0.189, 0.112, 0.20, 0.23, 0.45, 0.85],
        [30.48e6, 0.247, 0.188, 0.25, 0.26, 0.55, 0.95],
        [15.39e6, 0.277, 0.310, 0.31, 0.34, 0.67, 1],
        [6.55e6, 0.413, 0.290, 0.35, 0.94, 1, 1],
    ]
)
EVERYONE = BRACKETS[:, 0].sum() + 10
Peer = Callable[[np.ndarray], np.ndarray]


def _slope(x: Any, given: Any) -> Any:
    """`given` holds the first parameters. The others are constants, for the compiler to fold."""
    values = [*given, *list(DEFAULTS.values())[len(given) :]]
    r0, silent, *stays, beds, icus, isolated, patients = values
    _, to_ward, to_icu, unbedded, icu_risk, ward_risk, home_risk = BRACKETS.T
    s, _, p, a, y, h, c, _ = x
    in_icu = jnp.clip(icus - (jnp.cumsum(c) - c), 0, c)
    wanted = h + c - in_icu
    free = beds - (jnp.cumsum(wanted) - wanted)
    in_ward = jnp.clip(free - h, 0, c - in_icu)
    grave = in_icu * icu_risk + in_ward * ward_risk + (c - in_icu - in_ward) * home_risk
    dying = (h - jnp.clip(free, 0, h)) * unbedded / stays[4] + grave / stays[5]
    spreading = (p + a + isolated * y).sum() + (patients * (h + c).sum() if len(given) > 3 else 0)
    new = s * (r0 / (stays[1] + silent * stays[2] + (1 - silent) * stays[3]) / EVERYONE * spreading)
    out = [stock / stay for stock, stay in zip(x[1:7], stays, strict=True)]
    into = new, out[0], out[1] * silent, out[1] * (1 - silent), out[3] * to_ward, out[3] * to_icu
    return (-new, *(i - o for i, o in zip(into, out, strict=True)), dying)


def _start() -> tuple[Any, ...]:
    return jnp.array(BRACKETS[:, 0]), jnp.zeros(7).at[1].set(10), *[jnp.zeros(7)] * 6


def _seen(x: Any) -> Any:
    return jnp.array([stock.sum() for stock in x[5:]])


def one_draw(given: Any) -> Any:
    def day(x: Any, _: None) -> Any:
        x = jax.tree.map(jnp.add, x, _slope(x, given))
        return x, _seen(x)

    return jax.lax.scan(day, _start(), length=DAYS)[1]


def plain_vmap() -> Peer:
    batched = jax.jit(jax.vmap(one_draw, 1))
    return lambda parameters: np.asarray(batched(parameters))


def diffrax() -> Peer:
    import diffrax as dx

    def solve(given: Any) -> Any:
        term = dx.ODETerm(lambda t, x, given: _slope(x, given))
        saved = dx.SaveAt(steps=True, fn=lambda t, x, _: _seen(x))
        return dx.diffeqsolve(
            term, dx.Euler(), 0, DAYS, 1, _start(), given, saveat=saved, max_steps=DAYS
        ).ys

    batched = jax.jit(jax.vmap(solve, 1))
    return lambda parameters: np.asarray(batched(parameters))


def numba() -> Peer:
    import numba as nb

    @nb.njit(parallel=True, fastmath=True)
    def simulate(parameters: np.ndarray, out: np.ndarray) -> None:
        for draw in nb.prange(len(out)):
            r0, silent, te, tp, ta, ty, th, tc, beds, icus, isolated, patients = parameters[:, draw]
            beta = r0 / (tp + silent * ta + (1 - silent) * ty) / EVERYONE
            x, spreading = np.zeros((7, 7)), 0.0
            x[:, 0], x[1, 1], dead = BRACKETS[:, 0], 10, 0.0
            for day in range(DAYS):
                force, ward, icu = beta * spreading, beds, icus
                spreading = mild = grave = 0.0
                for k in range(7):
                    s, e, p, a, y, h, c = (
                        x[k, 0],
                        x[k, 1],
                        x[k, 2],
                        x[k, 3],
                        x[k, 4],
                        x[k, 5],
                        x[k, 6],
                    )
                    bedded, in_icu = min(h, ward), min(c, icu)
                    in_ward = min(c - in_icu, ward - bedded)
                    ward, icu = ward - bedded - in_ward, icu - in_icu
                    dead += (h - bedded) * BRACKETS[k, 3] / th
                    risk = in_icu * BRACKETS[k, 4] + in_ward * BRACKETS[k, 5]
                    dead += (risk + (c - in_icu - in_ward) * BRACKETS[k, 6]) / tc
                    x[k, 0], x[k, 1] = s - s * force, e + s * force - e / te
                    x[k, 2], x[k, 3] = p + e / te - p / tp, a + silent * p / tp - a / ta
                    x[k, 4] = y + (1 - silent) * p / tp - y / ty
                    x[k, 5] = h + BRACKETS[k, 1] * y / ty - h / th
                    x[k, 6] = c + BRACKETS[k, 2] * y / ty - c / tc
                    spreading += (
                        x[k, 2] + x[k, 3] + isolated * x[k, 4] + patients * (x[k, 5] + x[k, 6])
                    )
                    mild, grave = mild + x[k, 5], grave + x[k, 6]
                out[draw, day, 0], out[draw, day, 1], out[draw, day, 2] = mild, grave, dead

    outputs: dict[int, np.ndarray] = {}

    def run(given: np.ndarray) -> np.ndarray:
        parameters = np.repeat(np.array([*DEFAULTS.values()], float)[:, None], given.shape[1], 1)
        parameters[: len(given)] = given
        if given.shape[1] not in outputs:
            outputs[given.shape[1]] = np.zeros((given.shape[1], DAYS, 3), np.float32)
        simulate(parameters, out := outputs[given.shape[1]])
        return out

    return run


@functools.cache
def hand_vectorised(draws: int) -> Peer:
    """For the first three parameters. It gives (tile, day, output, lane). Needs g++."""
    rows = ",".join("{" + ",".join(f"{value}f" for value in row) + "}" for row in BRACKETS)
    with tempfile.TemporaryDirectory() as folder:
        built, source = Path(folder, "triage.so"), Path(__file__).with_suffix(".cpp")
        flags = ["-O3", "-march=native", "-ffp-contract=fast", "-fopenmp", "-shared", "-fPIC"]
        subprocess.run(["g++", *flags, f"-DBRACKETS={rows}", source, "-o", built], check=True)
        library = ctypes.CDLL(str(built))
    lanes = library.lanes()
    out = np.zeros((draws // lanes, DAYS, 3, lanes), np.float32)

    def run(parameters: np.ndarray) -> np.ndarray:
        given = np.ascontiguousarray(parameters, np.float32)
        library.simulate(len(out), DAYS, *(ctypes.c_void_p(a.ctypes.data) for a in (given, out)))
        return out

    return run
