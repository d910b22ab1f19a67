"""Data as people have it, and outputs that do or do not match it."""

import collections
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jspsa
from jspsa._losses.misfit import observations

Pair = collections.namedtuple("Pair", "first second")
TABLE = pd.DataFrame({"ill": [1.0, 2.0, None], "dead": [4, 5, 6]}, index=["mon", "tue", "wed"])
ROWS = np.array([[2.0, 4.0], [2.0, 7.0], [np.nan, 6.0]])  # differs from TABLE by 1 and by 2


@pytest.mark.parametrize(
    ("data", "output", "sigma", "expected"),
    [
        (3, 5.0, None, 4),
        ([1, None, 3], np.array([2, np.nan, 5]), 2, 1.25),
        ([[1, 2], [3, 4]], np.zeros((2, 2)), [1, 2], 15),
        (np.ma.array([1, 99, 3], mask=[0, 1, 0]), [0, 0, 0], [1, np.nan, 3], 2),
        ({"a": [1, 2], "b": 3, "c": None}, {"b": 0, "a": (0, 0)}, {"a": [1, 2], "b": 3}, 3),
        (([1, 2], [3]), [np.zeros(2), np.zeros(1)], (1, 3), 6),
        ([np.ones(2)] * 4, np.array([[1, 1], [3, 1], [1, 1], [1, 1]]), None, 4),
        (Pair(1.0, np.ones(2)), Pair(0.0, np.zeros(2)), 0.5, 12),
        (TABLE, ROWS, None, 5),
        (TABLE, {"dead": ROWS[:, 1], "ill": ROWS[:, 0]}, {"ill": 1, "dead": 2}, 2),
        (TABLE, pd.DataFrame(ROWS, TABLE.index, TABLE.columns).iloc[::-1, ::-1], pd.Series({"dead": 2, "ill": 1}), 2),
        (pd.Series([1, None, 3], dtype="Int64"), [0, 0, 0], None, 10),
        (pd.Series({"x": 1, "y": 2}), {"y": 2, "x": 0}, pd.Series({"y": 9, "x": 0.5}), 4),
        ({"ill": [1, 2, np.nan], "dead": [4, 6, 6]}, TABLE, None, 1),
    ],
)
def test_the_sum_of_squares(data, output, sigma, expected):
    loss = jspsa.misfit(lambda x: output, data, sigma)
    assert loss(0.0) == pytest.approx(expected)
    seen = pickle.loads(pickle.dumps(loss.response))
    assert hash(seen.layout) == hash(loss.response.layout)
    flat = seen.ravel(output)
    assert jnp.sum(seen.residuals(flat) ** 2) == pytest.approx(expected)
    np.testing.assert_array_equal(seen.ravel(seen.unravel(flat)), flat)
    for size in (2, 3):  # a batch, stacked or as a list
        batch = np.stack([flat + row for row in range(size)])
        np.testing.assert_array_equal(seen.ravel(seen.unravel(batch), (size,)), batch)
        np.testing.assert_array_equal(seen.ravel([output] * size, (size,)), [flat] * size)


@pytest.mark.parametrize(
    ("data", "output", "sigma", "message"),
    [
        ({"a": [1, 2], "b": [1]}, {"a": [1, 2], "b": [1, 2]}, None, r"output at \['b'\] has shape \(2,\)"),
        ({"a": [1, 2], "b": [1]}, {"a": [1, 2]}, None, r"lacks \['b'\] of `data`"),
        ({"a": [1, 2]}, np.ones(2), None, "has no series"),
        ([1, 2], 1.0, None, r"has shape \(\)"),
        ([1, 2], None, None, "it is None"),
        ([1, 2], {"a": [1, 2]}, None, "of type dict"),
        ({"a": [1, 2]}, {"a": [1j, 2]}, None, r"at \['a'\] must be an array of real"),
        ({"a": ["x", "y"]}, None, None, r"`data` at \['a'\] must be an array of real"),
        (TABLE.assign(day=pd.date_range("2020", periods=3)), None, None, r"`data` at \['day'\] must be"),
        (TABLE, ROWS.T, None, r"has shape \(2, 3\)"),
        (TABLE, TABLE.reset_index(drop=True), None, r"at \['ill'\] has the labels \[0, 1, 2\]"),
        ({"a": [1, 2], "b": [1]}, None, {"a": 1, "b": 0}, r"`sigma` at \['b'\] must be positive"),
        (TABLE, None, TABLE - 2, r"`sigma` at \['ill'\] must be positive"),
        ([1, 2], None, [1, np.nan], "`sigma` must be positive"),
        ({"a": [1, 2]}, None, {"a": [1, 2, 3]}, r"`sigma` at \['a'\] has shape \(3,\)"),
        ({"a": [1, np.inf]}, None, None, r"at \['a'\] has an infinite"),
        ([np.nan], None, None, "Every entry"),
        ({}, None, None, "`data` is empty"),
    ],
)
def test_errors_name_the_series(data, output, sigma, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jspsa.misfit(lambda x: output, data, sigma)(0.0)


def test_a_failed_output_is_nan():
    seen = observations({"a": [1, 2], "b": 3})
    assert np.isnan(seen.ravel(np.nan)).all()
    np.testing.assert_array_equal(seen.ravel({"a": np.ma.array([1, 2], mask=[1, 0]), "b": 0}), [np.nan, 2, 0])


def test_data_and_outputs_may_be_traced():
    def total(x, data):
        return jspsa.misfit(lambda x: {"a": [x, 2 * x], "b": x}, {"a": data, "b": 1}, {"a": 2, "b": x})(x)

    sums = jax.jit(jax.vmap(total))(jnp.array([1.0, 2.0]), jnp.array([[3.0, jnp.nan], [0.0, 0.0]]))
    np.testing.assert_allclose(sums, [1, 5.25])
