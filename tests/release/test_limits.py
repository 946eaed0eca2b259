"""Input past each stated limit is refused quickly, in a process with little memory."""

import json
import os
import subprocess
import sys

import pytest
from support import LINUX_ONLY

LAUGHS = "model: sir\nparameters:\n  a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"  a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * 9)}]\n" for i in range(12)
)


def model(rate="0.1", **more):
    flows = [{"from": "a", "to": "b", "rate": rate}]
    return json.dumps({"compartments": {"a": 1, "b": 0}, "flows": flows, **more})


def labels(strata, each):
    return {f"s{i}": list(range(each)) for i in range(strata)}


PAST = {
    "file": ("model: sir\n" + "#" * 2_000_000, "2,000,000"),
    "aliases": (LAUGHS, "200,000"),
    "nesting": ("model: " + "[" * 100_000 + "]" * 100_000, "40"),
    "expression depth": (model("(" * 4000 + "1" + ")" * 4000), "100 deep"),
    "expression length": (model("1+" * 500_000 + "1"), "10,000"),
    "entries": (model(derived={f"x{i}": 1 for i in range(2001)}), "2,000"),
    "stratifications": (model(strata=labels(7, 2)), "at most 6"),
    "strata": (model(strata=labels(6, 1000)), "200,000"),
    "stages": ("model: seir\ndwell: {exposed: {order: 1e9}}", "200,000"),
    "queue": ("model: seir\ndwell: {exposed: {fixed: 1e12}}", "200,000"),
    "steps": ("model: sir\nstep: 1e-9", "1440"),
    "days": ("model: sir\ndays: 1e9", "36"),
    "draws": ("model: sir\ndraws: 1e12", "073"),
    "scenarios": (json.dumps({"model": "sir", "scenarios": dict.fromkeys(range(201))}), "200"),
    "series": (
        json.dumps({"model": "sir", "days": 36_000, "strata": labels(1, 99), "by": "s0"}),
        "1,000,000",
    ),
    "kept": ("model: sir\ndraws: 1e9\nkeep: 1e9", "8 GB"),
    "table file": ("model: sir\ndraws_from: huge.csv", "500,000,000"),
    "table rows": ("model: sir\ndraws_from: long.csv", "5,000,000"),
    "table columns": ("model: sir\ndraws_from: wide.csv", "20,000"),
}

# Time is the processor's, so that a busy machine does not fail the test.
FINITE_CHECK = """
import json, resource, sys, time
from pathlib import Path
from ensemble.api.checking import check_file
from ensemble.errors import InputError
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
found, imports = {}, time.process_time()
for path in Path().glob("*.yaml"):
    start = time.process_time()
    try:
        check_file(path)
    except InputError as error:
        found[path.stem] = str(error), imports + time.process_time() - start
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    for name, (text, _) in PAST.items():
        (folder / f"{name}.yaml").write_text(text)
    (folder / "huge.csv").touch()
    os.truncate(folder / "huge.csv", 500_000_001)
    (folder / "long.csv").write_text("R0\n" + "2\n" * 5_000_001)
    (folder / "wide.csv").write_text(("a," * 20_001 + "\n") + ("1," * 20_001 + "\n"))
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", FINITE_CHECK]
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment, timeout=120))


@LINUX_ONLY
def test_input_past_each_limit_is_refused_within_5_seconds_and_a_gigabyte(refusals):
    for name, (_, limit) in PAST.items():
        message, seconds = refusals[name]
        assert limit in message and len(message) < 1000 and seconds < 5, name
