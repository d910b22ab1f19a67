"""`earlier`: a run starts from measurements that the user has."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from keeping import best_seen

import jspsa

START, METHOD = {"a": 0.0, "b": 1.0}, best_seen(10)
A, B, VALUE = [5.0, 3.0, 4.0], [6.0, 7.0, 2.0], [9.0, -100.0, np.nan]
COLUMNS = {"x": {"a": A, "b": B}, "value": VALUE}


def bowl(x):
    return (x["a"] - 1) ** 2 + (x["b"] - 2) ** 2


run = functools.partial(jspsa.minimize, jspsa.blackbox(bowl), START, METHOD, key=0)


@pytest.mark.parametrize(
    "x",
    [
        {"b": np.array(B), "a": A},
        pd.DataFrame({"b": B, "a": A}),
        [{"a": a, "b": b} for a, b in zip(A, B, strict=True)],
    ],
)
def test_the_method_gets_rows_that_cost_nothing_in_any_layout(x):
    result = run(earlier={"x": x, "value": VALUE})
    assert result.x == {"a": 3.0, "b": 7.0}
    assert (result.nfev, len(result.points["value"]), result.failures) == (10, 10, 0)


def test_they_keep_their_sign_and_units_and_may_lie_outside_the_bounds():
    loss = lambda x: -jnp.sum(x**2)
    earlier = {"x": [[30.0, 2.0], [5.0, 0.5], [-1.0, 1.0]], "value": [50.0, -50.0, 99.0]}
    with pytest.warns(UserWarning, match="1 rows of `earlier` are not positive"):
        units = {"log": [True, False], "scale": [2.0, 0.1], "upper": [100, 1.5], "maximize": True}
        result = jspsa.minimize(loss, [1.0, 1.0], METHOD, key=0, earlier=earlier, **units)
    np.testing.assert_allclose(result.x, [30, 1.5], rtol=1e-5)


def test_a_result_a_checkpoint_and_a_list_give_the_same_rows_and_fresh_seeds(tmp_path):
    first = run(checkpoint=tmp_path / "first")
    halves = [
        {"x": first.to_pandas()[["b", "a"]][part], "value": first.points["value"][part]} for part in np.s_[:4, 4:]
    ]
    second, *others = (run(earlier=source) for source in (first, tmp_path / "first", first.points, halves))
    assert all(other.x == second.x for other in others)
    assert bowl(second.x) == min(*first.points["value"], *second.points["value"])
    third = run(earlier=second)
    assert len({*first.points["seed"], *second.points["seed"], *third.points["seed"]}) == 30
    with pytest.raises(ValueError, match="a file of its own"):
        run(earlier=tmp_path / "first", checkpoint=tmp_path / "first")
    with pytest.raises(ValueError, match="different .*`earlier`"):
        run(earlier=COLUMNS, checkpoint=tmp_path / "first")


def test_ask_and_tell_resumes_with_them(tmp_path):
    make = lambda: jspsa.AskTell(START, METHOD, key=0, earlier=COLUMNS, checkpoint=tmp_path / "run")
    while not (told := make()).done:
        told.tell(bowl(told.ask()))
    np.testing.assert_equal(told.result().points["x"], run(earlier=COLUMNS).points["x"])


def test_a_fit_takes_the_outputs_that_its_new_data_has():
    days = pd.date_range("2024-03-01", periods=3)
    model = jspsa.blackbox(lambda x: pd.Series(x * np.array([1.0, 2.0, 4.0]), days))
    old = jspsa.fit(model, 5.0, pd.Series([5.0, 10.0, 20.0], days), METHOD, key=0)
    wanted = old.points["x"][3]
    data = pd.Series([4 * wanted, 2 * wanted], days[[2, 1]])
    assert jspsa.fit(model, 0.0, data, METHOD, key=0, earlier=old).x == pytest.approx(wanted, abs=1e-12)
    with pytest.raises(ValueError, match="lacks.*2024-03-04"):
        jspsa.fit(model, 0.0, data.shift(freq="D"), METHOD, key=0, earlier=old)


@pytest.mark.parametrize(
    ("earlier", "words"),
    [
        (3, "must be a `Result`"),
        ({"x": COLUMNS["x"]}, "has no 'value'"),
        (COLUMNS | {"value": [1.0]}, "does not hold 3 measurements"),
        (COLUMNS | {"x": {"a": A, "c": B}}, r"lacks \['b'\]"),
        (COLUMNS | {"x": {"a": A}}, "`x0` has 2"),
        (COLUMNS | {"x": {"a": A, "b": B[:2]}}, "differ in length"),
        (COLUMNS | {"x": {"a": A, "b": VALUE}}, "NaN or infinity"),
        (COLUMNS | {"y": COLUMNS["x"]}, "two points"),
    ],
)
def test_what_cannot_be_read_is_refused(earlier, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run(earlier=earlier)


def test_a_method_that_forgets_names_one_that_does_not():
    with pytest.raises(ValueError, match="`earlier` needs .*`jspsa.surrogate`"):
        jspsa.AskTell(START, jspsa.spsa(0.1, 0.1), key=0, steps=3, earlier=COLUMNS)
    with pytest.raises(ValueError, match=r"`ask\(n\)` needs .*`jspsa.surrogate`"):
        jspsa.AskTell(START, jspsa.spsa(0.1, 0.1), key=0, steps=3).ask(2)
