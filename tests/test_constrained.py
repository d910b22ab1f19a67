"""What the drivers do with a `constrained` loss, and with `projection`."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from keeping import best_seen

import jspsa

METHOD = best_seen(42)
Limits = collections.namedtuple("Limits", ["wait", "loads"])


def staffing(x, limit=1.0):
    return x.sum(), Limits(wait=limit - x[0], loads=-x - 5)


def best_feasible(points):
    return points["value"][points["x"][:, 0] >= 1].min()


@pytest.mark.parametrize("wrap", [lambda loss: loss, jspsa.blackbox])
def test_the_method_gets_the_constraints_and_the_result_has_their_structure(wrap):
    run = functools.partial(jspsa.minimize, jspsa.constrained(wrap(staffing)), [2.0, 0.0], METHOD, key=0)
    result = run(record="points", extras={"limit": 1.0})
    assert result.fun == best_feasible(result.points) and result.feasible and result.success
    np.testing.assert_allclose(result.constraints.loads, -result.x - 5, rtol=1e-6)
    np.testing.assert_allclose(result.to_pandas()["constraints.wait"], 1 - result.points["x"][:, 0], atol=1e-6)
    assert result.constraints_stderr.wait == 0 and "constraints" in repr(result)
    hopeless = run(record="points", extras={"limit": 100.0})
    assert not hopeless.feasible and not hopeless.success
    assert "No feasible point" in hopeless.message and "wait`" in hopeless.message and "loads" not in hopeless.message


def test_a_black_box_shows_its_constraints_after_failures_and_is_resumed_and_built_on(tmp_path):
    calls = []

    def simulate(x):
        calls.append(x)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return np.nan if len(calls) < 6 else (x.sum(), {"wait": np.nan if len(calls) == 9 else 1 - x[0], "idle": -x})

    run = functools.partial(jspsa.minimize, jspsa.constrained(jspsa.blackbox(simulate)), [2.0, 9.0], METHOD, key=0)
    assert run(checkpoint=tmp_path / "run").nfev == 6
    result = run(checkpoint=tmp_path / "run")
    assert (result.nfev, result.failures, len(calls)) == (42, 6, 43)
    for again in (run(checkpoint=tmp_path / "run"), jspsa.Result.load(tmp_path / "run")):
        assert again.constraints["wait"] == 1 - result.x[0] and again.feasible and len(calls) == 43
    assert run(earlier=tmp_path / "run").fun < result.fun


def test_feasible_allows_for_the_noise_of_the_means():
    loss = jspsa.constrained(lambda x, key, excess: (x**2, excess + jax.random.normal(key)))
    many = lambda excess: jspsa.study(
        loss, 0.0, best_seen(26, 1), key=0, replicates=400, final_evals=25, extras={"excess": excess}
    )
    assert 0.94 < many(0.0).feasible.mean() < 1  # Student's 2 with 24 degrees of freedom leaves 2.8%
    assert many(1.0).feasible.mean() < 0.02 and many(1.0)[0].constraints.shape == ()


@pytest.mark.parametrize(
    ("loss", "method", "words"),
    [
        (staffing, jspsa.spsa(0.1, 0.1), "`jspsa.surrogate`"),
        (jnp.sum, METHOD, r"must return `\(value, constraints\)`"),
        (lambda x: (x.sum(), {}), METHOD, "at least one real number"),
        (lambda x: (x.sum(), x > 0), METHOD, "its outcome less its limit"),
    ],
)
def test_a_wrong_use_is_refused(loss, method, words):
    with pytest.raises(TypeError, match=words):
        jspsa.minimize(jspsa.constrained(loss), [0.0, 0.0], method, key=0, steps=3)


SIMPLEX, TARGET = optax.projections.projection_simplex, np.array([0.9, 0.5, 0.3])


def distance(x):
    return ((x - TARGET) ** 2).sum()


@pytest.mark.parametrize(
    ("loss", "method", "upper", "nearest"),
    [
        (distance, jspsa.spsa(0.5, 0.05), None, TARGET - 0.7 / 3),
        (jspsa.blackbox(distance), jspsa.fdsa(0.5, 0.01), 0.5, [0.5, 0.35, 0.15]),
        (distance, jspsa.nelder_mead(0.2), 0.5, [0.5, 0.35, 0.15]),
        (distance, jspsa.auto(600), 1.0, TARGET - 0.7 / 3),
    ],
)
def test_shares_are_measured_only_where_they_sum_to_one(loss, method, upper, nearest):
    options = {"key": 0, "max_evals": 600, "upper": upper, "record": "points"}
    result = jspsa.minimize(loss, [0.2, 0.2, 0.2], method, projection=SIMPLEX, **options)
    points = np.vstack([result.points["x"], result.x])
    np.testing.assert_allclose(points.sum(axis=1), 1, atol=2e-6)
    assert 0 <= points.min() <= points.max() <= (upper or 1)
    np.testing.assert_allclose(result.x, nearest, atol=0.03 if result.method == "auto" else 0.02)  # wide probes


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"projection": 1.0}, "must be a function"),
        ({"projection": jnp.sum}, "structure and shapes"),
        ({"projection": np.sort}, "cannot trace `projection`"),
        ({"projection": SIMPLEX, "upper": 0.3}, "reaches into the bounds"),
        ({"projection": SIMPLEX, "log": True}, "positive `lower`"),
    ],
)
def test_a_projection_that_cannot_hold_is_refused(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jspsa.AskTell([0.2, 0.2, 0.2], jspsa.spsa(0.1, 0.1), key=0, steps=1, **options)


def test_a_checkpoint_knows_its_projection(tmp_path):
    make = functools.partial(jspsa.AskTell, [0.5, 0.5], METHOD, key=0, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(make(projection=SIMPLEX).ask(), make(projection=lambda x: SIMPLEX(x)).ask())
    with pytest.raises(ValueError, match="different `projection`"):
        make(projection=optax.projections.projection_l2_ball)
