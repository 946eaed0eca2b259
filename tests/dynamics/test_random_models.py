"""Invariants of any valid model, on models made at random."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import curves, everything_in_loops

fractions = st.integers(0, 10).map(lambda n: n / 10)
dwells = st.sampled_from(
    [
        None,
        2,
        "wait",
        {"mean": "3 * wait", "order": 3},
        {"fixed": "wait"},
        {"uniform": [1, 4]},
        {"gamma": {"mean": "wait", "sd": 1}, "longest": 5},
        {"table": {1: 0.25, 3: 0.75}},
    ]
)


@st.composite
def models(draw):
    names = [f"c{i}" for i in range(draw(st.integers(2, 4)))]
    labels = draw(
        st.sampled_from([{"age": list("abc")}, {"age": list("ab"), "risk": list("xy")}, {}])
    )
    claims = [
        {"who": who, "gets": draw(st.permutations(["ward", "icu"]))[: draw(st.integers(1, 2))]}
        for who in draw(st.permutations(names))[:2]
    ]
    compartments, flows = {}, []
    for name in names:
        others = st.sampled_from([other for other in names if other != name])
        dwell = draw(dwells)
        compartments[name] = {"initial": f"size * {draw(fractions)}", "dwell": dwell}
        if dwell:
            cares = [[*claim["gets"], "none"] for claim in claims if claim["who"] == name]
            share = {care: draw(fractions) for care in cares[0]} if cares else draw(fractions)
            flows += [
                {"from": name, "to": draw(others), "share": share},
                {"from": name, "to": draw(others)},
            ]
        for _ in range(draw(st.integers(0, 2))):
            how = [
                {"rate": f"force * mix({draw(others)})"},
                {"rate": "force * pace * sin(t)"},
                {"people_per_day": "20 * force", "limit": draw(st.sampled_from(["hard", "fuzzy"]))},
            ]
            flows.append({"from": name, "to": draw(others), **draw(st.sampled_from(how))})
    events = []
    if labels:
        count = len(labels["age"])
        moves = st.sampled_from(["next", "a", {"matrix": (np.tri(count) / count).tolist()}])
        some = st.sampled_from(["all", names[:2], names[-1]])
        only = st.sampled_from([{}, {"age": "a"}])
        flows.append(
            {"from": draw(some), "move": {"age": draw(moves)}, "rate": "0.1 * (mod(t, 4) < 3)"}
        )
        supply = {
            "supply": "5 * force * pace",
            "coverage": 0.7,
            "covered": names[0],
            "only": draw(only),
        }
        flows.append(
            {"from": names[1:], "to": names[0], "order": {"age": "last_to_first"}, **supply}
        )
        where = st.sampled_from([{"move": {"age": "next"}}, {"to": names[0]}])
        events.append(
            {"from": "all", "share": draw(fractions), "every_days": "wait", **draw(where)}
        )
    size = {"by": "age", "default": [300, 0, 50][: len(labels["age"])]} if labels else 300
    order = {"age": draw(st.sampled_from(["first_to_last", "last_to_first"]))}
    return {
        "integrator": draw(st.sampled_from(["euler", "rk4"])),
        "step": draw(st.sampled_from([1, 0.5])),
        "strata": labels,
        "parameters": {"force": 1, "wait": 2, "beds": 10, "pace": 1, "size": size},
        "compartments": compartments,
        "flows": flows,
        "events": events,
        "capacity": {
            "pools": {"ward": "beds * (1 + cos(t))", "icu": draw(st.sampled_from([0, 7, ".inf"]))},
            "priority": claims,
            "order": order if labels and draw(st.booleans()) else {},
        },
        "derived": {
            "paced": "pace * c0",  # A series that nothing reads is refused.
            **{f"least_{name}": f"min({name}, 0)" for name in names},
            **{
                f"spare_{pool}": f"min(1, {size} - total(0"
                + "".join(f" + {c['who']}_in_{pool}" for c in claims if pool in c["gets"])
                + "))"
                for pool, size in (("ward", "beds * (1 + cos(t))"),)
            },
        },
    }


def check_invariants(model):
    unknowns = {
        "force": {"uniform": [0, 6]},
        "wait": {"uniform": [1, 4]},
        "beds": {"uniform": [0, 90]},
        "pace": {"series": {0: 1, 3: 0, 5: 2}, "between": "linear", "repeat_days": 7},
    }
    names = list(model["compartments"])
    outputs = [*names, *model["derived"], "icu_occupied"]
    study = {"model": model, "days": 12, "draws": 16, "parameters": unknowns, "outputs": outputs}
    fused, xla = curves(study, "fused"), curves(study, "xla")
    with everything_in_loops():
        looped = curves(study, "fused")
    for found in (fused, xla, curves(study, "fused", "float32")):
        rounding = 1e4 * np.finfo(found["c0"].dtype).eps
        people = sum(found[name] for name in names)
        np.testing.assert_allclose(people, people[0, 0, 0], rtol=0, atol=2 * rounding)
        assert all((found[f"least_{name}"] == 0).all() for name in names)
        assert (found["spare_ward"] > -rounding / 10).all()
        assert (
            found["icu_occupied"] <= float(str(model["capacity"]["pools"]["icu"]).lstrip("."))
        ).all()
    for name in outputs:
        np.testing.assert_allclose(fused[name], xla[name], rtol=1e-8, atol=1e-8)
        np.testing.assert_allclose(looped[name], xla[name], rtol=1e-8, atol=1e-8)


test_invariants = pytest.mark.medium(settings(max_examples=4)(given(models())(check_invariants)))
test_invariants_at_length = pytest.mark.slow(
    settings(max_examples=16)(given(models())(check_invariants))
)
