"""Small decision studies, and short ways to read their results."""

import csv


def toy(goal, parameters, value="a", **more):
    """A model whose output y is `value` throughout."""
    model = {
        "days": 2,
        "parameters": {"a": 0, "b": 0, "x": 0, "n": {"default": 1, "whole": True}},
        "compartments": {"S": {"initial": 100}, "R": None},
        "flows": [{"from": "S", "to": "R", "rate": 0.1}],
        "derived": {"y": value},
        "outputs": ["y"],
    }
    return {"model": model, "parameters": parameters, "goal": goal, "draws": 2048, **more}


def plan(result):
    found = result["decision"]["value"]
    return dict(zip(found["decision"].values.tolist(), found.values.tolist(), strict=True))


def figure(result, name, term="goal"):
    return result["goal"][name].sel(term=term).item()


def rows(path):
    return list(csv.reader(path.read_text().splitlines()))


def covering(limit="10%", high=4, **more):
    goal = {"minimise": "x", "subject_to": [{"chance_of": "y_final > 0", "at_most": limit}]}
    return toy(goal, {"a": {"normal": [0, 1]}, "x": {"decide": [-1, high]}}, "a - x", **more)
