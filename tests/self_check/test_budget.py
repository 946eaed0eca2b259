"""The self-check's work is bounded, it says what it left out, and a terminal shows it working."""

import io
import sys
import time

import numpy as np
import pytest
from support import CONFIGS, warnings_of

import ensemble
from ensemble.engines.program import Program
from ensemble.engines.xla.engine import XlaEngine
from ensemble.execution import progress
from ensemble.self_check import budget

FAST = {"model": "sir", "days": 20, "parameters": {"R0": 12, "infectious_days": 2}}


def school(stay, **study):
    model = {
        "integrator": "rk4",
        "parameters": {"beta": 0.5, "stay": 3},
        "compartments": {"S": 762, "I": {"initial": 1, "dwell": {"fixed": "stay"}}, "R": 0},
        "flows": [{"from": "S", "to": "I", "rate": "beta * I / N"}, {"from": "I", "to": "R"}],
    }
    return {"model": model, "days": 20, "parameters": {"stay": stay}, **study}


def test_halving_ends_with_the_budget_and_the_mend_goes_further(monkeypatch):
    monkeypatch.setattr(budget, "_WORK", 0)
    said = warnings_of(FAST | {"step": 0.25})
    assert 'budget of work ended at 1/4 day. To go further, at more cost, set "step: 1/8"' in said
    assert "No step down to" not in said
    assert "may be wrong" not in warnings_of(FAST | {"step": 1 / 16})


def test_a_twin_that_cannot_be_paid_for_is_named(monkeypatch):
    model = {
        "compartments": {"A": 100, "B": 0},
        "flows": [{"from": "A", "to": "B", "rate": "0.1 * cos(t)"}],
    }
    assert "turns negative" in warnings_of({"model": model, "days": 10})
    monkeypatch.setattr(budget, "_WORK", 0)
    assert "did not check whether clipped values matter" in warnings_of(
        {"model": model, "days": 10}
    )


@pytest.mark.medium
def test_trial_runs_by_chance_leave_the_budget_to_the_other_checks():
    study = {"model": "sir", "stochastic": True, "days": 365, "dwell": {"infectious": {"order": 4}}}
    assert "budget" not in warnings_of(study | {"parameters": {"initial_infectious": 1}})


@pytest.mark.medium
def test_an_uncertain_fixed_stay_gets_advice_that_works():
    said = warnings_of(school({"uniform": [2, 6]}))
    assert "only on single days" in said and "No step down to" not in said
    assert not warnings_of(school(3))
    assert not warnings_of(school({"uniform": [2, 6]}, dwell={"I": {"mean": "stay", "order": 20}}))


@pytest.mark.slow
def test_a_fit_of_a_fixed_stay_keeps_to_its_budget():
    fit = {
        "data": str(CONFIGS / "boarding_school.csv"),
        "method": "laplace",
        "observe": {"in_bed": {"output": "I", "errors": "negative_binomial"}},
    }
    study = school({"uniform": [2, 6]}, start_date="1978-01-21", draws=400, fit=fit)
    study["parameters"]["beta"] = {"uniform": [0.5, 3]}
    with pytest.warns(ensemble.EnsembleWarning) as caught:
        ensemble.fit(study)
    said = " ".join(str(warning.message) for warning in caught)
    assert "A fixed stay that ends between two steps" in said and "No step down to" not in said


@pytest.mark.parametrize("engine", ["auto", pytest.param("xla", marks=pytest.mark.medium)])
def test_a_sweep_compiles_its_own_kernel_once_and_no_other_with_xla(engine, monkeypatch):
    traced, by_xla = [], []
    trace, build = Program.trace, XlaEngine.__init__
    monkeypatch.setattr(Program, "trace", lambda x: traced.append(x.dtype) or trace(x))
    monkeypatch.setattr(XlaEngine, "__init__", lambda *x: by_xla.append(1) or build(*x))
    ensemble.run({"model": "sir"}, engine=engine, device="cpu")
    assert traced == [np.float64, np.float64, np.float32]
    assert len(by_xla) == (engine == "xla")


def test_a_terminal_is_shown_the_activity_and_left_clean(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(progress, "_STATUS_SECONDS", 0.001)

    def wait_for(text):
        seen, deadline = len(terminal.getvalue()), time.monotonic() + 30
        while text not in terminal.getvalue()[seen:]:
            assert time.monotonic() < deadline
            time.sleep(0.001)

    with progress.status_line(), progress.doing("checking"):
        with progress.doing("compiling"):
            wait_for("s: compiling")
        wait_for("s: checking")
    assert not terminal.getvalue().split("\r")[-2].strip()
