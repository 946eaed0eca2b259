"""Small models that gave wrong numbers in silence. Each mend is taken from its warning's words."""

import re

import numpy as np
import pytest
import yaml
from support import curve, curves, warnings_of

import ensemble
from ensemble.errors import InputError
from ensemble.study.reading import read_study
from ensemble.study.reproduction import reproduction, reproduction_in_words


@pytest.fixture
def case(shared, tmp_path):
    """`case(name, old, new, ...)` is the path of a case, with these replacements in its text."""
    folder = shared / "cases/models"
    for table in folder.glob("*.csv"):
        (tmp_path / table.name).write_bytes(table.read_bytes())

    def write(name, *changes):
        text = (folder / f"{name}.yaml").read_text()
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (path := tmp_path / f"{name}.yaml").write_text(text)
        return path

    return write


def final(name):
    return lambda found: found[name][-1]


def peak(name):
    return lambda found: found[name].max()


@pytest.mark.parametrize(
    ("name", "line", "named", "old", "new", "figure", "right"),
    [
        (
            "half_the_people",
            6,
            'write "(.*?)"',
            "(population - first)*vax[no]",
            '"{}"',
            final("N"),
            1e6,
        ),
        ("mass_action_by_age", 6, 'Write "(.*?)"', "0.5*S*I/N", "{}", final("R"), 89_266),
        ("water_by_age", 6, 'Write "(.*?)"', "10*I - 0.33*B", "{}", final("R"), 87_918),
        ("logistic_growth", 6, 'add "(.*?)"', "(1-N/K)}", "(1-N/K), {}}}", peak("Y"), 0.1137),
        ("exchange", 4, 'add "(.*?)"', "(A-B)}", "(A-B), {}}}", final("A"), 500),
        (
            "efficacy_70",
            5,
            r"write (0\.7)\.",
            "ve: 70",
            "ve: {}",
            lambda x: x["V"][-1] < 4000,
            True,
        ),
        (
            "two_doses",
            5,
            'Add (covered: ".*?")',
            "0.6}",
            "0.6, {}}}",
            lambda x: x["S"][-1, 0],
            4000,
        ),
        ("fatality_ratio", 6, 'write "(.*?)"', "D/(D+R)", "{}", final("cfr"), 0.03248),
        (
            "ages_as_text",
            7,
            r"as (\[.*?\])",
            "ages_as_text.csv",
            "{{table: ages_as_text.csv, labels: {}}}",
            lambda found: found["S"][-1, 1],
            368,
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "_" in value and "." not in value else "",
)
def test_the_named_mend_gives_the_right_value(case, name, line, named, old, new, figure, right):
    warning = warnings_of(case(name))
    assert warning.startswith(f"{name}.yaml:{line}: ")
    mended = case(name, old, new.format(re.search(named, warning)[1]))
    assert figure(curve(mended)) == pytest.approx(right, rel=5e-4)
    assert not warnings_of(mended)


def test_a_vaccine_that_shortens_the_stay_leaves_transmission_alone(case):
    today = "  derived: {R_t: dominant(R0 / 6 * mean_days(I) * S / stratum_size)}\ndays:"
    path = case("shorter_when_vaccinated", "days:", today, "[R]", "[R, R_t]")
    found = curve(path)
    assert found["R"][-1] == pytest.approx(17_640, rel=1e-4)
    assert found["R_t"][[0, -1]] == pytest.approx([1.8, 0.9 * (1 - 0.01764)], rel=1e-3)
    assert not warnings_of(path)


def test_mosquitoes_need_their_populations(case):
    lumped = read_study(case("mosquitoes"))
    assert reproduction(lumped).number ** 2 == pytest.approx(0.45 * 6 * 0.15 * 10 / 4)
    assert '"populations"' in reproduction_in_words(lumped)
    populations = "  populations: {people: [Sh, Ih, Rh], vectors: [Sv, Iv]}\n  flows:"
    parted = case("mosquitoes", "  flows:", populations)
    assert curve(parted)["Ih"].max() == pytest.approx(1638, abs=1)
    assert not warnings_of(parted)


def test_a_ward_stays_full_by_chance(case):
    found = curves(case("ward", "draws: 1000", "draws: 64"))
    assert (found["N"] == 20).all()
    assert found["R"][0, :, -1].std() > 1


@pytest.mark.parametrize("name", ["treated", "treated_rk4"])
def test_a_queue_that_a_move_should_shorten_is_refused_with_a_chain(case, name):
    with pytest.raises(InputError, match=f"{name}.yaml:6: ") as refusal:
        read_study(case(name))
    chain = re.search('"dwell: (.*?)"', refusal.value.mend)[1]
    mended = case(name, "{gamma: {mean: d, sd: d/2}}", chain, "days: 150", "days: 150\nstep: 0.125")
    assert curve(mended)["I"].sum() / 1000 == pytest.approx(7.4, abs=0.1)


def test_a_matrix_follows_its_labels(case):
    assert curve(case("places_reordered"))["x"][-1] == pytest.approx(9000)


def test_two_flows_share_one_supply_as_the_warning_says(case):
    first, second = re.findall('"supply: (.*?)"', warnings_of(case("two_supplies")))
    mended = case(
        "two_supplies",
        "VS, supply: doses",
        f"VS, supply: {first}",
        "VR, supply: doses",
        f"VR, supply: {second}",
    )
    assert curve(mended)["given"][1:] == pytest.approx(100)
    assert not warnings_of(mended)


@pytest.mark.slow
def test_a_first_case_can_start_fresh(case):
    start = re.search('Add "(.*?)"', warnings_of(case("first_case")))[1]
    mended = case("first_case", "order: 4", f"order: 4, {start}")
    # The smaller root of q = (1 + 2 (1 - q) / 4)^-4.
    assert ensemble.run(mended)["metrics"]["outbreak_died_out"].mean() == pytest.approx(
        0.31, abs=0.025
    )
    assert not warnings_of(mended)
    assert not warnings_of(case("first_case", "order: 4", "order: 4, start: spread"))


def test_a_local_trigger_waits_for_its_own_cases(case):
    found = curve(case("local_trigger", "above: 2000", "above: 2000, local: true"))["infectious"]
    first_above = (found > 2000).argmax(0)
    # Each region's cases fall from the day on which they pass the level.
    np.testing.assert_array_equal(found.argmax(0), first_above)
    assert first_above[1] - first_above[0] == pytest.approx(np.log(100 / 0.001) / 0.15, abs=1)


def test_a_peak_within_a_day_can_be_had(case):
    setting = re.search('add "(.*?)"', warnings_of(case("viral_peak")))[1]
    result = ensemble.run(case("viral_peak", "days: 10", f"days: 10\n{setting}"))
    assert result["metrics"]["V_peak"].item() == pytest.approx(772_773, rel=1e-3)
    assert result["metrics"]["V_peak_day"].item() % 1
    assert result.attrs["warnings"] == "[]"


def test_short_delays_become_chains(case):
    chains = re.findall('write "(.*?)"', warnings_of(path := case("short_delays")))
    study = yaml.safe_load(path.read_text())
    study["dwell"] = dict(zip(study["dwell"], map(yaml.safe_load, chains), strict=True))
    assert curve(study)["infectious"].argmax() == 26
    assert not warnings_of(study)
