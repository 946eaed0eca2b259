"""Totals among their parts. The right sum is that of the parts that each test starts from."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ensemble.errors import InputError
from ensemble.inputs.series.reading import read_series


def places(count, days, seed=0, size=300):
    """Waves of many sizes and timings, with one weekly pattern."""
    rng, t = np.random.default_rng(seed), np.arange(days)
    wave = np.exp(np.sin(t / 20 + rng.uniform(0, 3, (count, 1)))) * (1 + 0.3 * (t % 7 < 2))
    return rng.poisson(size * rng.lognormal(0, 1, (count, 1)) * wave)


def as_csv(rows, wide=False, **labels):
    table = pd.DataFrame(list(rows.values()))
    table.columns = pd.date_range("2021-01-01", periods=table.shape[1]).strftime("%Y-%m-%d")
    table = pd.concat([pd.DataFrame({**labels, "place": list(rows)}), table], axis=1)
    if not wide:
        table = table.melt([*labels, "place"], var_name="date", value_name="cases")
    return table.sample(frac=1, random_state=0).to_csv(index=False)


def numbered(values, prefix="p"):
    return {f"{prefix}{i}": row for i, row in enumerate(values)}


def added(read, text, **options):
    (series,) = read(text, add_rows=True, **options)
    return series.values["cases"], " ".join(series.notes)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", ["World", "Ruritania", "99", ""])
def test_a_total_is_left_out_whatever_its_label(read, name, wide):
    text = as_csv({"a": [10, 11], "b": [20, 22], name: [30, 33]}, wide)
    values, notes = added(read, text)
    assert values.tolist() == [30, 33] and "left out" in notes and name in notes
    assert added(read, text, keep_totals=True)[0].tolist() == [60, 66]


@pytest.mark.parametrize(("count", "days"), [(4, 3), (6, 8), (40, 3), (40, 90)])
@pytest.mark.parametrize("cumulative", [False, True])
def test_nested_totals_without_telling_names(read, count, days, cumulative):
    own = places(count, days).cumsum(1) if cumulative else places(count, days)
    sums = [own.sum(0), own[::2].sum(0), own[1::2].sum(0)]
    values, _ = added(read, as_csv(numbered(own) | numbered(sums, "q")))
    assert_array_equal(values, own.sum(0))


@pytest.mark.parametrize("with_continents", [False, True])
@pytest.mark.parametrize("days", [3, 60])
def test_overlapping_groups_that_are_only_nearly_sums(read, with_continents, days):
    own, continents = places(30, days), ["Asia", "Europe", "Africa"]
    groups = {name: own[i::3].sum(0) for i, name in enumerate(continents)}
    groups |= {"High income": own[:12].sum(0), "Low income": own[12:29].sum(0)}
    groups |= {"European Union (27)": own[1:15:3].sum(0), "World": own.sum(0) * 101 // 100}
    labels = {"continent": continents * 10 + [""] * len(groups)} if with_continents else {}
    values, notes = added(read, as_csv(numbered(own) | groups, **labels))
    assert_array_equal(values, own.sum(0))
    assert 'left out: "World"' in notes


def test_a_nation_with_cases_of_no_state(read):
    own = places(20, 40)
    nation = own.sum(0) + np.random.default_rng(1).poisson(0.02 * own.sum(0))
    assert_array_equal(added(read, as_csv(numbered(own) | {"US": nation}))[0], own.sum(0))
    values, notes = added(read, as_csv(numbered(own[:, :3]) | {"US": nation[:3]}))
    assert_allclose(values, 2 * nation[:3], rtol=0.02)
    assert 'do not settle it: "US"' in notes


def test_each_region_loses_its_own_total_and_its_population(read):
    own = places(4, 5)
    rows = numbered(own) | {"": own[:2].sum(0)}
    text = as_csv(rows, True, country=list("aabba"), people=[1, 2, 4, 8, 3])
    found = {s.region: s for s in read(text, region="country", add_rows=True, constants=["people"])}
    assert_array_equal(found["a"].values["cases"], own[:2].sum(0))
    assert [found[name].constants["people"] for name in "ab"] == [3, 12]


def test_totals_over_two_columns(read):
    own = places(4, 6).reshape(2, 2, 6)
    full = np.concatenate([own, own.sum(0, keepdims=True)])
    full = np.concatenate([full, full.sum(1, keepdims=True)], axis=1)
    rows = [
        f"2021-01-0{day + 1},{'fmt'[sex]},{'yoz'[age]},{n}\n"
        for (sex, age, day), n in np.ndenumerate(full)
    ]
    assert_array_equal(added(read, "date,sex,age,cases\n" + "".join(rows))[0], own.sum((0, 1)))


def test_the_world_beside_a_few_countries_is_refused(read):
    with pytest.raises(InputError, match='where "place=World"'):
        added(read, as_csv({"a": [10, 11], "b": [20, 22], "World": [900, 950]}))


@pytest.mark.parametrize("size", [0.3, 2, 50, 1e5])
def test_parts_are_not_taken_for_totals(read, size):
    for seed, (count, days) in enumerate([(3, 2), (3, 4), (5, 3), (8, 5), (9, 60), (25, 40)] * 3):
        own = places(count, days, seed, size)
        values, notes = added(read, as_csv(numbered(own), wide=True))
        assert_array_equal(values, own.sum(0))
        assert "totals" not in notes


def test_luck_and_fixed_shares_are_added(read):
    assert added(read, as_csv({"a": [1, 0, 2], "b": [1, 1, 1], "c": [2, 1, 3]}))[0][2] == 6
    shares = np.outer([1, 2, 3, 4, 7], places(1, 30)[0])
    assert_array_equal(added(read, as_csv(numbered(shares)))[0], shares.sum(0))


@pytest.mark.parametrize("kind", ["confirmed", "deaths"])
def test_the_published_world_has_no_totals(shared, kind):
    path = shared / f"data/series/jhu_time_series_covid19_{kind}_global.csv"
    (world,) = read_series(path, [kind], add_rows=True)
    assert_array_equal(world.values[kind], pd.read_csv(path).iloc[:, 4:].sum())
    found = [world, *read_series(path, [kind], region="Country/Region", add_rows=True)]
    assert not [note for series in found for note in series.notes if "totals" in note]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"add_rows": True}, {"count_rows": True}])
def test_memory_grows_with_the_rows(tmp_path, options):
    peaks = []
    for count, days in ((250, 500), (500, 1000)):
        own = places(count - 1, days)
        (tmp_path / "a.csv").write_text(as_csv(numbered(own) | {"q": own.sum(0)}))
        tracemalloc.start()
        found = read_series(tmp_path / "a.csv", ["cases"], **options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        if "add_rows" in options:
            assert_array_equal(found[0].values["cases"], own.sum(0))
    assert peaks[1] < 5 * peaks[0] and peaks[1] < 1000 * 500_000


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("unplaced", [170, 500])
@pytest.mark.parametrize("summed", [np.asarray, np.cumsum])
def test_a_total_with_many_cases_of_unknown_place_is_not_added(read, seed, unplaced, summed):
    rng = np.random.default_rng(seed)
    parts = rng.poisson([[300], [500], [400], [200]], (4, 60))
    total = parts.sum(0) + rng.poisson(unplaced, 60)

    def with_land(land, days=60):
        rows = numbered(parts) | {"Land": land}
        return added(read, as_csv({name: summed(row[:days]) for name, row in rows.items()}))

    values, notes = with_land(total)
    assert_array_equal(values, summed(parts.sum(0)))
    assert 'left out: "Land"' in notes and 'do not add up to "Land"' in notes
    assert "Land" not in with_land(rng.poisson(1400 + unplaced, 60))[1]
    if unplaced == 170:
        assert 'settle it: "Land"' in with_land(total, days=8)[1]
