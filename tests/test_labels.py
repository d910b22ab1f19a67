"""Labels decide wherever both sides have them, and what they leave ambiguous is refused."""

import collections

import jax
import numpy as np
import pandas as pd
import pytest

import jspsa
from jspsa._losses.host_function import read_values
from jspsa._losses.labels import by_point
from jspsa._losses.misfit import observations
from jspsa._problem.domain import Domain, make_space
from jspsa._problem.start import as_parameters

Pair = collections.namedtuple("Pair", "first second")
TOTALS = pd.Series({"deaths": 2.0, "cases": 50.0})
BATCH = pd.DataFrame({"cases": [10.0, 20, 30], "note": list("abc"), "deaths": [1.0, 2, 3]})
DAYS = pd.date_range("2020-01-01", periods=30)
CURVES = pd.DataFrame({"ill": np.arange(30.0), "dead": -np.arange(30.0), "place": "here"}, DAYS)


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (pd.Series({3: 30.0, 1: 10.0}), [1, 3]),
        (pd.Series({1: 30.0, 3: 10.0}), [3, 1]),
        (pd.Series({1: 30.0, 0: 10.0}), [0, 1]),
        (pd.Series([10.0, 30.0]), [3, 1]),
        (pd.Series([10.0, 30.0], ["job b", "job a"]), [3, 1]),
        (pd.Series([10.0, 30.0], [100, 101]), [0, 1]),
    ],
)
def test_values_find_their_points(values, labels):
    assert list(by_point(values, labels)) == [10, 30]
    assert list(by_point({"y": values.to_frame("z")}, labels)["y"]["z"]) == [10, 30]


@pytest.mark.parametrize(
    ("index", "labels", "words"),
    [
        ([0, 1], [1, 0], "may name the points"),
        ([1, 2], [1, 3], r"lacks \[3\]"),
        ([1, 1], [0, 1], r"repeats \[1\]"),
        ([8, 7], [0, 1], r"lacks \[0, 1\]"),
    ],
)
def test_values_whose_points_are_in_doubt_are_refused(index, labels, words):
    with pytest.raises(ValueError, match=words):
        by_point(pd.Series([1.0, 2.0], index), labels)


def test_a_batched_loss_may_sort_its_rows():
    frame = pd.DataFrame({"x": [3, 1, 2], "y": [9.0, 1, 4]})
    assert read_values(frame.sort_values("x")["y"], (3,)).tolist() == [9, 1, 4]
    loss = lambda x: pd.DataFrame({"x": x, "y": (x - 1) ** 2}).sort_values("x")["y"]
    method = jspsa.spsa(a=0.25, c=0.5, alpha=0)
    assert jspsa.minimize(jspsa.blackbox(loss, batched=True), 0.0, method, key=0, steps=20).x == pytest.approx(1, 1e-4)


@pytest.mark.parametrize("data", [TOTALS, collections.OrderedDict(TOTALS)])
@pytest.mark.parametrize("outputs", [BATCH, BATCH.iloc[[2, 0, 1]], dict(BATCH.iloc[::-1].items())])
def test_a_batch_of_outputs_is_read_by_its_columns_and_rows(data, outputs):
    assert observations(data).ravel(outputs, (3,)).tolist() == [[1, 10], [2, 20], [3, 30]]


@pytest.mark.parametrize("outputs", [BATCH.set_axis([4, 9, 7]).sort_index(), BATCH.set_axis([4, 9, 7]).sort_index().T])
def test_outputs_find_the_points_that_are_told(outputs):
    assert observations(TOTALS).ravel(by_point(outputs, [4, 9, 7]), (3,)).tolist() == [[1, 10], [2, 20], [3, 30]]


def test_a_batch_may_have_a_column_for_each_point_or_no_labels():
    for outputs in (BATCH.iloc[::-1].T, pd.DataFrame([[1, 10], [2, 20], [3, 30]])):
        assert observations(TOTALS).ravel(outputs, (3,)).tolist() == [[1, 10], [2, 20], [3, 30]]


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (CURVES.iloc[[7, 3], [1, 0]], [-7, -3, 7, 3]),
        (CURVES["dead"].iloc[[7, 3, 3]], [-7, -3, -3]),
        ({"ill": CURVES["ill"].iloc[5:7]}, [5, 6]),
    ],
)
def test_an_output_may_cover_more_than_the_data(data, expected):
    assert observations(data).ravel(CURVES).tolist() == expected


@pytest.mark.parametrize(
    ("data", "output", "words"),
    [
        (CURVES[["ill"]], CURVES.drop(DAYS[14]), r"lacks \[Timestamp\('2020-01-15 00:00:00'\)\]"),
        (CURVES[["ill", "dead"]], CURVES[["ill"]], r"lacks \['dead'\]"),
        (CURVES[["ill"]], CURVES[["ill", "ill"]], r"repeats \['ill'\]"),
        (TOTALS, pd.Series([1, 2, 3], ["cases", "deaths", "cases"]), r"repeats \['cases'\]"),
        ((np.ones(2), np.ones(2)), [np.ones(2)] * 3, "has 3 series"),
        ([1j, 2], None, "two parts"),
        (pd.DataFrame({"z": [1j]}), None, "two parts"),
        ([1, 2], np.array([1j, 2]), "two parts"),
    ],
)
def test_what_an_output_lacks_is_named(data, output, words):
    with pytest.raises((TypeError, ValueError), match=words):
        observations(data).ravel(output)


START, UPPER = pd.Series({"a": 0.0, "b": 0.0}), pd.Series({"b": 2.0, "a": 1.0})


@pytest.mark.parametrize(
    ("x0", "upper"),
    [
        (Pair(START, START), Pair(UPPER, dict(UPPER))),
        ((START, START), UPPER),
        ({"u": START, "v": START}, pd.DataFrame({"v": UPPER, "u": UPPER})),
        (pd.DataFrame([START, START]), UPPER),
    ],
)
def test_bounds_find_their_parameters_in_any_container(x0, upper):
    box = make_space(Domain(upper=upper), x0, as_parameters(x0)[0], drawn=False).box
    assert np.ravel(jax.tree.leaves(box.upper)).tolist() == [1, 2, 1, 2]


def test_a_bound_that_names_a_parameter_twice_is_refused():
    with pytest.raises(ValueError, match=r"`upper` repeats \['a'\]"):
        jspsa.minimize(lambda x: x["a"], {"a": 0.0}, key=0, max_evals=50, upper=pd.Series([1, 2], ["a", "a"]))
