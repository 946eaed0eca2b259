import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ensemble.study.population.brackets import (
    age_edges,
    looks_transposed,
    make_reciprocal,
    merge_contacts,
)


@pytest.mark.parametrize(
    ("labels", "edges"),
    [
        (["0-4", "5\u201317", "18 to 74", "75+"], [0, 5, 18, 75]),
        (["<5", "05-84", "85 and over"], [0, 5, 85]),
        (["Under 5 years", "5-10", "10-65", "\u226565"], [0, 5, 10, 65]),
        (["age_0_19", "age_20_64", "age_65_plus"], [0, 20, 65]),
        (["[0,5)", "[5,65)", "[65,Inf)"], [0, 5, 65]),
        (["0-64", ">64"], [0, 65]),
        (["0-64", "over 65"], [0, 65]),
        (["0", "1", 2.0, "3+"], [0, 1, 2, 3]),
        (["0-4", "10-14"], None),
        (["5-9", "0-4"], None),
        (["0+", "5+"], None),
        (["X1", "X2"], None),
        (["young", "old"], None),
        ([], None),
    ],
)
def test_age_labels(labels, edges):
    assert age_edges(labels) == edges


def test_merging_averages_rows_and_adds_columns():
    matrix = [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
    merged = merge_contacts(matrix, [0, 5, 10], [100, 300, 50], [0, 10], [400, 50])
    assert_allclose(merged, [[(3 + 3 * 9) / 4, (3 + 3 * 6) / 4], [15, 9]])


def test_a_cut_band_is_split_by_year_and_the_open_one_by_population():
    merged = merge_contacts([[10, 4], [5, 8]], [0, 75], [75, 8], [0, 15, 75, 85], [15, 60, 6, 2])
    assert_allclose(merged, [[2, 8, 3, 1]] * 2 + [[1, 4, 6, 2]] * 2)


def test_a_bracket_across_the_open_edge_counts_only_its_older_part():
    merged = merge_contacts([[0, 9], [0, 9]], [0, 75], [75, 9], [0, 70, 80], [70, 12, 3])
    assert_allclose(merged[0], [0, 6, 3])


edges = st.sets(st.integers(1, 90), max_size=6).map(lambda ages: [0, *sorted(ages)])


@given(edges, edges, st.integers(0, 999))
def test_merging_keeps_each_persons_contacts_even_with_empty_groups(bands, brackets, seed):
    random = np.random.default_rng(seed)
    matrix = 7 * random.dirichlet(np.ones(len(bands)), len(bands))
    people, others = random.integers(0, 3, len(bands)), random.integers(0, 3, len(brackets))
    assert_allclose(merge_contacts(matrix, bands, people, brackets, others).sum(axis=1), 7)
    assert_allclose(merge_contacts(matrix, bands, people + 1, bands, people + 1), matrix)
    totals = people[:, None] * make_reciprocal(matrix, people)
    assert_allclose(totals, totals.T)


def test_reciprocity_averages_the_two_counts():
    assert_allclose(make_reciprocal([[1, 2], [3, 4]], [10, 20]), [[1, 4], [2, 4]])


def test_a_transposed_matrix_is_noticed_where_groups_differ_in_size():
    matrix = np.array([[1, 4], [2, 4]])
    assert looks_transposed(matrix.T, [10, 20])
    assert not looks_transposed(matrix, [10, 20])
    assert not looks_transposed(matrix.T, [10, 10])
    assert not looks_transposed(np.zeros((2, 2)), [0, 0])


def test_published_matrices_do_not_look_transposed(shared):
    folder = shared / "data/contacts"
    for bands in (18, 85):
        matrix = np.loadtxt(folder / f"mistry_US_M_overall_{bands}.csv", delimiter=",")
        people = np.loadtxt(folder / f"mistry_US_population_{bands}.csv", delimiter=",")[:, 1]
        assert not looks_transposed(matrix, people) and looks_transposed(matrix.T, people)
    people = pd.read_csv(folder / "population_16_bands.csv")
    book, sheet = folder / "MUestimates_all_locations_2.xlsx", "United Kingdom of Great Britain"
    for country, matrix in {
        "usa": pd.read_csv(folder / "prem2017_usa_all.csv", header=None),
        "italy": pd.read_csv(folder / "prem2017_italy_all.csv"),
        "uk": pd.read_excel(book, sheet, header=None),
    }.items():
        assert not looks_transposed(matrix, people[country])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[1, 2]], [0], [1], [0], [1]), "1 by 2"),
        (([[-1]], [0], [1], [0], [1]), "not negative"),
        (([[1]], [0], [1, 2], [0], [1]), "2 populations"),
        (([[1]], [18], [1], [0], [1]), "starts at age 18"),
        (([[1]], [0], [1], [5, 0], [1, 1]), "youngest"),
    ],
)
def test_impossible_merges_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        merge_contacts(*arguments)
