"""A history by counts of measurements has the rows that a whole history has at those counts."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspsa
from jspsa._batching import layout

SPHERE = jspsa.problems.sphere(2, noise=1.0)
SPSA = jspsa.spsa(a=0.1, c=1.0)
START = np.array([3.0, -2.0], np.float32)
COUNTS = [0, 1, 7, 7, 8, 20, 33, 60, 1000]
RECORD = {"x": "x", "loss": SPHERE.mean}
BOX = jspsa.blackbox(lambda x, rng: np.sum((x - 1) ** 2) + rng.normal())


def run(loss=SPHERE.loss, method=SPSA, **options):
    return jspsa.study(loss, START, method, **{"key": 0, "replicates": 8, "max_evals": 60, "record": RECORD} | options)


@pytest.mark.parametrize(("loss", "method"), [(SPHERE.loss, jspsa.nelder_mead(1.0)), (BOX, SPSA)])
def test_each_row_is_the_last_step_within_its_count(loss, method):
    whole, marked = run(loss, method), run(loss, method, at_evals=COUNTS)
    np.testing.assert_allclose(marked.x, whole.x, rtol=1e-5)
    for every, found in zip(whole, marked, strict=True):
        steps = np.searchsorted(every.history["nfev"], COUNTS, side="right")
        x = np.concatenate([START[None], every.history["x"]])[steps]
        np.testing.assert_allclose(found.history["x"], x, rtol=1e-5)
        np.testing.assert_allclose(found.history["loss"], np.sum((x - 1) ** 2, 1), rtol=1e-4)
        assert found.history["nit"].tolist() == np.append(0, every.history["nit"])[steps].tolist()
        assert np.all(found.history["nfev"] <= np.array(COUNTS))


def test_an_accelerators_turns_give_the_same_rows(monkeypatch):
    options = {"method": jspsa.nelder_mead(1.0), "at_evals": COUNTS}
    expected = run(**options).history
    monkeypatch.setattr(layout, "_platform", lambda mesh: "gpu")
    chex.assert_trees_all_close(jax.jit(lambda: run(**options).history)(), expected, rtol=1e-3)


def test_rows_are_reduced_under_jit_and_resumed_from_a_file(tmp_path):
    path, options = tmp_path / "run", {"at_evals": COUNTS, "reduce": lambda v: jnp.mean(v, 0)}
    expected = jax.jit(lambda: run(**options).history)()
    assert expected["nfev"].tolist() == [0, 0, 6, 6, 8, 20, 32, 58, 58] and expected["loss"][0] == 13
    run(max_evals=21, checkpoint=path, **options)
    chex.assert_trees_all_close(run(checkpoint=path, **options).history, expected, rtol=1e-5)
    chex.assert_trees_all_close(jspsa.Result.load(path).history, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="a different `at_evals`"):
        run(checkpoint=path, **options | {"at_evals": [*COUNTS[:-1], 999]})


def test_fun_costs_one_measurement_for_a_row():
    bowl, record = jspsa.blackbox(lambda x: np.sum((x - 1) ** 2)), ("fun", "x", "points")
    result = jspsa.minimize(bowl, START, SPSA, key=0, max_evals=61, record=record, at_evals=[0, 20, 41, 61])
    assert result.nfev == 2 * result.nit + 3 + 1 == len(result.points["value"])
    assert result.history["nfev"].tolist() == [0, 19, 40, 59] and np.isnan(result.history["fun"][0])
    np.testing.assert_allclose(result.history["fun"][1:], np.sum((result.history["x"][1:] - 1) ** 2, 1), rtol=1e-5)
    np.testing.assert_array_equal(result.history["x"][-1], result.x)


@pytest.mark.parametrize(
    "bad", [{"at_evals": v} for v in (5, [], [3, 1], [-1], [0.5], ["a"])] + [{"every": 2}, {"record": None}]
)
def test_bad_counts_are_named(bad):
    with pytest.raises((TypeError, ValueError), match="`at_evals`"):
        run(**{"at_evals": COUNTS} | bad)
