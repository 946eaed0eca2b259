"""A table in memory gives what its file gives, in whatever order its labels are."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import ensemble
from ensemble.inference.data.reading import read_regions
from ensemble.inference.request import read_request
from ensemble.inputs.frames import table_argument
from ensemble.study.reading import read_study

AGES = ["0-4", "5-17", "18-64", "65+"]
BINS = pd.IntervalIndex.from_breaks([0, 5, 18, 65, np.inf], closed="left")
LABELS = [AGES, ["north", "east", "south", "west"], ["36", "6", "48", "12"], ["2", "0", "3", "1"]]
DATES = pd.date_range("2021-03-06", periods=6, freq="7D", name="date")
SEIR = {"model": "seir", "days": 30}


def meaning(study):
    """All that a study's tables become. It is also checked that the stored study is the same."""
    read = read_study(study)
    found = {"given": {name: values.tolist() for name, values in read.given.items()}}
    found["study"] = json.loads(json.dumps({**read.data, "draws_from": None, "fit": None}))
    if "fit" in study:
        regions = pickle.loads(pickle.dumps(read_regions(read, read_request(read))))
        found["data"] = {
            one.name: [str(one.day_zero), *(x.tolist() for x in one.reports["cases"][:3])]
            for one in regions
        }
    elif "draws_from" not in study:
        again = read_study(found["study"]).data
        assert json.loads(json.dumps(again)) == found["study"]
    return found


def population(labels, random):
    people = pd.DataFrame({"population": random.integers(1e4, 1e6, 4)}, pd.Index(labels, name="x"))
    people["R0"] = random.uniform(1, 3, 4)
    return people, lambda table: SEIR | {"strata": {"group": {"table": table, "labels": labels}}}


def contacts(labels, random):
    matrix = pd.DataFrame(random.uniform(0.1, 9, (4, 4)), labels, labels)
    return matrix, lambda table: SEIR | {"strata": {"group": labels}, "contacts": table}


def long_contacts(labels, random):
    matrix, study = contacts(labels, random)
    return matrix.rename_axis(index="from", columns="to").stack().to_frame("contacts"), study


def travel(labels, random):
    def study(table):
        flows = [{"from": "A", "move": {"place": {"matrix": table}}}]
        model = {"strata": {"place": labels}, "compartments": {"A": 100}, "flows": flows}
        return {"model": model, "days": 5}

    return pd.DataFrame(random.uniform(0, 0.1, (4, 4)), labels, labels), study


def series(labels, random):
    dated = SEIR | {"strata": {"group": labels}, "start_date": "2021-03-06"}
    values = pd.DataFrame(random.uniform(1, 3, (6, 4)), DATES, labels)
    return values, lambda table: dated | {"parameters": {"R0": {"series": table}}}


def data(labels, random):
    index = pd.MultiIndex.from_product([DATES, labels], names=["date", "place"])
    counts = pd.DataFrame({"cases": random.integers(0, 500, 24), "other": 1.5}, index)
    fit = {"region": "place", "observe": {"cases": "infectious"}}
    prior = SEIR | {"parameters": {"R0": {"uniform": [1, 3]}}}
    return counts, lambda table: prior | {"fit": fit | {"data": table}}


def draws(labels, random):
    names = ["latent_days", *(f"R0[{label}]" for label in labels)]
    values = pd.DataFrame(random.uniform(1, 3, (5, 5)), columns=names)
    return values, lambda table: SEIR | {"strata": {"group": labels}, "draws_from": table}


@pytest.mark.parametrize("kind", [population, contacts, long_contacts, travel, series, data, draws])
@pytest.mark.parametrize(("seed", "labels"), list(enumerate(LABELS)))
def test_a_file_a_frame_and_a_shuffled_frame_agree(kind, labels, seed, tmp_path):
    random = np.random.default_rng(seed)
    frame, study = kind(labels, random)
    path = tmp_path / "table.csv"
    # A square file whose labels are numbers out of order is refused, so that has named columns.
    is_doubtful = kind in (contacts, travel) and labels[0].isdigit()
    long = (
        frame.rename_axis(index="from", columns="to").stack().rename("rate")
        if is_doubtful
        else None
    )
    (frame if long is None else long).to_csv(path)
    rows = slice(None) if kind is draws else random.permutation(len(frame))
    shuffled = frame.iloc[rows, random.permutation(frame.shape[1])]
    forms = [frame, shuffled]
    if kind in (population, long_contacts, series, data):
        forms.append(frame.reset_index().iloc[rows])
    if kind in (contacts, travel, series, draws):
        forms.append(xr.DataArray(shuffled))
    if kind in (long_contacts, data):
        column = frame.iloc[rows, 0]
        forms += [column, column.to_xarray()]
    expected = meaning(study(path))
    for form in forms:
        assert meaning(study(form)) == expected


PEOPLE = pd.Series([4e5, 9e5, 31e5, 7e5], AGES)


@pytest.mark.parametrize(
    "people",
    [
        PEOPLE.sort_index(),
        PEOPLE.set_axis(BINS)[::-1],
        PEOPLE.set_axis(pd.CategoricalIndex(BINS)),
        PEOPLE.set_axis(pd.IntervalIndex.from_breaks([-1, 4, 17, 64, np.inf])).astype("Int64"),
        PEOPLE.sort_values().to_frame("n"),
        PEOPLE.rename_axis("age").sort_index().to_xarray(),
        PEOPLE.reset_index(drop=True),
    ],
)
def test_a_parameters_labels_count(people):
    by_age = SEIR | {"strata": {"age": AGES}}
    for study in (
        lambda x: by_age | {"parameters": {"population": x}},
        lambda x: SEIR | {"strata": {"age": {"labels": AGES, "values": {"population": x}}}},
    ):
        read = read_study(study(people))
        assert read.scenarios[0].parameters["population"].tolist() == PEOPLE.tolist()
        again = read_study(json.loads(json.dumps(read.data)))
        assert again.scenarios[0].parameters["population"].tolist() == PEOPLE.tolist()


def test_two_axes_are_matched_to_stratifications_in_any_order():
    rates = pd.DataFrame([[1.0, 2], [3, 4]], ["young", "old"], ["n", "s"])

    def model(default):
        strata = {"age": ["young", "old"], "place": ["n", "s"]}
        parameters = {"k": {"default": default, "by": ["age", "place"]}}
        flows = [{"from": "A", "rate": "k / 10"}]
        return {
            "strata": strata,
            "parameters": parameters,
            "compartments": {"A": 1},
            "flows": flows,
        }

    for form in (
        rates,
        rates.T[::-1],
        rates.T.stack(),
        xr.DataArray(rates.T, dims=["place", "age"]),
        xr.DataArray([[1, 3], [2, 4]], dims=["place", "age"]),
    ):
        for study in (
            {"model": model(form)},
            {"model": model(1), "scenarios": {"a": {"parameters": {"k": form}}}},
        ):
            read = read_study(json.loads(json.dumps(read_study(study).data)))
            assert read.scenarios[0].parameters["k"].tolist() == [[1, 2], [3, 4]]
    by_place = read_study({"model": model(rates.loc["old"][::-1])})
    assert by_place.scenarios[0].parameters["k"].tolist() == [[3, 4], [3, 4]]


def test_the_dimensions_of_a_matrix_without_labels_give_its_direction():
    study, rows = SEIR | {"strata": {"age": ["a", "b"]}}, np.array([[5.0, 1], [3, 2]])
    expected = meaning(study | {"contacts": xr.DataArray(rows)})
    for matrix in (
        xr.DataArray(rows, dims=["participant", "contact"]),
        xr.DataArray(rows.T, dims=["contact", "participant"]),
    ):
        assert meaning(study | {"contacts": matrix}) == expected


def test_given_draws_without_a_value_are_counted():
    study = read_study(SEIR | {"draws_from": pd.DataFrame({"R0": [2, np.nan, 3]})})
    assert study.given["R0"].tolist() == [2, 3]
    assert any("1 had no value" in warning for warning in study.warnings)


def test_a_series_is_a_table_of_strata():
    listed = {"labels": AGES, "values": {"population": PEOPLE.tolist()}}
    expected = meaning(SEIR | {"strata": {"age": listed}})
    for people in (PEOPLE, PEOPLE.set_axis(BINS), PEOPLE.rename("population").to_xarray()):
        assert meaning(SEIR | {"strata": {"age": people}}) == expected
    names = pd.DataFrame({"age": AGES})["age"]
    for labels in (names, pd.Index(AGES), BINS):
        assert read_study(SEIR | {"strata": {"age": labels}}).model.strata == {"age": tuple(AGES)}


def test_bands_and_strata_are_merged_in_any_order():
    matrix = pd.DataFrame(np.arange(1.0, 17).reshape(4, 4), AGES, AGES)
    wide = pd.Series([13e5, 38e5], ["0-17", "18+"])

    def merged(bands, strata):
        study = SEIR | {"strata": {"age": strata}, "contacts": {"matrix": matrix, "bands": bands}}
        return np.array(read_study(study).data["contacts"]["matrix"])

    np.testing.assert_allclose(
        merged(PEOPLE.sort_index(), wide[::-1]), merged(PEOPLE, wide)[::-1, ::-1]
    )


def test_both_axes_of_a_frame_can_be_strata():
    people = pd.DataFrame({"f": PEOPLE, "m": PEOPLE + 1}).rename_axis(index="age", columns="sex")
    for form in (people, people.stack(), xr.DataArray(people.T, name="population")):
        read = read_study(SEIR | {"strata": {"age": {"table": form, "by": ["sex"]}}})
        assert read.scenarios[0].parameters["population"].tolist() == people.to_numpy().tolist()


def test_a_series_may_hold_distributions_or_a_choices_weights():
    priors = pd.Series({age: stats.uniform(1, i + 1) for i, age in enumerate(AGES)})[::-1]
    weights = pd.Series([1, 2, 2]).rename("days").value_counts()
    parameters = {"R0": priors, "latent_days": {"choice": weights}}
    read = read_study(SEIR | {"strata": {"age": AGES}, "parameters": parameters})
    assert read.data["parameters"]["R0"]["5-17"] == {"uniform": [1, 3]}
    assert read.data["parameters"]["latent_days"] == {"choice": {"1": 1, "2": 2}}


WEEKS = DATES.to_period("W-SAT")


@pytest.mark.parametrize(
    "index",
    [
        DATES.rename(None),
        DATES.tz_localize("Pacific/Auckland"),
        DATES.tz_localize("America/Los_Angeles") + pd.Timedelta(hours=20),
        pd.Index(DATES.date),
        pd.CategoricalIndex(DATES),
        DATES.to_period("D"),
        WEEKS,
    ],
)
def test_every_index_of_dates_gives_the_same_days(index):
    study = SEIR | {"parameters": {"R0": {"uniform": [1, 3]}}}
    study = read_study(study | {"fit": {"observe": {"cases": "infectious"}}})
    counts = pd.Series([1, 4, 9, 20, None, 50], index, "Int64")
    (region,) = read_regions(study, read_request(study, table_argument(counts, "data")))
    seen = region.reports["cases"]
    assert region.date_of(seen.end).tolist() == DATES.delete(4).date.tolist()
    assert seen.value.tolist() == [1, 4, 9, 20, 50]


def test_a_periods_value_holds_from_its_first_day():
    def stored(values):
        study = SEIR | {"start_date": "2021-02-28", "parameters": {"R0": {"series": values}}}
        return read_study(study).data["parameters"]["R0"]["series"]

    expected = {str(7 * week): week + 1 for week in range(6)}
    assert stored(pd.Series(range(1, 7), WEEKS)) == expected
    assert stored(pd.DataFrame({"week": WEEKS, "R0": range(1, 7)})) == expected
    assert stored(pd.Series(range(1, 7), pd.to_timedelta(range(0, 42, 7), "D"))) == expected


def test_the_draws_of_xarray_and_arviz_count_by_their_coordinates():
    values = np.random.default_rng(0).uniform(1, 3, (2, 3, 4))
    array = xr.DataArray(values, {"age": AGES[::-1]}, ["chain", "draw", "age"], "R0")
    tree = xr.DataTree.from_dict({"posterior": array.to_dataset()})
    for draws in (array, tree, tree["posterior"], array.stack(sample=["chain", "draw"])):
        read = read_study(SEIR | {"strata": {"age": AGES}, "draws_from": draws})
        assert read.given["R0[65+]"].tolist() == values[..., 0].ravel().tolist()
    with pytest.raises(ensemble.InputError, match="stored study lacks the DataArray in memory"):
        read_study(json.loads(json.dumps(read.data)))


def test_a_series_gives_each_regions_population():
    counts, study = data(LABELS[2], np.random.default_rng(0))
    study, people = study(counts), pd.Series([1e3, 2e3, 3e3, 4e3], [6, 12, 36, 48])
    study["fit"]["from_data"] = {"population": {"table": people}}
    read = read_study(study)
    found = {
        one.name: one.constants["population"] for one in read_regions(read, read_request(read))
    }
    assert found == people.rename(str).to_dict()


def test_other_numbers_are_another_study():
    def identity(first):
        table = pd.DataFrame({"date": DATES, "cases": [first, *range(5)]})
        return read_study(SEIR | {"fit": {"data": table}}).identity

    assert identity(1) == identity(1) != identity(2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parameters": {"R0": PEOPLE.rename({"65+": "70+"})}}, 'no stratum is called "70+"'),
        ({"parameters": {"R0": pd.Series([1, 2, 3, 4], [3, 1, 0, 2])}}, "must hold the labels"),
        ({"parameters": {"R0": PEOPLE.rename({"65+": "0-4"})}}, '"0-4" is given twice'),
        ({"parameters": {"population": PEOPLE[:3]}}, "no value for the others: 65+"),
        ({"parameters": {"population": PEOPLE.mask(PEOPLE > 1e6)}}, "18-64: expected a number"),
        ({"parameters": {"R0": pd.Series(2, DATES)}}, '{"series": ...}'),
        ({"contacts": pd.DataFrame(1, list("abcd"), list("abcd"))}, "is labelled a, b, c, d"),
        ({"contacts": {"matrix": pd.DataFrame(1, AGES, AGES), "sheet": "a"}}, "has no sheets"),
        ({"draws_from": pd.DataFrame({"R0": []})}, "study: draws_from: the table is empty"),
        ({"draws_from": pd.DataFrame({"R0": [1, -1]})}, "study: draws_from:3: R0 must be"),
        ({"contacts": pd.DataFrame(np.ones((4, 4)), columns=AGES)[::-1]}, "not square"),
        ({"strata": {"age": pd.Series([1, 2])}}, "have no labels"),
        ({"dwell": {"exposed": stats.uniform(2, 3)}}, "For a prior on its mean"),
        ({"contacts": pd.DataFrame(np.eye(4), AGES)[::-1]}, "only one axis"),
        ({"days": PEOPLE}, "not a Series"),
    ],
)
def test_wrong_tables_are_refused(keys, message):
    with pytest.raises(ensemble.InputError, match=re.escape(message)):
        read_study(SEIR | {"strata": {"age": AGES}} | keys)
