"""Methods and estimators that are written outside the library."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jspsa
from jspsa import extend


def best_of(n=8, width=0.3, choose=jnp.nanargmin):
    def step(state, params, measure, key):
        moves = width * jax.random.normal(key, (n, *params.shape))
        return moves[choose(measure(params[None] + moves))], state

    return extend.method(lambda params: (), step)


def from_step(step, init=lambda params: ()):
    return extend.method(init, step)


def test_the_example_is_a_whole_method():
    extend.check_method(best_of())


def hidden_count(state, params, measure, key, counter=itertools.count(1)):  # noqa: B008
    return 0 * measure(params[None])[0] + jnp.full_like(params, next(counter)), state


def careless(state, params, measure, key):
    moves = jnp.eye(len(params))
    return -0.1 * (measure(params[None] + moves) - measure(params[None] - moves)), state


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (best_of(choose=jnp.nanargmax), "does not descend"),
        (from_step(hidden_count), "another run in a loop"),
        (from_step(careless), "one measurement in seven"),
        (optax.sgd(0.1), "never measures"),
    ],
)
def test_a_faulty_method_fails_the_checks(method, words):
    with pytest.raises(AssertionError, match=words):
        extend.check_method(method)


def test_paired_and_when_with_a_state_of_any_tree(tmp_path):
    def step(state, params, measure, key):
        points = jax.tree.map(lambda leaf: jnp.stack([leaf] * 4), params)
        measure(points, paired=True), measure(points, paired=2)
        measure(points, when=state["turn"] % 2 == 1)
        return params, {"turn": state["turn"] + 1, "key": key}

    method = optax.chain(from_step(step, lambda params: {"turn": 0, "key": jax.random.key(0)}), optax.scale(0.0))
    seeds = []
    loss = jspsa.blackbox(lambda x, seed: seeds.append(seed) or 0.0)
    run = functools.partial(jspsa.minimize, loss, {"a": 1.0}, method, key=0, final_evals=0, checkpoint=tmp_path / "run")
    assert run(steps=1).nfev == 8 and run(steps=2).nfev == 20
    assert [len(list(group)) for _, group in itertools.groupby(seeds)] == [4, 2, 2, 4, 2, 2, 1, 1, 1, 1]
    assert len(set(seeds)) == 10


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda measure, x: jax.vmap(measure)(jnp.stack([x, x])), "inside `vmap`.*leading axis"),
        (lambda measure, x: jax.lax.cond(x[0] > 0, measure, lambda x: x[:, 0], x[None]), "`when=`"),
        (lambda measure, x: jax.lax.scan(lambda c, _: (c, measure(x[None])), 0, length=2), "Python loop"),
        (lambda measure, x: measure(x), "one more axis in front"),
        (lambda measure, x: measure(x[None], paired=True), "`paired=True`"),
        (lambda measure, x: measure(x[None], when=x > 0), "`when` must be one boolean"),
        (lambda measure, x: measure(x[None]), "updates.*must be like the parameters"),
    ],
)
def test_a_wrong_use_of_measure_says_what_to_do(use, words):
    method = from_step(lambda state, params, measure, key: (use(measure, params), state))
    with pytest.raises((TypeError, ValueError), match=words):
        jspsa.minimize(jnp.sum, [1.0, 2.0], method, key=0, steps=1)


def test_vmap_of_value_fn_points_to_extend():
    update = lambda updates, state, params, *, value_fn, **extras: (jax.vmap(value_fn)(params[None]), state)
    with pytest.raises(TypeError, match="jspsa.extend.method"):
        jspsa.minimize(jnp.sum, [1.0], optax.GradientTransformationExtraArgs(lambda p: (), update), key=0, steps=1)


@pytest.mark.parametrize("sides", [1, 2])
def test_an_estimator_gives_the_slope_of_a_plane_at_a_bound(sides):
    axes = extend.estimator(lambda params, key: 2 * jnp.eye(3), lambda directions, slopes: slopes / 2, sides=sides)
    loss = lambda x: jnp.where(jnp.all(x >= 0), x @ jnp.array([1.0, 2.0, 3.0]), jnp.nan)
    method = jspsa.spsa(0.0, 0.1, estimator=axes)
    result = jspsa.minimize(loss, [0.0, 0.1, 5.0], method, key=0, steps=1, lower=0, record="gradient")
    np.testing.assert_allclose(result.history["gradient"][0], [1, 2, 3], rtol=1e-4)
    assert result.nfev == 1 + (6 if sides == 2 else 4)


def test_a_step_knows_its_bounds_its_budget_and_its_points_as_they_were_measured():
    def step(state, params, measure, key):
        points = params[None] + jnp.array([[0.26, 5.0], [-9.0, 0.3]])
        measure(points)
        return 0 * params, (measure.lower, measure.upper, measure.remaining, measure.admitted(points))

    method = from_step(step, lambda x: (x, x, 0, jnp.stack([x, x])))
    units = {"scale": [10.0, 1.0], "lower": [-20.0, None], "upper": [None, 2.0], "integer": [True, False]}
    result = jspsa.minimize(jnp.sum, [0.0, 0.0], method, key=0, max_evals=7, record=["state", "points"], **units)
    lower, upper, remaining, admitted = result.history["state"].inner
    assert (lower[0].tolist(), upper[0].tolist()) == ([-2, -np.inf], [np.inf, 2])
    assert remaining.tolist() == [4, 2, 0]
    np.testing.assert_allclose(result.points["x"][:2], [[3, 2], [-20, 0.3]])
    np.testing.assert_allclose(admitted[0], [[0.3, 2], [-2, 0.3]], rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "budget"), [(jspsa.auto(1200, workers=8, paired=True), 1200), (jspsa.gauss_newton(60), 60)]
)
def test_the_checks_serve_a_fit_and_a_wide_paired_method(method, budget):
    extend.check_method(method, max_evals=budget, remaining=0.1)
