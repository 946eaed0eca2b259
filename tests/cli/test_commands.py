"""The command, as a user types it."""

import json
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from support import CONFIGS, command, said

from ensemble.api import doctor
from ensemble.cli.commands import ensemble
from ensemble.errors import InputError
from ensemble.forecasting.hub_files import HUB_LEVELS
from ensemble.language.reading import built_in_names

SMALL = "model: sir\ndraws: 64\nparameters:\n  R0: {uniform: [2, 3]}\n"


def python(code):
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_help_answers_without_importing_jax():
    for words in ([], ["run"], ["fit"]):
        python(
            "import atexit, os, sys\n"
            "atexit.register(lambda: os._exit(bool({'jax', 'numpy'} & set(sys.modules))))\n"
            f"sys.argv = ['ensemble', *{words}, '--help']\n"
            "from ensemble.cli import main; main()"
        )


@pytest.mark.medium
def test_a_users_jax_settings_are_untouched():
    python(
        "import os, jax\n"
        "jax.numpy.zeros(1)\n"
        "before = dict(jax.config.values), dict(os.environ)\n"
        "import ensemble\n"
        "for engine, study in ('fused', {}), ('xla', {'integrator': 'euler'}):\n"
        "    ensemble.run({'model': 'sir', **study}, precision='float64', engine=engine)\n"
        "assert before[0] == dict(jax.config.values)\n"
        "assert not {k[:3] for k, v in os.environ.items() - before[1].items()} & {'JAX', 'XLA'}\n"
        "assert jax.numpy.zeros(1).dtype == 'float32'"
    )


@pytest.mark.medium
def test_a_first_run_and_what_may_replace_it(tmp_path):
    (tmp_path / "study.yaml").write_text(said("new", "age_triage"))
    first = command("run", "study.yaml", "--draws", "1e3", cwd=tmp_path)
    assert first.returncode == 0, first.stderr
    assert "1,000 draws on the fused engine" in first.stdout
    assert "95% equal-tailed interval" in first.stdout and "million" in first.stdout
    folder = tmp_path / "results/study"
    files = {"result.zarr", "summary.csv", "bands.csv", "bands.png", "report.html"}
    assert {path.name for path in folder.glob("[!.]*")} == files

    (tmp_path / "study.yaml").write_text(SMALL)
    second = command("run", "study.yaml", cwd=tmp_path)
    assert second.returncode == 2 and "--overwrite" in second.stderr
    assert xr.open_datatree(folder / "result.zarr").attrs["model_name"] == "age_triage"
    said("run", tmp_path / "study.yaml", "-o", folder, "--overwrite", "--no-report")
    assert xr.open_datatree(folder / "result.zarr").attrs["model_name"] == "sir"
    assert not (folder / "report.html").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "study.yaml"], 'study.yaml:4: unknown parameter "r0"'),
        (["run", "stdy.yaml"], 'Did you mean "study.yaml"'),
        (["run", "study.yaml", "--engin", "xla"], "--engine"),
        (["report", "."], "no finished result"),
    ],
)
def test_wrong_input_exits_with_2_and_leaves_nothing(tmp_path, arguments, words):
    (tmp_path / "study.yaml").write_text(SMALL.replace("R0", "r0"))
    done = command(*arguments, cwd=tmp_path)
    assert done.returncode == 2 and words in done.stderr and "Traceback" not in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["study.yaml"]


@pytest.mark.parametrize(
    "flags", [("--draws", 0), ("--draws", "many"), ("--seed", -1), ("--workers", 0)]
)
def test_impossible_flags_are_refused(tmp_path, flags):
    with pytest.raises(InputError, match=flags[0].strip("-")):
        said("run", CONFIGS / "sir.yaml", "-o", tmp_path, *flags)


@pytest.mark.medium
@pytest.mark.parametrize("name", built_in_names())
def test_each_model_is_listed_and_its_example_and_source_are_valid(tmp_path, name):
    assert name in said("models") and "Default outputs" in said("models", name)
    assert said("new", name) == (CONFIGS / f"{name}.yaml").read_text()
    assert "valid study" in said("check", CONFIGS / f"{name}.yaml")
    (tmp_path / "copy.yaml").write_text(said("models", name, "--source"), encoding="utf-8")
    assert "valid model" in said("check", tmp_path / "copy.yaml")


@pytest.mark.medium
def test_sensitivity_joins_the_report_and_netcdf_holds_the_tree(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.yaml").write_text(SMALL + "  infectious_days: {uniform: [9, 11]}\n")
    said("run", "s.yaml", "--no-report")
    shown = said("sensitivity", "s.yaml", "--target", "recovered_final", "--no-report")
    assert shown.index("R0") < shown.index("infectious period")
    indices = pd.read_csv("results/s/sensitivity/indices.csv")
    assert " ".join(indices) == "scenario target parameter index estimate low high"
    said("report", "results/s", "--netcdf")
    assert "R0 matters most" in (tmp_path / "results/s/report.html").read_text(encoding="utf-8")
    stored, exported = (xr.open_datatree(f"results/s/result.{end}") for end in ("zarr", "nc"))
    assert exported.equals(stored) and exported.attrs["study"] == stored.attrs["study"]


def test_data_prints_what_was_understood(tmp_path):
    path = tmp_path / "cases.csv"
    path.write_text("Cases\nDatum;Land;Fälle\n14.03.2020;A;1,5\n13.03.2020;A;7\n13.03.2020;B;9\n")
    shown = said("data", path, "--column", "fälle", "--where", "Land=A")
    assert shown == "date,value\n2020-03-13,7\n2020-03-14,1.5\n"


def scores(*arguments):
    return [float(word) for word in said("score", *arguments).split()[-4:]]


def test_the_score_of_a_point_forecast_is_its_absolute_error(tmp_path):
    keys = {"target": "cum death", "horizon": 1, "target_end_date": "2020-05-16", "location": "01"}
    rows = pd.DataFrame({**keys, "output_type": "quantile", "output_type_id": HUB_LEVELS})
    rows.assign(value=100).to_csv(tmp_path / "forecast.csv", index=False)
    (tmp_path / "seen.csv").write_text("location,date,observed\n01,2020-05-16,130\n")
    assert scores(tmp_path / "forecast.csv", tmp_path / "seen.csv") == [30, 30, 0, 0]


def test_scores_of_the_hub_ensemble_agree_with_an_independent_scorer(shared):
    folder = shared / "data/hub/2020-05-11"
    scorer = [sys.executable, shared / "tools/score_round.py", folder, folder / "hub_ensemble.csv"]
    expected = json.loads(subprocess.check_output(scorer))["forecast"]
    assert scores(folder / "hub_ensemble.csv", folder / "outcomes.csv") == pytest.approx(
        [expected[key] for key in ("wis", "mae", "coverage50", "coverage95")], abs=0.002
    )


@pytest.mark.slow
def test_doctor_passes_every_model_on_both_engines(monkeypatch):
    monkeypatch.setattr(doctor, "_SECONDS", 0.05)  # The speeds need not be accurate.
    done = CliRunner().invoke(ensemble, ["doctor"], catch_exceptions=False, standalone_mode=False)
    assert (done.exit_code, done.return_value or 0) == (0, 0)
    assert done.stdout.count(" ok\n") >= 2 * len(built_in_names())


@pytest.mark.parametrize(("stop", "status"), [("KeyboardInterrupt", 1), ("SystemExit(143)", 143)])
def test_a_stopped_run_leaves_without_tearing_python_down_under_a_busy_thread(stop, status):
    script = (
        "import atexit, os, sys, threading, time\nimport ensemble.api.jobs as jobs\n"
        "def job(*_):\n"
        "    threading.Thread(target=time.sleep, args=[600], daemon=True).start()\n"
        f"    print('begun'); raise {stop}\n"
        "jobs.sweep_job = job; atexit.register(os._exit, 99)\n"
        "sys.argv = ['ensemble', 'run', 'study.yaml']\nfrom ensemble.cli import main; main()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=False)
    assert (done.returncode, done.stdout) == (status, b"begun\n")
